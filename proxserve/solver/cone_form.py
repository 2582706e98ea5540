"""Cone form as a model: y = A x = b - s, and the cone form's dual y is the model's nu."""

import numpy as np

from proxserve.solver.cone_projection import onto_cones
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.kernels.separable import LOWER, UPPER, B, D
from proxserve.solver.model import Model, Point
from proxserve.solver.problem import ConeProblem
from proxserve.solver.result import WarmStart
from proxserve.solver.terms import FREE, NO_BOUND


def cone_model(A: HostMatrix, P: HostMatrix | None, problem: ConeProblem) -> Model:
    (m, n), cones, b = A.shape, problem.cones, problem.b
    table = np.tile(FREE, (n + m, 1))
    table[:n, D] = problem.c
    rows = table[n:]
    rows[:, B] = b
    rows[: cones.zero, LOWER] = b[: cones.zero]
    rows[: cones.linear_rows, UPPER] = b[: cones.linear_rows]
    unbounded = cones.zero + np.flatnonzero(b[cones.zero : cones.linear_rows] >= NO_BOUND)
    rows[unbounded] = FREE
    return Model(A, table, problem.offset, P, cones)


def starting_point(model: Model, warm: WarmStart | None) -> Point | None:
    """s is taken from x and not from the earlier solve, since b may have changed."""
    if warm is None or (warm.x is None and warm.y is None):
        return None
    assert model.cones is not None
    (m, n), bounded = model.A.shape, np.ones(model.A.shape[0], bool)
    linear = slice(model.cones.linear_rows)
    bounded[linear] = np.isfinite(model.table[n:][linear, UPPER])
    x = np.zeros(n) if warm.x is None else warm.x
    Ax = model.A.dot(x)
    y = np.zeros(m) if warm.y is None else onto_cones(model.cones, warm.y, dual=True) * bounded
    s = onto_cones(model.cones, model.b - Ax)
    if warm.s is not None:
        earlier = onto_cones(model.cones, warm.s)
        if (
            np.linalg.norm((model.b - Ax - earlier)[bounded])
            <= 10 * np.linalg.norm((model.b - Ax - s)[bounded]) + 1e-300
        ):
            s = earlier
    return Point(np.concatenate([x, np.where(bounded, model.b - s, Ax)]), np.concatenate([np.zeros(n), y]))
