"""A finished plan, whether it was solved in this process or on a service."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from proxserve.errors import InvalidInput
from proxserve.planning.anatomy import Anatomy
from proxserve.planning.exports import EXPORTS, export
from proxserve.planning.plan import Plan, Words
from proxserve.planning.report import Planned
from proxserve.planning.slices import slice_of
from proxserve.planning.tables import report_text
from proxserve.planning.terms import problem_of
from proxserve.protocol.plans import LineReport, Report, Slice
from proxserve.solver.arrays import Floats
from proxserve.solver.problem.settings import make_settings

if TYPE_CHECKING:
    from proxserve.solver.api import Solver


class PlanResult(ABC):
    """`result` is the solver's or the job's own, with the lower bound, the timings and the duals."""

    result: Any

    @abstractmethod
    def report(self, *measures: str) -> Report:
        """Each line's value, and each structure's histogram with these further measures."""

    @abstractmethod
    def slice(self, axis: str = "z", index: int | None = None) -> Slice: ...

    @abstractmethod
    def export(self, name: str) -> bytes:
        """One of weights.mat, weights.csv, histograms.csv, goals.csv, dose.npy and plan.txt."""

    @abstractmethod
    def resolve(self, *lines: Words, plan: Words | None = None, **settings: Any) -> Self:
        """Re-solve warm. Each of `lines` changes the line of the same subject, or is added. `plan` replaces all."""

    @property
    @abstractmethod
    def dose(self) -> Floats:
        """A x in the nominal scenario, in Gy over the whole course."""

    def sweep(self, steps: Iterable[Words]) -> list[Self]:
        """One re-solve for each step, each from the one before."""
        results = [self]
        for step in steps:
            results.append(results[-1].resolve(step))
        return results[1:]

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def objective(self) -> float:
        return self.result.objective

    @property
    def message(self) -> str | None:
        return self.result.message

    @property
    def weights(self) -> Floats:
        """Of the beamlets, for one fraction."""
        return self.result.x

    @cached_property
    def _report(self) -> Report:
        return self.report()

    @property
    def plan(self) -> str:
        return self._report.plan

    @property
    def goals(self) -> list[LineReport]:
        return self._report.goals

    @property
    def conflict(self) -> list[str]:
        """When infeasible: the structures whose limits clash."""
        return self._report.conflict

    def measure(self, structure: str, measure: str) -> float:
        """Such as `measure("Cord", "D2%")`, of the whole structure."""
        found = {entry.name: entry.measures[measure] for entry in self.report(measure).structures}
        if structure not in found:
            raise InvalidInput(f"there is no dose to {structure!r:.60}, only to {list(found)}")
        return found[structure]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write every export into this folder."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name in EXPORTS:
            Path(folder, name).write_bytes(self.export(name))

    def __repr__(self) -> str:
        return f"{self.status}\n\n{report_text(self._report)}"


class LocalPlan(PlanResult):
    def __init__(self, solver: "Solver", planned: Planned, result: Any, settings: dict[str, Any]) -> None:
        self._solver: Solver | None = solver
        self._planned = planned
        self._settings = settings
        self.result = result

    @staticmethod
    def solve(
        solver: "Solver", anatomy: Anatomy, plan: Plan, settings: dict[str, Any], start: Any, monitor: Any = None
    ) -> "LocalPlan":
        chosen = make_settings(settings)
        result = solver.solve(problem_of(anatomy, plan), chosen, start, monitor)
        Ax = solver.product(result)
        planned = Planned(anatomy, plan, result.status, result.conflict or (), chosen.rel_tol, result.x, Ax)
        return LocalPlan(solver, planned, result, settings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    def report(self, *measures: str) -> Report:
        return self._planned.report(measures)

    def slice(self, axis: str = "z", index: int | None = None) -> Slice:
        return slice_of(self._planned, axis, index)

    def export(self, name: str) -> bytes:
        return export(self._planned, name)

    def resolve(self, *lines: Words, plan: Words | None = None, **settings: Any) -> "LocalPlan":
        if self._solver is None:
            raise InvalidInput("a pickled plan leaves its matrix behind; call case.solve(result.plan)")
        anatomy = self._planned.anatomy
        changed = (self._planned.plan if plan is None else anatomy.read_plan(plan)).amended(lines, anatomy.structures)
        return LocalPlan.solve(self._solver, anatomy, changed, self._settings | settings, self.result)

    @property
    def dose(self) -> Floats:
        return self._planned.doses[0]
