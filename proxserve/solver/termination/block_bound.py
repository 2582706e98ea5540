"""The lower bound from a dual point that is given for each cost and block, and is balanced already.

With nu the sum of the duals on each row, and the gauge of a block's dual in place of its statistic's slope, the bound
is that of `dual_bound.py`. Only the columns' own duals take up what is left of A'nu + mu.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.problem.model import Block, Model, Point
from proxserve.solver.termination.dual_bound import ROUNDING, lower_bound
from proxserve.solver.termination.repair import LEAST_FORCE, Hints
from proxserve.solver.termination.repair import ROUNDING as BALANCE

PROGRESS = 0.02  # of the imbalance two points before


@dataclass(frozen=True)
class Bound:
    """At a dual point whose columns `miss` their balance, `estimate` allows for that only as far as the point's x."""

    estimate: float
    size: float  # of its parts
    point: Point  # with the duals that gave it
    miss: float  # the largest share of a column's forces that does not cancel, or 0 if that is only rounding

    @property
    def value(self) -> float:
        return -math.inf if self.miss else self.estimate


def bound_at(model: Model, natural: Floats, point: Point) -> Bound:
    n = model.columns
    low, high = model.costs.slope_range()
    dual = np.clip(point.dual, low, high)
    total = dual.copy()
    total[:n] = 0
    forces = abs(total)
    value = size = 0.0
    block_duals = []
    for block, given in zip(model.blocks, point.block_duals, strict=True):
        members, conjugates, sizes = feasible_block_dual(block, given)
        value -= conjugates
        size += sizes
        total[block.members] += members
        forces[block.members] += abs(members)
        block_duals.append(members)

    mu = -model.A.transposed_dot_of_few(total[n:]) - total[:n]
    dual[:n] = np.clip(mu, low[:n], high[:n])
    miss = abs(mu - dual[:n])
    share = _share_of_forces(model, natural, forces, miss) if miss.any() else 0.0
    conjugates, sizes = model.costs.conjugate_total(dual)
    value += model.constant - conjugates - ROUNDING * (size + sizes) - float(miss @ abs(point.t[:n]))
    feasible = Point(point.t, dual, tuple(block_duals))
    return Bound(
        value if math.isfinite(value) else -math.inf, size + sizes, feasible, 0.0 if share <= BALANCE else share
    )


def feasible_block_dual(block: Block, given: Floats) -> tuple[Floats, float, float]:
    """The members' duals scaled to a slope of each group's cost; the conjugates' sum there, and that of their sizes."""
    sign = block.statistic.sign
    members, gauge, valid = block.statistic.gauge(given, block.groups)
    slope = np.clip(sign * gauge, *block.costs.slope_range())
    valid = (slope == 0) | (valid & (gauge > 0) & (sign * slope > 0))
    conjugates, sizes = block.costs.conjugate_total(slope)
    scaled = members * np.where(gauge > 0, sign * slope / gauge, 0)[block.groups.owner]
    return scaled, conjugates if valid.all() else math.inf, sizes


def repaired_bound(model: Model, natural: Floats, point: Point, objective: float, tolerance: float) -> float:
    """With each block replaced by its tangent, so that `repair.py` can move the other duals."""
    n = model.columns
    slopes = np.zeros(len(model.costs))
    constant = model.constant
    for block, given in zip(model.blocks, point.block_duals, strict=True):
        members, conjugates, sizes = feasible_block_dual(block, given)
        slopes[block.members] += members
        constant -= conjugates + ROUNDING * sizes
    if not math.isfinite(constant):
        return -math.inf
    tangent = Model(model.A, model.costs.copy(), constant)
    tangent.costs.add_linear(slopes)
    dual = np.clip(point.dual + slopes, *tangent.costs.slope_range())
    pull = model.A.transposed_dot_of_few(dual[n:])
    return lower_bound(tangent, natural, Point(point.t, dual), pull, objective, tolerance, Hints())[0]


def best_balanced(model: Model, natural: Floats, points: Iterable[Point]) -> Bound:
    """Of points that should be ever better balanced. The search ends when one is not."""
    bounds = []
    for point in points:
        bounds.append(bound_at(model, natural, point))
        if not 0 < bounds[-1].miss < (PROGRESS * bounds[-3].miss if len(bounds) > 2 else math.inf):
            break
    return min(bounds, key=lambda bound: bound.miss)


def _share_of_forces(model: Model, natural: Floats, forces: Floats, miss: Floats) -> float:
    """`forces` adds up the sizes of the duals on each coordinate, since those of terms that overlap may cancel."""
    n = model.columns
    rows = np.flatnonzero(forces[n:])
    on_columns = np.sqrt(model.A.select(rows).column_squares(forces[n:][rows] ** 2))
    on_columns += forces[:n] + abs(model.g.linear_weight) + LEAST_FORCE * (forces * natural).max() / natural[:n]
    return float(np.nan_to_num(miss / on_columns, nan=np.inf)[miss != 0].max())
