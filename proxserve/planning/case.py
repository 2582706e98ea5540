"""A patient's case in this process: its dose matrices, and its anatomy."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.planning.anatomy import Anatomy, Grid
from proxserve.planning.neighbours import differences, neighbours_by_dose
from proxserve.planning.plan import Words
from proxserve.planning.results import LocalPlan
from proxserve.solver.arrays import Matrix, canonical_matrix

if TYPE_CHECKING:
    from proxserve.solver.api import Solver


class Case:
    """`dose` has a row for each voxel and a column for each beamlet, in Gy for one fraction.

    `structures` maps each name to its rows (indices, a range or a mask), or to {"voxels", "priority", "target"}.
    `scenarios` are further matrices of the same shape, and `probabilities` are of the nominal one and of those.
    `beams` gives each beamlet's beam. `neighbours` are pairs of beamlets; by default those with the most alike doses.
    `plan` is the one to use when none is given.
    """

    def __init__(
        self,
        dose: Any,
        structures: Mapping[str, Any],
        *,
        name: str = "case",
        fractions: float = 1,
        scenarios: Any = (),
        probabilities: Any = None,
        grid: Grid | Mapping[str, Any] | None = None,
        beams: Any = None,
        neighbours: Any = None,
        plan: Words = "",
        lacking: Any = (),
        notes: Any = (),
    ) -> None:
        self.dose: Matrix = canonical_matrix(dose, "dose")
        self.matrices = [self.dose]
        for k, matrix in enumerate(scenarios):
            self.matrices.append(canonical_matrix(matrix, f"scenarios[{k}]"))
            if (shape := self.matrices[-1].shape) != self.dose.shape:
                raise InvalidInput(f"scenarios[{k}] has shape {shape} but dose has {self.dose.shape}")
        count = len(self.matrices)
        rows, columns = self.dose.shape
        self.anatomy = Anatomy.of(
            (count * rows, columns),
            structures,
            name,
            count,
            probabilities,
            fractions,
            grid,
            beams,
            neighbours,
            plan,
            lacking,
            notes,
        )
        if neighbours is None:
            self.anatomy = replace(self.anatomy, neighbours=self._likely_neighbours())
        self._solvers: dict[str, Solver] = {}

    def _likely_neighbours(self) -> Any:
        """Every beamlet is aimed at a target, so those rows tell the most."""
        anatomy = self.anatomy
        targets = [region.rows for region in anatomy.structures.values() if region.is_target and region.rows.size]
        rows = np.unique(np.concatenate(targets)) if targets else np.arange(anatomy.voxels)
        beams = np.zeros(anatomy.beamlets, np.int64) if anatomy.beams is None else anatomy.beams
        return neighbours_by_dose(beams, self.dose, rows)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}

    def __repr__(self) -> str:
        anatomy = self.anatomy
        return f"<Case {anatomy.name!r}: {anatomy.voxels} voxels, {anatomy.beamlets} beamlets, {list(self.structures)}>"

    @cached_property
    def structures(self) -> dict[str, Any]:
        """The rows of each whole structure."""
        return {name: region.rows for name, region in self.anatomy.structures.items()}

    @property
    def plan(self) -> str:
        """Its own, as a plan file's text."""
        return self.anatomy.plan

    def solver(self, device: str) -> "Solver":
        """It is kept, so that the next plan finds its factorizations."""
        from proxserve.solver import Solver

        if device not in self._solvers:
            pairs = self.anatomy.neighbours
            smoothing = [canonical_matrix(differences(pairs, self.anatomy.beamlets))] if len(pairs) else []
            self._solvers[device] = Solver({"stack": self.matrices + smoothing}, device=device, checked=True)
        return self._solvers[device]

    def solve(
        self, plan: Words | None = None, *, device: str = "cpu", monitor: Any = None, **settings: Any
    ) -> LocalPlan:
        """Plan in this process. On a service, use `Client.plan`."""
        solver = self.solver(device)
        return LocalPlan.solve(solver, self.anatomy, self.anatomy.read_plan(plan), settings, None, monitor)
