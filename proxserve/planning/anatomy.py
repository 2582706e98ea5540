"""All that a case is besides its dose matrix: structures, grid, beams and scenarios."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.planning.plan import Plan, Words
from proxserve.solver.arrays import Floats, Ints, finite, numbers, real_number, require

MOST_STRUCTURES = 500
MOST_SCENARIOS = 256
LONGEST_NAME = 120
LARGEST_SIDE = 4096  # voxels along one axis of the grid

_TARGET = re.compile("[pcgi]tv|target", re.IGNORECASE)
_OUTLINE = re.compile("body|external|skin|patient|tissue", re.IGNORECASE)


def rows_of(voxels: Any, count: int, what: str, first: int = 0) -> Ints:
    """Indices that count from `first`, a range or a mask, as rising rows."""
    given = np.asarray(voxels)
    if given.dtype == bool:
        if given.size != count:
            raise InvalidInput(f"{what} is a mask of {given.size} but the dose matrix has {count} rows")
        return np.flatnonzero(given)
    at = numbers(given.ravel(), what)
    rule = f"must be a row from {first} to {count - 1 + first}"
    require((at >= first) & (at < count + first) & (at == np.floor(at)), at, what, rule)
    return np.unique(at.astype(np.int64)) - first


@dataclass(frozen=True)
class Region:
    """A structure. Its costs leave out the voxels of any structure with a lower `priority` number."""

    rows: Ints
    priority: float
    is_target: bool

    @staticmethod
    def of(name: str, given: Any, count: int) -> "Region":
        """`given` is voxels, or has `voxels` or a `range`, and perhaps `priority` and `target`.

        By default the name tells: targets come first, and the body's outline last.
        """
        what = f"structure {name!r:.60}"
        fields = dict(given) if isinstance(given, Mapping) else {"voxels": given}
        if unknown := set(fields) - {"voxels", "indices", "range", "priority", "target"}:
            raise InvalidInput(f"{what} has {min(unknown)!r:.40}, but takes only voxels or range, priority and target")
        covers = [key for key in ("voxels", "indices", "range") if fields.get(key) is not None]
        if len(covers) != 1:
            raise InvalidInput(f"{what} needs either voxels or a range")
        voxels = fields[covers[0]]
        if covers == ["range"]:
            edges = np.atleast_1d(numbers(voxels, f"{what}: range"))
            if len(edges) != 2 or not 0 <= edges[0] <= edges[1] <= count or (edges % 1).any():
                raise InvalidInput(f"{what}: range must be [first, one past last] within the {count} rows")
            voxels = np.arange(*edges)
        is_target = bool(_TARGET.search(name) if fields.get("target") is None else fields["target"])
        priority = 1.0 if is_target else 3.0 if _OUTLINE.search(name) else 2.0
        if fields.get("priority") is not None:
            priority = finite(real_number(fields["priority"], f"{what}: priority"), f"{what}: priority").item()
        return Region(rows_of(voxels, count, f"{what}: voxels"), float(priority), is_target)


@dataclass(frozen=True)
class Grid:
    """Where the rows are in space. `cells` holds each row's place in a cube of z by y by x, with x the fastest."""

    shape: tuple[int, int, int]  # along x, y and z
    spacing: tuple[float, float, float]  # in mm
    cells: Any = None  # by default the rows are all the cells, in order

    def check(self, rows: int) -> "Grid":
        shape = np.atleast_1d(numbers(self.shape, "grid.shape"))
        spacing = np.atleast_1d(finite(self.spacing, "grid.spacing"))
        if len(shape) != 3 or len(spacing) != 3:
            raise InvalidInput("grid.shape and grid.spacing need three numbers each, for x, y and z")
        whole = (shape >= 1) & (shape <= LARGEST_SIDE) & (shape == np.floor(shape))
        require(whole, shape, "grid.shape", f"must be a whole number from 1 to {LARGEST_SIDE}")
        require(spacing > 0, spacing, "grid.spacing", "must be positive")
        size = int(shape.prod())
        count = size if self.cells is None else np.size(self.cells)
        if count != rows:
            raise InvalidInput(f"the grid has {count} cells but the dose matrix has {rows} rows in a scenario")
        cells = np.arange(size) if self.cells is None else np.ravel(self.cells)
        if len(rows_of(cells, size, "grid.cells")) != rows:
            raise InvalidInput("grid.cells lists a cell twice")
        nx, ny, nz = map(int, shape)
        dx, dy, dz = map(float, spacing)
        return Grid((nx, ny, nz), (dx, dy, dz), cells.astype(np.int64))


@dataclass(frozen=True)
class Anatomy:
    """The problem's matrix has `voxels` rows for each scenario, the nominal first, and then one for each pair of
    `neighbours`. A x is the dose of one fraction."""

    name: str
    voxels: int
    beamlets: int
    structures: dict[str, Region]
    probabilities: Floats  # of each scenario
    fractions: float = 1.0
    grid: Grid | None = None
    beams: Ints | None = None  # of each beamlet, from 0
    neighbours: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    plan: str = ""  # the case's own
    lacking: tuple[str, ...] = ()  # the objectives of its file that have no line
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(
        shape: tuple[int, int],
        structures: Mapping[str, Any],
        name: str,
        scenarios: int = 1,
        probabilities: Any = None,
        fractions: Any = 1,
        grid: Grid | Mapping[str, Any] | None = None,
        beams: Any = None,
        neighbours: Any = None,
        plan: Words = "",
        lacking: Any = (),
        notes: Any = (),
    ) -> "Anatomy":
        """Checked. `shape` is that of all the scenarios' matrices, one under the other."""
        if not 1 <= scenarios <= MOST_SCENARIOS or shape[0] % scenarios:
            raise InvalidInput(f"scenarios is {scenarios}, but must divide the {shape[0]} rows, up to {MOST_SCENARIOS}")
        voxels = shape[0] // scenarios
        if not (isinstance(structures, Mapping) and 1 <= len(structures) <= MOST_STRUCTURES):
            raise InvalidInput(f"structures must map from 1 to {MOST_STRUCTURES} names to their voxels")
        for text in (name, *structures):
            if not (isinstance(text, str) and 1 <= len(text) <= LONGEST_NAME):
                raise InvalidInput(f"the name {text!r:.60} must be text of 1 to {LONGEST_NAME} characters")
        if not 0 < (fractions := real_number(fractions, "fractions")) < 1e6:
            raise InvalidInput(f"fractions is {fractions:g}, but must be positive")
        grid = Grid(**grid) if isinstance(grid, Mapping) else grid
        anatomy = Anatomy(
            name,
            voxels,
            shape[1],
            {name: Region.of(name, given, voxels) for name, given in structures.items()},
            _probabilities(probabilities, scenarios),
            fractions,
            grid and grid.check(voxels),
            None if beams is None else _beams(beams, shape[1]),
            plan=str(Plan.parse(plan, structures)),
            lacking=tuple(lacking),
            notes=tuple(notes),
        )
        if neighbours is None:
            return anatomy
        if np.size(neighbours) % 2 or np.size(neighbours) > 64 * shape[1]:
            raise InvalidInput("neighbours must be pairs of beamlets, and at most 32 for each beamlet")
        rows_of(neighbours, shape[1], "neighbours")
        return replace(anatomy, neighbours=np.reshape(neighbours, (-1, 2)).astype(np.int64))

    @property
    def scenarios(self) -> int:
        return len(self.probabilities)

    @property
    def voxel_cc(self) -> float | None:
        return self.grid and float(np.prod(self.grid.spacing)) / 1000  # type: ignore[return-value]

    @property
    def shape(self) -> tuple[int, int]:
        """Of the problem's matrix."""
        return self.scenarios * self.voxels + len(self.neighbours), self.beamlets

    def read_plan(self, words: Words | None) -> Plan:
        """With no words, the case's own."""
        if words is None and self.lacking:
            raise InvalidInput(
                f"the case asks for what Proxserve lacks: {'; '.join(self.lacking)}. Give a plan of your own"
            )
        return Plan.parse(self.plan if words is None else words, self.structures)

    def doses(self, Ax: Floats) -> Floats:
        """Over the whole course, by scenario and voxel."""
        return self.fractions * Ax[: self.scenarios * self.voxels].reshape(self.scenarios, self.voxels)

    def to_data(self) -> dict[str, Any]:
        structures = [{"name": name, **vars(region)} for name, region in self.structures.items()]
        grid = self.grid and vars(self.grid)
        return vars(self) | {"structures": structures, "grid": grid, "neighbours": self.neighbours.ravel()}

    @staticmethod
    def from_data(data: dict[str, Any]) -> "Anatomy":
        grid = data["grid"]
        fields = {
            "structures": {entry.pop("name"): Region(**entry) for entry in data["structures"]},
            "grid": grid and Grid(tuple(grid["shape"]), tuple(grid["spacing"]), grid["cells"]),
            "neighbours": data["neighbours"].reshape(-1, 2),
            "lacking": tuple(data["lacking"]),
            "notes": tuple(data["notes"]),
        }
        return Anatomy(**data | fields)


def _probabilities(given: Any, scenarios: int) -> Floats:
    shares = np.ones(scenarios) if given is None else np.atleast_1d(finite(given, "probabilities"))
    if len(shares) != scenarios or shares.min() < 0 or not shares.sum() > 0:
        raise InvalidInput(f"probabilities needs {scenarios} numbers, none negative and not all 0")
    return shares / shares.sum()


def _beams(given: Any, beamlets: int) -> Ints:
    labels = finite(np.ravel(given), "beams")
    if len(labels) != beamlets:
        raise InvalidInput(f"beams has {len(labels)} values but the dose matrix has {beamlets} columns")
    return np.unique(labels, return_inverse=True)[1].astype(np.int64)
