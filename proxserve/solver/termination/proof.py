"""What `solved` means. It is checked in float64 on the user's data, and does not depend on their units.

1. Each constraint holds to `rel_tol` of its own size (`violation.py`).
2. The objective p, from x alone, is within `rel_tol` of a true lower bound (`dual_bound.py`).
3. What x gains by its violations, which is about nu'(A x - y), is within `rel_tol` of p too.

An optimum of 0, or one that is the small difference of large parts, has no size to be relative to. Then `abs_tol`
counts, which by default is the change in p when every coordinate moves by a share RESOLUTION of its size.

Some problems have no dual point that float64 can make feasible. When no method can go further, a point is then
*acceptable* if 1 and 3 hold, the estimate of `optimality.py` passes, and the forces on every column balance: it solves
a problem whose costs differ from the user's by no more than that imbalance.
"""

import math
from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.functions.cone_projection import onto_cones
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.dual_bound import lower_bound, typical
from proxserve.solver.termination.repair import Hints
from proxserve.solver.termination.violation import Floor, violation

RESOLUTION = 1e-12  # any coarser, and a fit to targets near 1e9 would pass for one whose optimum is 0
ASYMPTOTE = 1e-9  # of the weights of costs that only approach their least value
CANCELLATION = 1e-11  # of the objective's parts: the default `abs_tol` where they cancel
COARSER = 1e3  # both of those, for a point that is only acceptable
VANISHED = 1e-12  # of the typical row, under equilibration: the default `abs_tol` of a row
BALANCE = 0.01  # times `rel_tol`: the share of its forces that a column of an acceptable point may leave unbalanced
NO_FORCE = 1e-3  # of the typical column's forces: a column with no cost and less than this is judged against this


@dataclass(frozen=True)
class Proof:
    x: Floats  # the point's own, or with negligible entries set to 0
    objective: float
    lower_bound: float  # minus infinity if none was found
    gap: float  # the objective's possible error, over the size that `rel_tol` is a share of
    score: float  # the worst measure over its tolerance: at most 1 when proved
    acceptable: bool

    @property
    def holds(self) -> bool:
        return self.score <= 1


def prove(
    model: Model, natural: Floats, settings: Settings, point: Point, product: Floats, estimate_holds: bool, hints: Hints
) -> Proof:
    """`product` is A'nu + P x and then A x."""
    n = model.columns
    tolerance = settings.rel_tol
    pull = product[:n]
    # From y where that is not 0, since x may have drifted far along a direction that A does not see.
    primal_size = typical(product[n:] / natural[n:] if product[n:].any() else point.t[:n] / natural[:n])
    floor = Floor(VANISHED * primal_size, natural[n:], settings.abs_tol or 0.0)
    checked = violation(model, point.t[:n], product[n:], tolerance, floor)
    objective, parts = objective_and_size(model, checked.x, checked.Ax)
    if checked.worst > tolerance or not math.isfinite(objective):
        return Proof(checked.x, objective, -math.inf, math.inf, max(checked.worst / tolerance, 2), False)

    gain = _gain(model, point, checked.x, checked.Ax)
    bound, repaired = lower_bound(model, natural, point, pull, objective, tolerance, hints)
    error = max(abs(objective - bound), gain)
    own_size = min(abs(objective), abs(bound)) if objective * bound > 0 else 0.0
    allowed = coarse = tolerance * own_size
    if error > allowed:
        given = settings.abs_tol or 0.0
        if bound <= 0 <= objective + error or not own_size:  # the optimum may be 0
            t = np.concatenate([checked.x, checked.Ax])
            step = RESOLUTION * (abs(t) + natural * primal_size)
            unseen = float(abs(point.dual[n:]) @ step[n:]) if objective == bound else 0.0  # violations gain this
            allowed = max(_resolution(model, t, step), unseen, given if abs(objective) <= given else 0.0)
            coarse = max(allowed, _resolution(model, t, COARSER * step))
        cancelled = max(CANCELLATION * parts, given if abs(objective) <= tolerance * parts else 0.0)
        allowed = max(allowed, cancelled)
        coarse = max(coarse, cancelled, COARSER * CANCELLATION * parts)
    score = error / allowed if 0 < allowed < math.inf else math.inf if error else 0.0
    acceptable = error <= coarse
    if not (repaired or acceptable) and estimate_holds:
        slack = max(tolerance * abs(objective), coarse)
        acceptable = (
            max(gain, bound - objective) <= slack and _imbalance(model, natural, point, pull) <= BALANCE * tolerance
        )
    return Proof(checked.x, objective, min(bound, objective), score * tolerance, score, acceptable)


def objective_and_size(model: Model, x: Floats, Ax: Floats) -> tuple[float, float]:
    """The objective with A x moved within its bounds, and the sum of the sizes of its parts."""
    g, g_size = model.g.total_and_size(x)
    f, f_size = model.f.total_and_size(Ax) if model.cones is None else (0.0, 0.0)
    for block in model.blocks:
        cost, size = block.costs.total_and_size(block.values(np.concatenate([x, Ax])))
        f += cost
        f_size += size
    quadratic = 0.0 if model.P is None else float(x @ model.P.dot(x)) / 2
    return g + f + quadratic + model.constant, g_size + f_size + abs(quadratic) + abs(model.constant)


def _gain(model: Model, point: Point, x: Floats, Ax: Floats) -> float:
    """By how much the violations may have lowered the objective."""
    if not (model.has_constraints and model.has_costs):
        return 0.0
    nu = point.dual[model.columns :]
    if model.cones is not None:
        s = model.b - Ax
        excess = (onto_cones(model.cones, s) - s) * nu
    else:
        rows = model.f.beyond_bounds(Ax, 0.0)
        excess = (Ax[rows] - np.clip(Ax[rows], model.f.lower[rows], model.f.upper[rows])) * nu[rows]
    for block, dual in zip(model.blocks, point.block_duals, strict=True):
        values = block.values(np.concatenate([x, Ax]))
        beyond = abs(values - np.clip(values, block.costs.lower, block.costs.upper))
        excess = np.concatenate([excess, beyond * block.statistic.gauge(dual, block.groups)[1]])
    return max(abs(float(excess.sum())), float(abs(excess).sum()) / 4)


def _resolution(model: Model, t: Floats, step: Floats) -> float:
    """How much the objective can change when each coordinate moves by its `step`."""

    def costs_at(t: Floats) -> Floats:
        return np.concatenate([model.costs.values(t), *(block.costs.values(block.values(t)) for block in model.blocks)])

    here = costs_at(t)
    change = np.fmax(*(abs(costs_at(t + sign * step) - here) for sign in (1, -1)))
    total = change[np.isfinite(change)].sum() + ASYMPTOTE * model.costs.asymptotic_weight()
    if model.P is not None:
        n = model.columns
        total += abs(model.P.dot(t[:n])) @ step[:n] + model.P.diagonal() @ step[:n] ** 2
    return float(total)


def _imbalance(model: Model, natural: Floats, point: Point, pull: Floats) -> float:
    """The largest share of a column's forces (mu, and the terms of A'nu and P x) that does not cancel."""
    n = model.columns
    mu = point.dual[:n]
    forces = np.sqrt(model.A.column_squares(point.dual[n:] ** 2)) + abs(mu) + abs(model.g.linear_weight)
    if model.P is not None:
        forces += model.P.absolute_dot(point.t[:n])
    least = NO_FORCE * typical(forces * natural[:n]) / natural[:n]
    return float((abs(pull + mu) / np.where(mu == 0, np.maximum(forces, least), forces)).max())
