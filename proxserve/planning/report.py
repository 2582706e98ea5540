"""How a plan came out. Every dose here is A x, and every structure is whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from proxserve.errors import Conflict
from proxserve.planning.anatomy import Anatomy
from proxserve.planning.lines import MISSES, Line
from proxserve.planning.measures import Measure
from proxserve.planning.plan import Plan, naming
from proxserve.planning.terms import Coverage, line_of_term, side_of, spared_voxels
from proxserve.protocol.plans import CaseInfo, LineInfo, LineReport, Report, StructureInfo, StructureReport
from proxserve.solver.arrays import Floats

LEVELS = 201
ROW_SIZE = 2  # a limit holds to `rel_tol` of its bound plus its row's products, which at the limit are as large


def levels_of(values: Floats) -> Floats:
    """What 100%, 99.5%, ... 0% of the values reach."""
    return np.interp(np.linspace(0, len(values) - 1, LEVELS), np.arange(len(values)), np.sort(values))


def _line_info(line: Line) -> LineInfo:
    return LineInfo(
        structure=line.structure,
        text=line.without_weight,
        words=line.words,
        weight=line.weight,
        takes_weight=line.action != "priority",
        is_goal=line.is_goal,
    )


def _structure_info(anatomy: Anatomy, name: str) -> StructureInfo:
    region = anatomy.structures[name]
    cc = anatomy.voxel_cc and anatomy.voxel_cc * len(region.rows)
    return StructureInfo(name=name, voxels=len(region.rows), cc=cc, priority=region.priority, target=region.is_target)


def describe_case(anatomy: Anatomy, case: str, matrices: Sequence[str]) -> CaseInfo:
    return CaseInfo(
        id=case,
        name=anatomy.name,
        matrices=list(matrices),
        voxels=anatomy.voxels,
        beamlets=anatomy.beamlets,
        scenarios=anatomy.scenarios,
        fractions=anatomy.fractions,
        grid=list(anatomy.grid.shape) if anatomy.grid else None,
        structures=[_structure_info(anatomy, name) for name in anatomy.structures],
        plan=anatomy.plan,
        lines=list(map(_line_info, anatomy.read_plan(anatomy.plan).lines)),
        lacking=list(anatomy.lacking),
        notes=list(anatomy.notes),
    )


@dataclass(frozen=True)
class Planned:
    """A plan with its answer."""

    anatomy: Anatomy
    plan: Plan
    status: str
    conflict: Sequence[Any]  # of terms
    rel_tol: float
    x: Floats
    Ax: Floats

    @property
    def has_dose(self) -> bool:
        return self.status not in ("infeasible", "unbounded", "numerical_error")

    def _require_dose(self) -> None:
        if not self.has_dose:
            raise Conflict(f"the plan ended {self.status}, so it has no weights and no dose")

    @property
    def weights(self) -> Floats:
        self._require_dose()
        return self.x

    @cached_property
    def doses(self) -> Floats:
        """By scenario and voxel."""
        self._require_dose()
        return self.anatomy.doses(self.Ax)

    def report(self, measures: Sequence[str] = ()) -> Report:
        wanted = {text: Measure.parse(text) for text in measures}
        clashing = [line for term in self.conflict if (line := line_of_term(self.plan, str(term)))]
        coverage = Coverage(self.anatomy, self.plan)
        filled = [name for name, region in self.anatomy.structures.items() if region.rows.size and self.has_dose]
        return Report(
            plan=str(self.plan),
            scenarios=self.plan.scenarios,
            lines=[self._line(line, coverage, line in clashing) for line in self.plan.lines],
            structures=[self._structure(name, wanted) for name in filled],
            conflict=list(dict.fromkeys(line.structure for line in clashing if line.structure is not None)),
        )

    def _structure(self, name: str, measures: dict[str, Measure]) -> StructureReport:
        doses = self.doses[:, self.anatomy.structures[name].rows]
        levels = np.array([levels_of(scenario) for scenario in doses])
        return StructureReport(
            **vars(_structure_info(self.anatomy, name)),
            mean=doses[0].mean(),
            minimum=doses[0].min(),
            maximum=doses[0].max(),
            measures={text: measure.of(doses[0], self.anatomy.voxel_cc) for text, measure in measures.items()},
            levels=levels[0].tolist(),
            band=[levels.min(axis=0).tolist(), levels.max(axis=0).tolist()] if len(doses) > 1 else None,
        )

    def _line(self, line: Line, coverage: Coverage, in_conflict: bool) -> LineReport:
        report = LineReport(**vars(_line_info(line)), in_conflict=in_conflict)
        if not self.has_dose or line.action == "priority":
            return report
        if line.structure is None:
            report.value = self._of_beams(line)
        else:
            with naming(line):
                report.value = self._of_dose(line, self.doses[:, coverage.rows(line)])
            report.unit = line.measure.unit if line.measure else "Gy"
        if line.is_goal and line.level is not None and line.measure:
            inside = line.level - report.value
            report.margin = side_of(line) * inside if side_of(line) else -abs(inside)
            tolerant = line.is_hard and line.measure.kind != "V"
            report.met = report.margin >= -ROW_SIZE * self.rel_tol * line.level * tolerant
        return report

    def _of_beams(self, line: Line) -> float:
        if line.action != "smoothness":
            return float(self.x.max())
        steps = np.diff(self.x[self.anatomy.neighbours], axis=1)
        return float(np.sqrt(np.square(steps).sum() / max(len(steps), 1)))

    def _of_dose(self, line: Line, doses: Floats) -> float:
        """Over the scenarios as the line takes them: the first, the expected value or the worst."""
        rule = self.plan.rule(line)
        doses = doses[:1] if rule == "nominal" else doses
        if line.action in MISSES:
            values = self._mean_misses(line, doses, rule)
        else:
            assert line.measure is not None
            values = np.array([line.measure.of(scenario, self.anatomy.voxel_cc) for scenario in doses])
        if rule == "expected":
            value = self.anatomy.probabilities @ values
        elif line.action == "=":
            value = values[np.argmax(abs(values - (line.level or 0)))]
        else:
            value = values.min() if side_of(line) < 0 and line.measure else values.max()
        return float(np.sqrt(value) if line.action in MISSES and line.squared else value)

    def _mean_misses(self, line: Line, doses: Floats, rule: str) -> Floats:
        spared = spared_voxels(line, doses.shape[1], None)
        sides = (side_of(line),) if side_of(line) else (1, -1)
        total = 0.0 * doses
        for side in sides:
            misses = np.maximum(side * (doses - (line.level or 0)), 0) ** (1 + line.squared)
            total += misses.max(axis=0) if rule == "worst case" and not spared else misses
        kept = np.sort(total)[:, : doses.shape[1] - spared] if spared else total
        return kept.sum(axis=1) / doses.shape[1]
