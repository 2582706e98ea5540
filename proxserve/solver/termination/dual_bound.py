"""A lower bound on the optimum, from a dual point.

For any nu and w, no feasible x has an objective under

    -f*(nu) - g*(-A'nu - P w) - w'Pw / 2 + constant,

where * is the conjugate; in cone form f*(nu) is b'nu. The bound is finite only if the dual point is feasible, and a
method's own seldom is. Shrinking it toward 0 mends that if g's slopes surround 0, as a lasso's do; `repair.py` does
in general.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.functions.cone_projection import onto_cones, within_cones
from proxserve.solver.linalg.normal import gram_seconds, pass_seconds
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.termination.repair import DualPoint, Hints, Repair, Weights

ROUNDING = 1e-15  # of the sizes of the bound's parts
LEAST_SOFTNESS = 1e-6  # weights range over the inverse of its square, which a factorization must survive
MOST_SOFTNESS = 1e-2
NEWTON_STEPS = 3
SHRINK_SHARE = 0.15  # of the tolerance: a violation so small is left to shrinking, if that works
SPARE_ROWS = 1.5  # for each column: so many of the rows that move only at a cost may move too
SAMPLE_ROWS = 5  # for each column, of very many rows that move for nothing
SAMPLE_PASSES = 8  # over all those rows: a sample whose factorization costs more is no gain


def dual_objective(model: Model, dual: DualPoint, factor: float = 1.0) -> float:
    """At `factor` times a dual point that is feasible but for rounding, less what that rounding could add."""
    mu = -factor * dual.pull
    feasible = np.clip(mu, *model.g.slope_range())
    columns, size = model.g.conjugate_total(feasible)
    rows, row_size = (
        model.f.conjugate_total(dual.nu, factor) if model.cones is None else _support(model, factor * dual.nu)
    )
    quadratic = 0.0 if model.P is None else factor**2 * float(dual.w @ model.P.dot(dual.w)) / 2
    rounding = ROUNDING * (size + row_size + abs(quadratic)) + abs(mu - feasible) @ abs(dual.w)
    bound = model.constant - rows - columns - quadratic - rounding
    return float(bound) if math.isfinite(bound) else -math.inf


def _support(model: Model, nu: Floats) -> tuple[float, float]:
    return float(model.b @ nu), float(abs(model.b) @ abs(nu))


def _shrinkage(model: Model, dual: DualPoint) -> float:
    """The largest multiple of the dual point, up to 1, that is feasible for the columns; 0 if there is no other."""
    mu = -dual.pull
    low, high = model.g.slope_range()
    feasible = np.clip(mu, low, high)
    broken = feasible != mu
    if not broken.any():
        return 1.0
    return 0.0 if (low > 0).any() or (high < 0).any() else float((feasible[broken] / mu[broken]).min())


def _bound_at_zero(model: Model) -> float:
    """The sum of each cost's own least value: all that is needed where the optimum is 0."""
    low, high = model.g.slope_range()
    if (low > 0).any() or (high < 0).any():
        return -math.inf
    return dual_objective(model, DualPoint(np.zeros(model.A.shape[0]), *np.zeros((2, model.columns))))


def lower_bound(
    model: Model, natural: Floats, point: Point, pull: Floats, objective: float, tolerance: float, hints: Hints
) -> tuple[float, bool]:
    """The best bound found, or minus infinity, and whether a dual point near the method's own was feasible.

    `pull` is A'nu + P x at `point`. The search ends at the first bound within the tolerance of `objective`.
    """
    if hints.bound > -math.inf or model.blocks:
        return hints.bound, True
    n = model.columns
    enough = objective - tolerance * abs(objective) / (1 + tolerance)
    dual = DualPoint(point.dual[n:], pull, point.t[:n])
    if hints.newton_step:
        dual = _stepped(model, natural[:n], dual, hints.newton_step)
    if model.cones is not None:  # a warm start may be outside the cones, and any point by its rounding
        nu = np.clip(onto_cones(model.cones, dual.nu, dual=True), *model.nu_range(np.arange(len(dual.nu))))
        dual = DualPoint(nu, dual.pull + model.A.transposed_dot_of_few(nu - dual.nu), dual.w)
    factor = _shrinkage(model, dual)
    bound = dual_objective(model, dual, factor) if factor else -math.inf
    found = factor == 1
    if bound < enough:
        leeway = SHRINK_SHARE * tolerance if bound > -math.inf else 0.0
        for weights in _weights(model, natural, point, dual, hints):
            if repaired := Repair(model, natural, dual, point.dual[:n], weights, hints, leeway).run():
                bound = max(bound, dual_objective(model, repaired, _shrinkage(model, repaired) if leeway else 1.0))
                found = True
                break
    return bound if bound >= enough else max(bound, _bound_at_zero(model)), found or bound >= enough


def _stepped(
    model: Model, unit: Floats, dual: DualPoint, newton_step: Callable[[Floats], tuple[Floats, Floats]]
) -> DualPoint:
    """An interior point's own metric keeps it inside curved cones, where the repair's is only roughly right."""
    for _ in range(NEWTON_STEPS):
        change, shift = newton_step(dual.pull + model.g.linear_weight)
        nu = dual.nu + change
        w = dual.w if model.P is None else dual.w + shift
        stepped = DualPoint(nu, model.A.transposed_dot(nu) + (0 if model.P is None else model.P.dot(w)), w)
        before, after = (np.linalg.norm((point.pull + model.g.linear_weight) * unit) for point in (dual, stepped))
        if not after < before:
            break
        dual = stepped
    return dual


def typical(scaled: Floats) -> float:
    """The root mean square, or 1 if that is 0."""
    return float(np.linalg.norm(scaled)) / math.sqrt(max(len(scaled), 1)) or 1.0


def _weights(model: Model, natural: Floats, point: Point, dual: DualPoint, hints: Hints) -> Iterator[Weights]:
    """Which rows may move and how freely: first few rows, if that is cheaper, and then more.

    Each weight is like a curvature, so that the repair is like a Newton step, and costs the bound little.

    A smooth cost has its own. A coordinate on its kink or bound moves its dual for nothing, and one off it pays its
    distance: the weight is the dual's room over the primal's, both softened by the size of the violation.
    """
    m, n = model.A.shape
    rows = np.arange(m) if hints.rows is None else hints.rows
    kept = model.coordinates(rows)
    unit = natural[kept]
    t = point.t[kept]
    duals = np.concatenate([point.dual[:n], dual.nu[rows]])
    primal_size = typical(t / unit)
    dual_size = typical(duals * unit)
    size = dual_size / primal_size
    violation = np.clip(-dual.pull, *model.g.slope_range()) + dual.pull
    softness = min(max(typical(violation * unit[:n]) / dual_size, LEAST_SOFTNESS), MOST_SOFTNESS)
    if model.cones is None:
        room, dual_room, curvature = model.costs.take(kept).rooms(t, duals)
        dual_room[:n] = 0  # a column takes part only once its dual is on the edge
    else:
        room, dual_room, curvature = np.zeros((3, len(t)))
        room[n:] = np.sqrt(within_cones((model.b - t[n:]) ** 2, model.cones))
        dual_room[n:] = np.where(model.equalities, np.inf, np.sqrt(within_cones(dual.nu**2, model.cones)))
    ease = (np.minimum(dual_room * unit / dual_size, 1) + softness) / (room / unit / primal_size + softness)
    ease = np.clip(ease + np.nan_to_num(curvature) * unit * unit / size, softness**2, 1 / softness)
    weights = ease * size / (unit * unit)

    def moving(chosen: Ints, direct: bool = False) -> Weights:
        return Weights(rows[chosen], weights[n:][chosen], weights[:n], size, dual_size, direct)

    if model.cones is not None or hints.pattern is not None:
        yield moving(np.arange(len(rows)))
        return
    low, high = model.g.slope_range()
    held = int(np.count_nonzero((point.dual[:n] <= low) | (point.dual[:n] >= high) | (violation != 0))) + 1
    free = np.flatnonzero(ease[n:] > 30 * softness)
    sample = SAMPLE_ROWS * held
    if len(free) > 2 * sample and gram_seconds(sample * held**2) < SAMPLE_PASSES * pass_seconds(
        model.A.entries * len(free) / m
    ):
        yield moving(free[:: len(free) // sample], direct=True)
    count = int(len(free) + SPARE_ROWS * held)
    yield moving(
        np.sort(np.argpartition(-ease[n:], count)[:count]) if 1.2 * count < len(rows) else np.arange(len(rows)),
        direct=len(free) < 1.3 * held,
    )
