"""Proofs that a problem has no solution, checked in float64 on the user's data.

Infeasible: for any feasible x, 0 = nu'y + mu'x with mu = -A'nu, so the largest values that the constraints allow those
two terms cannot add up to less than 0. Unbounded: along x the constraints hold for ever and the cost falls.

A candidate is never exact. What it misses by bounds how large a feasible point (or dual point) would have to be, and
it passes only if that is 1 / STRICT times the size of the data that it uses. Scaling b or c scales both alike.
"""

from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.functions.cone_projection import onto_cones
from proxserve.solver.functions.costs import Costs
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.result import Status

STRICT = 1e-7
EXACT = 1e-12  # a miss this small, against the candidate's own length, is rounding
CLEAR = 1e-9  # the least margin, against the terms that it is the sum of
IN_USER_UNITS = 1e-5  # the miss of a candidate normalised to a margin of 1
norm = np.linalg.norm


@dataclass(frozen=True)
class Certificate:
    status: Status
    ray: Floats  # nu, or x; scaled to a margin of 1


def _convincing(terms: Floats, length: float, miss: Floats, scaled_miss: float) -> bool:
    margin = -terms.sum()
    weight = abs(terms).sum()
    if not (np.isfinite(weight) and margin > CLEAR * weight):
        return False
    strict = scaled_miss * weight <= STRICT * margin * length and abs(miss).max() <= IN_USER_UNITS * margin
    return bool(strict or scaled_miss <= min(EXACT, 1e-3 * margin / weight) * length)


def _allowed(costs: Costs, dual: Floats) -> tuple[Floats, Floats]:
    """`dual` without the entries that face a missing bound, and its products with the bounds that it faces."""
    bound = np.where(dual > 0, costs.upper, costs.lower)
    faced = np.isfinite(bound)
    return dual * faced, dual * np.where(faced, bound, 0)


def infeasibility(model: Model, natural: Floats, nu: Floats) -> Certificate | None:
    n = model.columns
    if not 0 < (size := abs(nu).max()) < np.inf:
        return None
    nu, (kept, row_terms) = nu / size, _allowed(model.f, nu / size)
    if model.cones is not None:
        curved = slice(model.cones.linear_rows, None)
        kept[curved] = onto_cones(model.cones, nu, dual=True)[curved]
        row_terms = kept * model.b
        if row_terms.sum() >= 0:
            return None
    mu = -model.A.transposed_dot(kept)
    kept_mu, column_terms = _allowed(model.g, mu)
    terms = np.concatenate([column_terms, row_terms])
    miss = mu - kept_mu
    if _convincing(terms, float(norm(kept * natural[n:])), miss, float(norm(miss * natural[:n]))):
        return Certificate("infeasible", kept / -terms.sum())
    return None


def _far_slopes(costs: Costs, direction: Floats) -> Floats:
    """Each cost's slope far out in its direction; infinite where it cannot go on for ever."""
    low, high = costs.slope_range()
    return np.where(direction > 0, high, low)


def unboundedness(model: Model, natural: Floats, x: Floats) -> Certificate | None:
    n = model.columns
    if not 0 < (size := abs(x).max()) < np.inf:
        return None
    x = x / size * np.isfinite(_far_slopes(model.g, x))
    direction = np.concatenate([x, model.A.dot(x)])
    slopes = _far_slopes(model.costs, direction)
    terms = direction * np.where(np.isfinite(slopes), slopes, 0)
    if not terms.sum() < -CLEAR * abs(direction * model.costs.linear_weight).sum():  # a slope may be d less nearly d
        return None
    miss = np.where(np.isfinite(slopes), 0, direction)[n:]
    if model.cones is not None:
        curved = slice(model.cones.linear_rows, None)
        miss[curved] = (direction[n:] + onto_cones(model.cones, -direction[n:]))[curved]
    scaled_miss = float(norm(miss / natural[n:]))
    if model.P is not None:
        Px = model.P.dot(x)
        diagonal = model.P.diagonal()
        # Against P's own size: however slight its curvature, it ends the ray.
        scaled_miss += float(norm(Px * natural[:n]) / ((diagonal * natural[:n] ** 2).max() + 1e-300))
        miss = np.concatenate([miss, Px])
    if _convincing(terms, float(norm(x / natural[:n])), miss, scaled_miss):
        return Certificate("unbounded", x / -terms.sum())
    return None


def find_certificate(model: Model, natural: Floats, candidate: Point) -> Certificate | None:
    n = model.columns
    return infeasibility(model, natural, candidate.dual[n:]) or unboundedness(model, natural, candidate.t[:n])
