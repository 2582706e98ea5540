"""Eliminating rows whose cost is linear.

Such a row adds its slope times the row to the cost of x. So does a piecewise-linear row that stays on one piece, for as
long as it does: see `working_set.py`. An empty row adds a constant.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.functions.shape import CONSTANT_SLOPE
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.outcome import Outcome

MOST_RUNS = 64  # more than a plan has structures
CACHE_SUMS_FROM = 1_000_000  # entries; a smaller product is as quick as the bookkeeping
IDLE_ROWS = 1000  # so many linear rows, or as many as the others, cost less to keep than a new factorization


class RowSums:
    """A'w for weights that are constant over long runs, from cached sums of those runs: a new weight costs no pass."""

    def __init__(self, A: RowMatrix) -> None:
        self._A = A
        self._sums: dict[tuple[int, int], Floats] = {}

    def times(self, weights: Floats) -> Floats:
        edges = np.flatnonzero(weights[1:] != weights[:-1]) + 1
        if len(edges) >= MOST_RUNS or self._A.entries < CACHE_SUMS_FROM:
            return self._A.transposed_dot(weights)
        if len(self._sums) > 4 * MOST_RUNS:
            self._sums.clear()
        total = np.zeros(self._A.shape[1])
        for run in pairwise([0, *edges.tolist(), len(weights)]):
            if weights[run[0]]:
                if run not in self._sums:
                    self._sums[run] = self._A.select(np.arange(*run)).transposed_dot(np.ones(run[1] - run[0]))
                total += weights[run[0]] * self._sums[run]
        return total


def nonlinear_rows(model: Model, earlier: Ints | None) -> Ints:
    """The rows to keep, at least one. The `earlier` solve's rows are kept if they will do, for their factorization."""
    needed = model.row_kinds != CONSTANT_SLOPE
    rows = np.flatnonzero(needed)
    if earlier is not None and len(rows) < len(earlier) <= 2 * len(rows) + IDLE_ROWS:
        covered = np.count_nonzero(needed[earlier]) == len(rows)
        if covered and (np.diff(earlier) > 0).all():
            rows = earlier
    return rows if rows.size else np.zeros(1, np.int64)


class RowElimination:
    """The reduction to `rows`. Any other piecewise-linear row is taken to stay on the piece that holds its y."""

    def __init__(self, whole: Model, sums: RowSums, rows: Ints, y: Floats | None = None) -> None:
        self.whole = whole
        self.rows = rows
        kept = np.zeros(whole.A.shape[0], bool)
        kept[rows] = True
        self._slopes, constant = whole.f.tangents(kept, whole.row_kinds, y)
        self._shift = sums.times(self._slopes)
        self.model = whole.on_rows(rows)
        self.model.g.add_linear(self._shift)
        self.model.constant += constant

    def restrict(self, start: Start) -> Start:
        if start.point is None:
            return start
        kept = self.whole.coordinates(self.rows)
        return replace(start, point=Point(start.point.t[kept], start.point.dual[kept]))

    def _rows_of(self, reduced: Point, Ax: Floats) -> tuple[Floats, Floats, Floats]:
        """The y of every row as if it were eliminated, and then the y and nu of the kept rows."""
        n = self.whole.columns
        return Ax, reduced.t[n:], reduced.dual[n:]

    def _recheck(self, outcome: Outcome, Ax: Floats, reduced: Outcome, settings: Settings, budget: Budget) -> None:
        """Nothing to do: the two models have the same objective, constraints and bounds, so a proof carries over."""

    def expand(self, reduced: Outcome, settings: Settings, budget: Budget) -> Outcome:
        whole = self.whole
        n = whole.columns
        kept = self.rows + n
        x = reduced.point.t[:n]
        Ax = whole.A.dot(x)
        y, kept_y, kept_nu = self._rows_of(reduced.point, Ax)
        point = Point(np.concatenate([x, y]), np.concatenate([reduced.point.dual[:n], self._slopes]))
        point.t[kept] = kept_y
        point.dual[kept] = kept_nu
        natural = np.zeros(len(point.t))
        natural[:n] = reduced.natural[:n]
        natural[kept] = reduced.natural[n:]

        outcome = replace(reduced, point=point, natural=natural, Ax=Ax)
        self._recheck(outcome, Ax, reduced, settings, budget)
        if reduced.status == "infeasible":
            outcome.ray = np.zeros(len(Ax))
            outcome.ray[self.rows] = reduced.ray
        return outcome
