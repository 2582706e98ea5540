"""Proofs that a problem has no solution, checked in float64 on the user's data.

Infeasible: for any feasible x, 0 = nu'y + mu'x with mu = -A'nu, so the largest values that the constraints allow those
two terms cannot add up to less than 0. That is a positive lower bound on the problem with no costs, so a candidate is
repaired like any dual point, until it is exact to rounding.

Unbounded: along x the constraints hold for ever and the cost falls. Each row must hold to STRICT of its own products.
Neither test depends on the user's units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxserve.solver.arrays import Floats, Mask
from proxserve.solver.functions.cone_projection import onto_cones, within_cones
from proxserve.solver.functions.cones import Cones
from proxserve.solver.functions.costs import Costs
from proxserve.solver.problem.model import Block, Model, Point
from proxserve.solver.problem.result import Status
from proxserve.solver.termination.repair import ROUNDING, DualPoint, Hints, Repair, Weights

PROMISING = 1e-3  # a candidate that misses by less, against its margin, is worth repairing
STRICT = 1e-9
CONE_STRICT = 1e-7  # on the boundary of a curved cone a repair may fail, and a ray be known no better than this
CLEAR = 1e-9  # the least margin, against the terms that it is the sum of
NEGLIGIBLE = (1e-4, 1e-7, 1e-10, 0.0)  # shares of a candidate's largest entry; smaller ones are tried as 0
norm = np.linalg.norm


@dataclass(frozen=True)
class Certificate:
    status: Status
    ray: Floats  # nu, or x; scaled to a margin of 1


def _allowed(costs: Costs, dual: Floats) -> tuple[Floats, Floats]:
    """`dual` without the entries that face a missing bound, and its products with the bounds that it faces."""
    bound = np.where(dual > 0, costs.upper, costs.lower)
    faced = np.isfinite(bound)
    return dual * faced, dual * np.where(faced, bound, 0)


def _cleaned(scaled: Floats, cones: Cones | None = None) -> Iterator[Mask]:
    """Which entries to keep, from the fewest to all. A cone is kept or dropped whole."""
    sizes = abs(scaled) if cones is None else within_cones(abs(scaled), cones, np.maximum)
    count = 0
    for share in NEGLIGIBLE:
        kept = sizes > share * sizes.max()
        if count < (count := int(kept.sum())):
            yield kept


def _margin(model: Model, nu: Floats, mu: Floats) -> tuple[float, float, Floats]:
    """By how much the constraints clash, the size of the terms of that, and the part of mu that faces no bound."""
    faced, column_terms = _allowed(model.g, mu)
    terms = np.concatenate([column_terms, _allowed(model.f, nu)[1] if model.cones is None else nu * model.b])
    return float(-terms.sum()), float(abs(terms).sum()), mu - faced


def infeasibility(model: Model, natural: Floats, nu: Floats, hints: Hints) -> Certificate | None:
    n = model.columns
    if not 0 < (size := abs(nu * natural[n:]).max()) < np.inf:
        return None
    whole = _allowed(model.f, nu / size)[0]
    curved = bool(model.cones and model.cones.block_sizes)
    if model.cones and curved:
        whole[model.cones.linear_rows :] = onto_cones(model.cones, nu / size, dual=True)[model.cones.linear_rows :]
    for kept in _cleaned(whole * natural[n:], model.cones):
        nu = whole * kept
        pull = model.A.transposed_dot_of_few(nu)
        margin, weight, miss = _margin(model, nu, -pull)
        if not CLEAR * weight < margin < np.inf:
            continue
        share = float(norm(miss * natural[:n]) / norm(nu * natural[n:])) * weight / margin
        if share > PROMISING:
            continue
        if repaired := _repaired(model, natural, DualPoint(nu, pull, np.zeros(n)), hints):
            exact, weight, _ = _margin(model, repaired.nu, -repaired.pull)
            if exact > max(CLEAR * weight, margin / 2):
                return Certificate("infeasible", repaired.nu / exact)
        elif curved and share <= CONE_STRICT:
            return Certificate("infeasible", nu / margin)
    return None


def _repaired(model: Model, natural: Floats, dual: DualPoint, hints: Hints) -> DualPoint | None:
    """Each entry moves in proportion to its size, so that the conflict stays among the same rows."""
    m, n = model.A.shape
    scaled = abs(dual.nu * natural[n:])
    ease = scaled if model.cones is None else within_cones(scaled, model.cones, np.maximum)
    rows = np.flatnonzero(ease) if model.cones is None and hints.pattern is None else np.arange(m)
    weights = Weights(rows, (ease / natural[n:] ** 2)[rows], 1 / natural[:n] ** 2, 1.0, 1.0)
    return Repair(replace(model.feasibility(), P=None), natural, dual, -dual.pull, weights, hints).run()


def _far_slopes(costs: Costs, direction: Floats) -> Floats:
    """Each cost's slope far out in its direction; infinite where it cannot go on for ever."""
    low, high = costs.slope_range()
    return np.where(direction > 0, high, low)


def _block_rates(block: Block, direction: Floats) -> Floats:
    """How fast each group's cost grows far along `direction`; infinite where a bound or a curvature stops it."""
    rates = block.values(direction)
    rates[abs(rates) <= STRICT * block.groups.max(abs(direction[block.members]))] = 0
    if block.statistic.never_negative and block.statistic.sign < 0 and (direction[block.members] < 0).any():
        return np.full(len(rates), np.inf)
    return np.where(rates == 0, 0, rates * _far_slopes(block.costs, rates))


def unboundedness(model: Model, natural: Floats, x: Floats) -> Certificate | None:
    n = model.columns
    if not 0 < (size := abs(x / natural[:n]).max()) < np.inf:
        return None
    whole = x / size * np.isfinite(_far_slopes(model.g, x))
    for kept in _cleaned(whole / natural[:n]):
        x = whole * kept
        direction = np.concatenate([x, model.A.dot(x)])
        slopes = _far_slopes(model.costs, direction)
        terms = direction * np.where(np.isfinite(slopes), slopes, 0)
        terms = np.concatenate([terms, *(_block_rates(block, direction) for block in model.blocks)])
        fall = -terms.sum()
        weight = abs(terms).sum() + abs(direction * model.costs.linear_weight).sum()  # a slope may be d less nearly d
        if not fall > CLEAR * weight:
            continue
        blocked = np.where(np.isfinite(slopes), 0, direction)[n:]
        if _is_a_ray(model, natural, x, direction[n:], blocked, fall / weight):
            return Certificate("unbounded", x / fall)
    return None


def _is_a_ray(model: Model, natural: Floats, x: Floats, Ax: Floats, miss: Floats, margin: float) -> bool:
    """`miss` is the part of A x that a bound or a curvature stops, and `margin` the share of the costs that is left."""
    n = model.columns
    if norm(miss / natural[n:]) > PROMISING * norm(x / natural[:n]):
        return False
    sizes = model.A.absolute_dot(x)
    strict = np.full(len(miss), STRICT)
    if model.cones is not None:
        curved = slice(model.cones.linear_rows, None)
        miss[curved] = (Ax + onto_cones(model.cones, -Ax))[curved]
        sizes = within_cones(sizes, model.cones, np.maximum)
        strict[:] = CONE_STRICT if model.cones.block_sizes else STRICT
    if not (abs(miss) <= np.maximum(strict * min(1e2 * margin, 1), ROUNDING) * sizes).all():
        return False
    # However slight its curvature, P ends the ray.
    return model.P is None or bool((abs(model.P.dot(x)) <= STRICT * model.P.absolute_dot(x)).all())


def find_certificate(model: Model, natural: Floats, candidate: Point, hints: Hints) -> Certificate | None:
    n = model.columns
    return infeasibility(model, natural, candidate.dual[n:], hints) or unboundedness(model, natural, candidate.t[:n])
