"""The columns' costs, each a kink, a quadratic part and bounds, and all multiplied by one factor.

A row of `table` holds max(left (t - kink), right (t - kink)) + curvature t^2 / 2, on [lower, upper].
"""

import math
from typing import NamedTuple

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.cpu.jit import compiled, helper
from proxserve.solver.functions.costs import Costs

LEFT, KINK, RIGHT, CURVATURE, LOWER, UPPER = range(6)
NEAR = 0.1  # of its range of slopes: a column whose dual is so near the end may soon move


@helper(forceinline=True)
def _cost(table: Floats, j: int, t: float) -> float:
    past = t - table[j, KINK]
    return max(table[j, LEFT] * past, table[j, RIGHT] * past) + 0.5 * table[j, CURVATURE] * t * t


@helper(forceinline=True)
def least_point(table: Floats, j: int, factor: float, slope: float, curvature: float) -> float:
    """The t that minimizes factor cost(t) + slope t + curvature t^2 / 2, which must have some curvature."""
    inverse = 1 / (curvature + factor * table[j, CURVATURE])
    on_right = -(slope + factor * table[j, RIGHT]) * inverse
    on_left = -(slope + factor * table[j, LEFT]) * inverse
    return min(max(min(max(table[j, KINK], on_right), on_left), table[j, LOWER]), table[j, UPPER])


@compiled(_nrt=False)
def _survey(
    table: Floats, factor: float, x: Floats, pull: Floats, mu: Floats, found: Ints, excess: Floats
) -> tuple[int, float, float, float, float]:
    count = 0
    total = worst = misses = 0.0
    shrinkage = 1.0
    for j in range(len(x)):
        t = x[j]
        wanted = -pull[j]
        left = -math.inf if t <= table[j, LOWER] else factor * table[j, LEFT if t <= table[j, KINK] else RIGHT]
        right = math.inf if t >= table[j, UPPER] else factor * table[j, RIGHT if t >= table[j, KINK] else LEFT]
        low = left + factor * table[j, CURVATURE] * t
        high = right + factor * table[j, CURVATURE] * t
        total += _cost(table, j, t)
        mu[j] = min(max(wanted, low), high)
        if low < high and low <= 0 <= high and (1 - NEAR) * low <= wanted <= (1 - NEAR) * high:
            continue
        found[count] = j
        excess[count] = max(low - wanted, wanted - high) if low < high else math.inf
        count += 1
        worst = max(worst, abs(wanted - mu[j]))
        misses += (wanted - mu[j]) ** 2
        if table[j, UPPER] == math.inf and wanted > factor * table[j, RIGHT] > 0:
            shrinkage = min(shrinkage, factor * table[j, RIGHT] / wanted)
        if table[j, LOWER] == -math.inf and wanted < factor * table[j, LEFT] < 0:
            shrinkage = min(shrinkage, factor * table[j, LEFT] / wanted)
    return count, factor * total, worst, misses, shrinkage


@compiled(_nrt=False)
def _gap(table: Floats, factor: float, x: Floats, pull: Floats, columns: Ints, shrinkage: float) -> tuple[float, bool]:
    gap = 0.0
    feasible = True
    for j in columns:
        dual = -shrinkage * pull[j] / factor
        if table[j, CURVATURE] > 0:
            best = least_point(table, j, 1.0, -dual, 0.0)
        else:
            best = math.inf if dual > table[j, RIGHT] else -math.inf if dual < table[j, LEFT] else table[j, KINK]
            best = min(max(best, table[j, LOWER]), table[j, UPPER])
            if abs(best) == math.inf:
                edge = table[j, RIGHT] if best > 0 else table[j, LEFT]
                feasible = feasible and abs(dual - edge) <= 2e-15 * abs(edge)
                gap += abs((dual - edge) * x[j])
                dual = edge
                best = min(max(table[j, KINK], table[j, LOWER]), table[j, UPPER])
        gap += _cost(table, j, x[j]) - _cost(table, j, best) - dual * (x[j] - best)
    return factor * gap, feasible


@compiled(_nrt=False)
def _rise(table: Floats, columns: Ints, before: Floats, after: Floats) -> float:
    total = 0.0
    for k in range(len(columns)):
        j = columns[k]
        step = after[k] - before[k]
        total += 0.5 * table[j, CURVATURE] * step * (after[k] + before[k])
        if min(before[k], after[k]) >= table[j, KINK]:  # from the step itself, so that a tiny one does not cancel
            total += table[j, RIGHT] * step
        elif max(before[k], after[k]) <= table[j, KINK]:
            total += table[j, LEFT] * step
        else:
            slopes = table[j, RIGHT] * (max(before[k], after[k]) - table[j, KINK])
            slopes -= table[j, LEFT] * (min(before[k], after[k]) - table[j, KINK])
            total += slopes if step > 0 else -slopes
    return total


@compiled(_nrt=False)
def _stop(table: Floats, columns: Ints, before: Floats, after: Floats) -> None:
    for k in range(len(columns)):
        j = columns[k]
        t = after[k]
        if table[j, LEFT] < table[j, RIGHT]:
            t = max(t, table[j, KINK]) if before[k] >= table[j, KINK] else t
            t = min(t, table[j, KINK]) if before[k] <= table[j, KINK] else t
        after[k] = min(max(t, table[j, LOWER]), table[j, UPPER])


class Survey(NamedTuple):
    """How x stands against the gradient of the rows' costs."""

    columns: Ints  # those that move, or may; every other is at rest, and adds nothing to the duality gap
    excess: Floats  # of each: how far its dual is past what holds it in place; infinite if nothing does
    cost: float
    worst: float  # distance of a dual from its subdifferential
    miss: float  # the length of all those distances
    shrinkage: float  # of the dual point, that brings it within the kinks' slopes
    mu: Floats


class Pieces(NamedTuple):
    """The smooth piece that each of some columns is on. One that rests on a kink or a bound has no room."""

    low: Floats
    high: Floats
    slope: Floats
    curvature: Floats


class Penalty:
    def __init__(self, costs: Costs) -> None:
        self.table, self._constant = costs.piecewise_quadratic()
        self.factor = 1.0
        table = self.table
        # Whether some duals are feasible without shrinking.
        self.yielding = bool(table[:, CURVATURE].any() or (table[:, UPPER] - table[:, LOWER] < np.inf).any())

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.table[:, LOWER]), self.table[:, UPPER])

    def resting_point(self) -> Floats:
        return self.clip(self.table[:, KINK])

    def survey(self, x: Floats, pull: Floats) -> Survey:
        """`pull` is A'nu."""
        found = np.empty(len(x), np.int64)
        mu, excess = np.empty((2, len(x)))
        count, cost, worst, misses, shrinkage = _survey(self.table, self.factor, x, pull, mu, found, excess)
        cost += self.factor * self._constant
        return Survey(found[:count], excess[:count], cost, worst, math.sqrt(misses), shrinkage, mu)

    def gap(self, x: Floats, pull: Floats, columns: Ints, shrinkage: float) -> tuple[float, bool]:
        """The sum of g(x) + g*(mu) - mu x at mu = -shrinkage pull, and whether g* is finite; if not, an estimate."""
        return _gap(self.table, self.factor, x, pull, columns, shrinkage)

    def rise(self, columns: Ints, before: Floats, after: Floats) -> float:
        return self.factor * _rise(self.table, columns, before, after)

    def stopped(self, columns: Ints, before: Floats, after: Floats) -> Floats:
        """Changes `after`, so that no coordinate passes a kink or a bound on its way there."""
        _stop(self.table, columns, before, after)
        return after

    def pieces(self, columns: Ints, x: Floats) -> Pieces:
        left, kink, right, curvature, lower, upper = self.table[columns].T
        kinked = left < right
        bounded = (x <= lower) | (x >= upper)
        low = np.where(bounded, x, np.where(kinked & (x >= kink), np.maximum(kink, lower), lower))
        high = np.where(bounded, x, np.where(kinked & (x <= kink), np.minimum(kink, upper), upper))
        slope = np.where(x > kink, right, left) + curvature * x
        return Pieces(low, high, self.factor * slope, self.factor * curvature)
