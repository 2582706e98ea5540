"""From a warm start, which may lack some of its vectors, to a whole point of the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.functions.cone_projection import onto_cones
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.result import WarmStart

FIT_STEPS = 30  # of LSQR, each of which costs about two iterations of ADMM
LONG_STEP = 1e6  # of a prox: so long that it inverts the cost's slope


@dataclass(frozen=True)
class Start:
    """Where a method begins. With no point, it begins cold."""

    point: Point | None = None
    rho: float | None = None
    rows: Ints | None = None  # those that an earlier solve iterated on, and so the key of its factorization


def start_from(model: Model, warm: WarmStart | None) -> Start:
    """The point is None if `warm` has no vector of the model's form."""
    if warm is None:
        return Start()
    return Start(_graph_point(model, warm) if model.cones is None else _cone_point(model, warm), warm.rho, warm.rows)


def _least_squares(A: RowMatrix, target: Floats, transposed: bool = False) -> Floats:
    """About the v that brings A v, or A'v, nearest to `target`."""
    products: list[Callable[[Floats], Floats]] = [A.dot, A.transposed_dot]
    operator = LinearOperator(A.shape, *products, dtype=np.float64)
    return lsqr(operator.T if transposed else operator, target, atol=1e-10, btol=1e-10, iter_lim=FIT_STEPS)[0]


def _graph_point(model: Model, warm: WarmStart) -> Point | None:
    """A missing x is fitted to y, and a missing nu to mu. After that, as in POGS, either one estimates the other."""
    if warm.x is None and warm.y is not None:
        warm = replace(warm, x=_least_squares(model.A, warm.y))
    if warm.nu is None and warm.mu is not None:
        warm = replace(warm, nu=_least_squares(model.A, -warm.mu, transposed=True))
    if warm.x is None and warm.nu is None:
        return None
    m, n = model.A.shape
    point = Point(np.zeros(n + m), np.zeros(n + m))
    if warm.nu is not None:
        point.dual[n:] = warm.nu
    if warm.mu is not None:
        point.dual[:n] = warm.mu
    if warm.x is None:
        # Where the costs are strictly convex, nu fixes x and y; elsewhere they stay near 0.
        point.dual[:n] = -model.A.transposed_dot(warm.nu)
        step = np.where(model.costs.curved, LONG_STEP, 1 / LONG_STEP)
        point.t = model.costs.prox(step * point.dual, step)
        return point
    point.t[:n] = warm.x
    point.t[n:] = model.A.dot(point.t[:n]) if warm.y is None else warm.y
    if warm.y is None and warm.nu is not None and warm.nu.any():  # a y just off its kink would lose its nu
        step = np.full(m, np.linalg.norm(point.t[n:]) / np.linalg.norm(warm.nu) or 1.0)
        point.t[n:] = model.f.prox(point.t[n:] + step * warm.nu, step)
    return point  # the method moves nu into the subdifferential at y


def _cone_point(model: Model, warm: WarmStart) -> Point | None:
    """A missing x is fitted to s. A given s is used only if it still suits x, since b may have changed."""
    assert model.cones is not None
    m, n = model.A.shape
    linear = slice(model.cones.linear_rows)
    bounded = np.ones(m, bool)
    bounded[linear] = np.isfinite(model.f.upper[linear])
    if warm.x is None and warm.s is not None:
        rows = np.flatnonzero(bounded)
        warm = replace(warm, x=_least_squares(model.A.select(rows), (model.b - warm.s)[rows]))
    if warm.x is None and warm.y is None:
        return None
    x = np.zeros(n) if warm.x is None else warm.x
    Ax = model.A.dot(x)
    y = np.zeros(m) if warm.y is None else onto_cones(model.cones, warm.y, dual=True) * bounded
    s = onto_cones(model.cones, model.b - Ax)
    if warm.s is not None:
        earlier = onto_cones(model.cones, warm.s)
        miss, earlier_miss = (np.linalg.norm((model.b - Ax - slack)[bounded]) for slack in (s, earlier))
        if earlier_miss <= 10 * miss + 1e-300:
            s = earlier
    return Point(np.concatenate([x, np.where(bounded, model.b - s, Ax)]), np.concatenate([np.zeros(n), y]))
