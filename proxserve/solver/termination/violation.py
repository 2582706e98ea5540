"""How far x breaks the constraints, with each held to its own size: its bound, plus the sizes of its products."""

from dataclasses import dataclass, replace

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask
from proxserve.solver.functions.cone_projection import onto_cones, within_cones
from proxserve.solver.problem.model import Model

MOST_ROUNDS = 8  # of setting vanishing variables to 0


@dataclass(frozen=True)
class Floor:
    """A row's bound or products vanish under `share` of its `unit`; its products also under the user's `abs_tol`."""

    share: float
    unit: Floats
    given: float


@dataclass(frozen=True)
class Violation:
    x: Floats
    Ax: Floats
    worst: float  # share of a constraint's own size; any value under the tolerance may be given as 0


def _broken_rows(model: Model, x: Floats, Ax: Floats, tolerance: float, floor: Floor) -> tuple[Ints, Floats, Mask]:
    """The rows that miss by more than the tolerance, those shares, and which have a bound that is not 0.

    A cone's rows count as one. A row whose bound and products all vanish passes.
    """
    rows = model.f.beyond_bounds(Ax, tolerance / 2)
    bound = np.clip(Ax[rows], model.f.lower[rows], model.f.upper[rows])
    miss = abs(Ax[rows] - bound)
    size = abs(bound) + model.A.select(rows).absolute_dot(x) * ((rows < model.first_mean) | (bound == 0))
    if model.cones and model.cones.block_sizes:
        cones = model.cones
        curved = np.arange(cones.linear_rows, len(Ax))
        s = model.b - Ax
        parts = (s - onto_cones(cones, s), abs(model.b) + model.A.absolute_dot(x), model.b)
        miss, size, bound = (
            np.concatenate([linear, np.sqrt(within_cones(part**2, cones))[curved]])
            for linear, part in zip((miss, size, bound), parts, strict=True)
        )
        rows = np.concatenate([rows, curved])
    vanished = floor.share * floor.unit[rows]
    bounded = abs(bound) > vanished
    broken = ~(miss <= tolerance * size) & (bounded | ~(size <= np.maximum(2 * vanished, floor.given)))
    return rows[broken], (miss / size)[broken], bounded[broken]


def _worst_statistic(model: Model, x: Floats, Ax: Floats, floor: Floor) -> float:
    """A bound on a statistic is its own size. One of 0 takes that of the group's largest products."""
    t = np.concatenate([x, Ax])
    worst = 0.0
    for block in model.blocks:
        values = block.values(t)
        size = abs(bound := np.clip(values, block.costs.lower, block.costs.upper))
        if (missed := ~(values == bound)).any():
            if (size[missed] == 0).any():
                products = np.concatenate([np.full(len(x), abs(x).max()), model.A.absolute_dot(x)])
                size = np.where(size > 0, size, np.maximum(block.groups.max(products[block.members]), floor.given))
            worst = max(worst, float(np.nan_to_num(abs(values - bound) / size, nan=np.inf)[missed].max()))
    return worst


def violation(model: Model, x: Floats, Ax: Floats, tolerance: float, floor: Floor) -> Violation:
    rows = _row_violation(model, x, Ax, tolerance, floor)
    return (
        replace(rows, worst=max(rows.worst, _worst_statistic(model, rows.x, rows.Ax, floor))) if model.blocks else rows
    )


def _row_violation(model: Model, x: Floats, Ax: Floats, tolerance: float, floor: Floor) -> Violation:
    """Of x, or of x with some entries set to 0 if that leaves every constraint met.

    An iterate only approaches 0, so a row such as x0 <= x1 with both at 0 can miss by all of its tiny size. Those
    variables are then put at 0 exactly, which the other rows and the objective allow only if they were negligible.
    """
    if not model.has_constraints:
        return Violation(x, Ax, 0.0)
    rows, shares, bounded = _broken_rows(model, x, Ax, tolerance, floor)
    if not rows.size:
        return Violation(x, Ax, 0.0)
    own = Violation(x, Ax, float(np.nan_to_num(shares, nan=np.inf).max()))
    if bounded.any():
        return Violation(x, Ax, float(np.nan_to_num(shares[bounded], nan=np.inf).max()))
    for _ in range(MOST_ROUNDS):
        touched = model.A.select(rows).column_squares() > 0
        x = np.clip(np.where(touched, 0, x), model.g.lower, model.g.upper)
        Ax = model.A.dot(x)
        rows, _, bounded = _broken_rows(model, x, Ax, tolerance, floor)
        if not rows.size:
            return Violation(x, Ax, 0.0)
        if bounded.any():
            break
    return own
