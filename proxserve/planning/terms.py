"""From a plan to the terms of its problem.

As in matRad, a cost is a mean over the structure's voxels, and is of one fraction's dose.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.planning.anatomy import Anatomy
from proxserve.planning.lines import MISSES, Line
from proxserve.planning.measures import Measure, rounded_down, rounded_up, voxels_in
from proxserve.planning.plan import Plan, naming
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.problem.forms import GraphProblem
from proxserve.solver.problem.terms import Term

Fields = dict[str, Any]

_SIDES = {"<=": 1, "overdose": 1, "minimize": 1, ">=": -1, "underdose": -1, "maximize": -1, "=": 0, "deviation": 0}
_SQUARED = {1: "square_pos0", -1: "square_neg0", 0: "square"}
_LINEAR = {1: "max_pos0", -1: "max_neg0", 0: "abs"}


def side_of(line: Line) -> int:
    """1 if it holds dose down, -1 if up, and 0 if both."""
    return _SIDES[line.action]


class Coverage:
    """The voxels that each line of a plan acts on."""

    def __init__(self, anatomy: Anatomy, plan: Plan) -> None:
        self._anatomy = anatomy
        self._priorities = {name: region.priority for name, region in anatomy.structures.items()}
        for line in plan.lines:
            if line.action == "priority" and line.structure is not None and line.level is not None:
                self._priorities[line.structure] = line.level

    @cached_property
    def _first_priority(self) -> Floats:
        first = np.full(self._anatomy.voxels, np.inf)
        for name, region in self._anatomy.structures.items():
            first[region.rows] = np.minimum(first[region.rows], self._priorities[name])
        return first

    def rows(self, line: Line) -> Ints:
        assert line.structure is not None
        rows = self._anatomy.structures[line.structure].rows
        if not rows.size:
            raise InvalidInput("the structure has no voxels on the dose grid")
        if not line.covers_whole:
            rows = rows[self._first_priority[rows] >= self._priorities[line.structure]]
        if not rows.size:
            raise InvalidInput("structures of higher priority take all its voxels; add ', whole', or change a priority")
        return rows


def spared_voxels(line: Line, count: int, voxel_cc: float | None) -> int:
    """How many voxels may be past the line's dose."""
    measure = line.measure
    if measure is None:  # as pyRadPlan counts for its DVH objectives
        return rounded_up((count - 1) * line.sparing / 100)
    if measure.kind == "D":
        rank = measure.rank(count, voxel_cc)
        return rank - 1 if side_of(line) > 0 else count - rank
    if measure.kind != "V":
        return 0
    assert line.level is not None
    voxels = voxels_in(line.level, measure.volume_unit, count, voxel_cc)
    if side_of(line) > 0:
        return min(rounded_down(voxels), count)
    if rounded_up(voxels) > count:
        raise InvalidInput("that volume is more than the structure has")
    return count - rounded_up(voxels)


def problem_of(anatomy: Anatomy, plan: Plan) -> GraphProblem:
    """A line's first term has its name in `plan.names`, and any others that name and a number."""
    coverage = Coverage(anatomy, plan)
    f: list[Fields] = []
    g: list[Fields] = [{"h": "ind_ge0"}]
    for name, line in zip(plan.names, plan.lines, strict=True):
        if line.action == "priority" or line.weight == 0:
            continue
        with naming(line):
            if line.action == "smoothness":
                f.append({"name": name, **_smoothness(anatomy, line)})
            elif line.structure is None:
                g.append({"name": name, **_bound_or_cost(line, 1, line.level or 0.0, 1 / anatomy.beamlets)})
            else:
                terms = _LineTerms(anatomy, line, coverage.rows(line), plan.rule(line)).terms()
                f += [term | {"name": name + f" /{k + 1}" * (k > 0)} for k, term in enumerate(terms)]
    if not f:
        raise InvalidInput("the plan asks nothing of the dose; give it a line such as 'PTV: squared deviation 50 Gy'")
    if not any(line.weight for line in plan.lines):  # limits alone leave the rest of the dose open
        f.append({"h": "identity", "c": 1 / anatomy.voxels, "range": [0, anatomy.voxels]})
    return GraphProblem(f, g)


def line_of_term(plan: Plan, term: str) -> Line | None:
    lines = dict(zip(plan.names, plan.lines, strict=True))
    return lines.get(term) or lines.get(term.rpartition(" /")[0])


def whole_structures(anatomy: Anatomy, plan: Plan, terms: Iterable[Term]) -> dict[str, Ints | None]:
    """By the name of each term that is about a structure: all that structure's rows."""
    lines = {term.name: line_of_term(plan, term.name) for term in terms if term.name}
    return {name: anatomy.structures[line.structure].rows for name, line in lines.items() if line and line.structure}


def _smoothness(anatomy: Anatomy, line: Line) -> Fields:
    if not (pairs := len(anatomy.neighbours)):
        raise InvalidInput("the case does not say which beamlets are neighbours")
    return {"h": "square", "c": 2 * (line.weight or 0) / pairs, "range": [anatomy.shape[0] - pairs, anatomy.shape[0]]}


def _bound_or_cost(line: Line, side: int, level: float, share: Any) -> Fields:
    """`share` of the line's weight goes to each coordinate or group."""
    if line.weight is None:
        return {"h": "zero", "lower": level if side <= 0 else None, "upper": level if side >= 0 else None}
    if line.action in ("minimize", "maximize"):
        return {"h": "identity", "a": side, "c": line.weight * share}
    if line.squared:
        return {"h": _SQUARED[side], "b": level, "c": 2 * line.weight * share}
    return {"h": _LINEAR[side], "b": level, "c": line.weight * share}


def cover_of(rows: Ints) -> Fields:
    """As a range if they are one, which is far smaller."""
    if rows[-1] - rows[0] + 1 == len(rows) and (np.diff(rows) == 1).all():
        return {"range": [int(rows[0]), int(rows[-1]) + 1]}
    return {"indices": rows}


class _LineTerms:
    def __init__(self, anatomy: Anatomy, line: Line, rows: Ints, rule: str) -> None:
        self._anatomy = anatomy
        self._line = line
        self._count = len(rows)
        self._side = side_of(line)
        scenarios = 1 if rule == "nominal" else anatomy.scenarios
        self._worst = rule == "worst case" and scenarios > 1
        self._rows = anatomy.voxels * np.arange(scenarios)[:, None] + rows  # by scenario and voxel
        self._shares = anatomy.probabilities if rule == "expected" else np.ones(scenarios)
        dose = line.measure.parameter if line.measure and line.measure.kind == "V" else line.level
        self._level = (dose or 0.0) / anatomy.fractions

    def terms(self) -> Iterator[Fields]:
        line = self._line
        measure = line.measure
        if line.action in MISSES or (measure and line.is_goal and measure.kind in ("D", "V", "max", "min")):
            spared = spared_voxels(line, self._count, self._anatomy.voxel_cc)
            if spared < self._count:
                yield from self._sparing(spared) if spared else self._each_voxel()
        elif measure and self._worst and not line.is_goal:
            yield self._worst_measure(measure)
        elif measure:
            statistic = measure.statistic(self._count, self._anatomy.voxel_cc)
            of = {statistic.name: statistic.parameter} if statistic.parameter else statistic.name
            yield self._in_each_scenario(of) | _bound_or_cost(line, self._side, self._level, self._shares)

    def _in_each_scenario(self, of: Any) -> Fields:
        return cover_of(self._rows.ravel()) | {"of": of, "groups": self._count}

    def _worst_of_each_voxel(self, side: int) -> Fields:
        cover = {"indices": self._rows.T.ravel(), "of": "max" if side > 0 else "min", "groups": len(self._rows)}
        return cover | _bound_or_cost(self._line, side, self._level, 1 / self._count)

    def _each_voxel(self) -> Iterator[Fields]:
        if self._worst and not self._line.is_hard:
            yield from map(self._worst_of_each_voxel, (self._side,) if self._side else (1, -1))
            return
        shares = np.repeat(self._shares, self._count) if np.ptp(self._shares) else self._shares[0]
        yield cover_of(self._rows.ravel()) | _bound_or_cost(self._line, self._side, self._level, shares / self._count)

    def _sparing(self, spared: int) -> Iterator[Fields]:
        if self._line.is_hard:
            share = spared / self._count
            cover = self._in_each_scenario({"quantile": 1 - share if self._side > 0 else share})
            yield cover | _bound_or_cost(self._line, self._side, self._level, 1)
            return
        for rows, share in zip(self._rows, self._shares, strict=True):
            cost = _bound_or_cost(self._line, self._side, self._level, share / self._count)
            yield cover_of(rows) | cost | {"spare": spared}

    def _worst_measure(self, measure: Measure) -> Fields:
        if measure.kind == "mean":
            return self._worst_of_each_voxel(self._side)
        if measure.kind not in ("max", "min"):
            raise InvalidInput(
                f"{measure} has no worst case to {self._line.action}; say 'expected', or set a goal on it"
            )
        return cover_of(self._rows.ravel()) | {"of": measure.kind} | _bound_or_cost(self._line, self._side, 0.0, 1)
