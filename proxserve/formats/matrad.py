"""A matRad workspace: `dij`, `cst` and `pln`, and `stf` if it is there. pyRadPlan writes the same.

matRad counts a cube's cells from 1: y the fastest, then x, then z. `cst` is on the CT's grid, and `dij` on its own.
Resampling takes the nearest cell, so it is all one whether overlaps are settled before it or after.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.formats.dose_rows import patient_rows, sparse_dose, without_empty_rows
from proxserve.formats.workspace import Node, workspace
from proxserve.limits import Limits
from proxserve.planning.anatomy import LARGEST_SIDE, Grid, rows_of
from proxserve.planning.case import Case
from proxserve.planning.lines import about
from proxserve.planning.matrad_objectives import ONE_SIDED_EUD, Lacking, short_name, words_of
from proxserve.planning.neighbours import neighbours_by_position
from proxserve.solver.arrays import Floats, Ints, Matrix

NAME, TYPE, VOXELS, PROPERTIES, OBJECTIVES = range(1, 6)  # the columns of cst, from 0
TIE = 1e-6  # of a cell: a point midway between two goes to the later, as in pyRadPlan
MOST_CT_CELLS = 1 << 31
_BIOLOGICAL = ("carbon", "oxygen")


@dataclass
class _Wishes:
    """What the file asks of the plan."""

    lines: list[str] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_matrad(path: Path, name: str, limits: Limits) -> Case:
    with workspace(path, ["dij", "cst", "pln", "stf"], limits) as variables:
        if missing := [wanted for wanted in ("dij", "cst", "pln") if wanted not in variables]:
            raise InvalidInput(
                f"the workspace has no {' and no '.join(missing)}. Calculate the dose in matRad, and then "
                "save('case.mat', 'dij', 'cst', 'pln', 'stf', '-v7.3')"
            )
        dij, cst, pln = (variables[wanted] for wanted in ("dij", "cst", "pln"))
        wishes = _Wishes()
        matrices = _scenarios(dij, pln, limits, wishes)
        grids = _Grids(dij, matrices[0].shape[0])
        structures = _structures(cst, grids, wishes)
        kept = patient_rows(matrices, [entry["voxels"] for entry in structures.values()])
        for entry in structures.values():
            entry["voxels"] = np.searchsorted(kept, entry["voxels"])
        dose, *others = (without_empty_rows(matrix, kept) for matrix in matrices)
        beams = dij.field("beamNum")
        return Case(
            dose,
            structures,
            name=name,
            fractions=pln["numOfFractions"].number(),
            scenarios=others,
            probabilities=_probabilities(pln, len(matrices), wishes),
            grid=grids.of_rows(kept),
            beams=beams and beams.numbers(),
            neighbours=_neighbours(variables.get("stf"), dose.shape[1]),
            plan=wishes.lines,
            lacking=wishes.lacking,
            notes=dict.fromkeys(wishes.notes),
        )


def _scenarios(dij: Node, pln: Node, limits: Limits, wishes: _Wishes) -> list[Matrix]:
    """The cell array has gaps where a combination of errors was not calculated."""
    cells = [cell for cell in dij["physicalDose"].entries() if cell.kind != "empty"]
    for cell in cells:
        limits.check_shape(cell.shape, 0, cell.place)
    matrices = [matrix for cell in cells if (matrix := sparse_dose(cell.matrix(), cell.place)).nnz]
    if not matrices:
        raise InvalidInput("dij.physicalDose holds no dose")
    if len(shapes := {matrix.shape for matrix in matrices}) > 1:
        raise InvalidInput(f"dij.physicalDose has matrices of the shapes {sorted(shapes)}")
    if (constant := dij.field("RBE")) and constant.kind == "numbers" and (factor := constant.number()) != 1:
        matrices = [matrix * factor for matrix in matrices]
        wishes.notes.append(f"doses are multiplied by dij.RBE, which is {factor:g}")
    if (mode := pln.field("radiationMode")) and mode.text() in _BIOLOGICAL:
        wishes.lacking.append(f"the biological dose of {mode.text()} ions")
        wishes.notes.append("doses are physical, with no biological model")
    return matrices


def _probabilities(pln: Node, count: int, wishes: _Wishes) -> Floats | None:
    model = pln.field("multScen")
    given = model and (model.field("scenWeight") or model.field("scenProb"))
    if given and len(shares := given.numbers()) == count:
        return shares
    if count > 1:
        wishes.notes.append("pln.multScen gives no weight for each scenario as a struct, so they count alike")
    return None


class _Grids:
    """The dose grid, and for each of its cells the nearest of the CT's."""

    def __init__(self, dij: Node, rows: int) -> None:
        dose_grid = dij.field("doseGrid") or dij  # before matRad 2.10 there was one grid
        ct_grid = dij.field("ctGrid") or dose_grid
        self._shape = _sides(dose_grid)
        self._spacing = tuple(dose_grid["resolution"][axis].number() for axis in "xyz")
        if np.prod(self._shape) != rows:
            raise InvalidInput(f"{dose_grid.place} has the sides {self._shape}, but dij.physicalDose has {rows} rows")
        self._cells = _cells_of_rows(dose_grid, self._shape)
        ct_shape = _sides(ct_grid)
        self.ct_cells = int(np.prod(ct_shape))
        if self.ct_cells > MOST_CT_CELLS:
            raise InvalidInput(f"{ct_grid.place} has {self.ct_cells} cells, but may have {MOST_CT_CELLS}")
        if ct_shape == self._shape and not (ct_grid.field("x") and dose_grid.field("x")):
            self._nearest = np.arange(rows)
            return
        x, y, z = (_nearest(dose_grid[axis], ct_grid[axis]) for axis in "xyz")
        z, y, x = np.ix_(z, y, x)
        inside = (x >= 0) & (y >= 0) & (z >= 0)
        self._nearest = np.where(inside, y + ct_shape[1] * (x + ct_shape[0] * z), -1).ravel()[self._cells]

    def resampled(self, ct_cells: Ints) -> Ints:
        return np.flatnonzero(np.isin(self._nearest, ct_cells))

    def of_rows(self, rows: Ints) -> Grid:
        return Grid(self._shape, self._spacing, self._cells[rows])  # type: ignore[arg-type]


def _cells_of_rows(grid: Node, shape: tuple[int, int, int]) -> Ints:
    """Each row's cell, counted with x the fastest.

    matRad's `dimensions` begin with y. pyRadPlan's begin with x, and it transposes each plane as if they did not.
    """
    nx, ny, nz = shape
    stated = grid.field("dimensions")
    if stated and stated.numbers().tolist() == [nx, ny, nz]:
        nx, ny = ny, nx
    return np.arange(nx * ny * nz).reshape(nz, ny, nx).swapaxes(1, 2).ravel()


def _sides(grid: Node) -> tuple[int, int, int]:
    """Along x, y and z. The order of `dimensions` differs between writers, so the coordinates come first."""
    if grid.field("x"):
        nx, ny, nz = (len(grid[axis].numbers()) for axis in "xyz")
    elif len(sides := grid["dimensions"].numbers()) == 3:
        ny, nx, nz = map(int, sides)
    else:
        raise InvalidInput(f"{grid.place}.dimensions must be three numbers")
    if not 1 <= min(nx, ny, nz) <= max(nx, ny, nz) <= LARGEST_SIDE:
        raise InvalidInput(f"{grid.place} must have from 1 to {LARGEST_SIDE} cells along each axis")
    return nx, ny, nz


def _nearest(wanted: Node, known: Node) -> Ints:
    """The index in `known` for each coordinate in `wanted`; -1 outside."""
    at = known.numbers()
    count = len(at)
    step = (at[-1] - at[0]) / (count - 1) if count > 1 else np.inf
    if not (np.isfinite(at).all() and step and np.isfinite(wanted.numbers()).all()):
        raise InvalidInput(f"{known.place} and {wanted.place} must be finite coordinates that differ")
    index = np.floor((wanted.numbers() - at[0]) / step + 0.5 + TIE)
    return np.where((index >= 0) & (index < count), index, -1).astype(np.int64)


def _structures(cst: Node, grids: _Grids, wishes: _Wishes) -> dict[str, dict[str, Any]]:
    if cst.kind != "cell" or len(cst.shape) != 2 or cst.shape[1] <= PROPERTIES:
        raise InvalidInput(f"cst must be a cell array with a row for each structure, but is {cst.kind} of {cst.shape}")
    cells = cst.entries()
    structures: dict[str, dict[str, Any]] = {}
    idle = []
    for row in (cells[k :: cst.shape[0]] for k in range(cst.shape[0])):
        name = given = row[NAME].text() if row[NAME].kind != "empty" else "unnamed"
        while name in structures:
            name = f"{given} ({len(structures) + 1})" if name == given else f"{name}+"
        nominal = row[VOXELS].entries()[:1]  # a list for each phase of the CT
        on_ct = rows_of(nominal[0].numbers() if nominal else [], grids.ct_cells, row[VOXELS].place, first=1)
        priority = row[PROPERTIES].field("Priority")
        structures[name] = {
            "voxels": grids.resampled(on_ct),
            "priority": priority and priority.number(),
            "target": row[TYPE].kind != "empty" and row[TYPE].text().upper() == "TARGET",
        }
        listed = row[OBJECTIVES].entries() if len(row) > OBJECTIVES else []
        objectives = [entry for cell in listed for entry in cell.entries()]
        if objectives and not structures[name]["voxels"].size:
            wishes.notes.append(f"{name!r} has no voxel on the dose grid, so its objectives are left out")
            continue
        idle += [name] * (not objectives)
        for objective in objectives:
            _add_objective(objective, name, wishes)
    if taking := [name for name in idle if wishes.lines and _takes_voxels(name, structures, idle)]:
        wishes.notes.append(
            f"{', '.join(map(repr, taking[:10]))} take voxels by priority though they have no objective, as in "
            "pyRadPlan. matRad lets only structures with objectives do so; for that, give them a high priority number"
        )
    return structures


def _takes_voxels(name: str, structures: dict[str, dict[str, Any]], idle: list[str]) -> bool:
    own = structures[name]
    return any(
        (own["priority"] or 0) < (other["priority"] or 0) and np.isin(own["voxels"], other["voxels"]).any()
        for other_name, other in structures.items()
        if other_name not in idle
    )


def _add_objective(objective: Node, structure: str, wishes: _Wishes) -> None:
    if objective.kind == "object":
        wishes.lacking.append(
            f"{objective.place} of {structure!r}, an object that only MATLAB can read: save it as struct(objective)"
        )
        return
    name = short_name((objective.field("className") or objective.field("type") or objective["className"]).text())
    penalty = objective.field("penalty")
    robustness = objective.field("robustness")
    parameters = _parameters(objective.field("parameters"))
    try:
        lines = words_of(
            name, parameters, penalty.number() if penalty else 1, robustness.text() if robustness else "none"
        )
    except Lacking as lacked:
        wishes.lacking.append(f"{lacked!s:.100} on {structure!r}")
        return
    except InvalidInput as error:
        raise InvalidInput(f"{objective.place}: {error}") from None
    wishes.lines += [about(structure, words) for words in lines]
    if name == "EUD" and parameters[0] and " = " not in lines[0]:
        wishes.notes.append(ONE_SIDED_EUD)


def _parameters(given: Node | None) -> list[Any]:
    """SciPy writes a list that mixes numbers and words as a char matrix."""
    values: list[Any] = []
    for entry in given.entries() if given else ():
        values += entry.lines() if entry.kind == "text" else entry.numbers().tolist()
    for k, value in enumerate(values):
        with suppress(ValueError):
            values[k] = float(value)
    return values


def _neighbours(stf: Node | None, beamlets: int) -> Ints | None:
    """The columns go by beam, ray and energy. None if `stf` is not that of this `dij`."""
    layers = []
    positions = []
    for number, beam in enumerate(stf.entries() if stf else ()):
        rays = beam.field("ray")
        for ray in rays.entries() if rays else ():
            position = ray.field("rayPos_bev")
            energy = ray.field("energy")
            for level in energy.numbers() if energy else [0]:
                layers.append((number, level))
                positions.append(position.numbers() if position else ())
    if len(layers) != beamlets or {len(position) for position in positions} != {3}:
        return None
    return neighbours_by_position(np.unique(layers, axis=0, return_inverse=True)[1].ravel(), np.array(positions))
