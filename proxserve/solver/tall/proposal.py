"""Where a Newton step leads: the minimum of a quadratic model of the rows, plus the columns' own costs.

Coordinate descent finds which columns rest on a kink or a bound, and a linear solve then moves all the others at once.
Both only ever lower the model, so stopping early still gives a direction of descent.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from proxserve.solver.arrays import Floats
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.cpu.jit import REORDER, compiled
from proxserve.solver.kernels.separable import (
    KINK,
    LEFT,
    LINEAR,
    LOWER,
    RIGHT,
    UPPER,
    WIDTH,
    H,
    prox,
    smooth_derivatives,
    value,
)

SWEEPS, MOST_ROUNDS, HALVINGS = 4, 12, 8
ENOUGH = 0.02  # a round that adds under this share of the fall so far is the last


@compiled(_nrt=False)
def _sweep(table: Floats, unit: Floats, hessian: Floats, gradient: Floats, x: Floats) -> None:
    """`hessian` and `gradient` are for x / unit."""
    for _ in range(SWEEPS):
        for j in range(len(x)):
            step = unit[j] / hessian[j, j]
            new = prox(table, j * WIDTH, x[j] - step * gradient[j], step * unit[j])
            if new != x[j]:
                moved, row = (new - x[j]) / unit[j], hessian[j]
                for k in range(len(x)):
                    gradient[k] += moved * row[k]
                x[j] = new


@compiled(_nrt=False, fastmath=REORDER)
def column_cost(table: Floats, x: Floats) -> float:
    total = 0.0
    for j in range(len(x)):
        total += value(table, j * WIDTH, x[j])
    return total


def propose(table: Floats, unit: Floats, hessian: Floats, pull: Floats, start: Floats) -> tuple[Floats, float]:
    """The new x, and how far the model falls. `pull` is the rows' gradient at `start`."""
    flat, x, first = table.ravel(), start.copy(), pull * unit
    gradient, base, fall = first.copy(), column_cost(flat, start), 0.0

    def fall_to(there: Floats, slope: Floats) -> float:
        return base - column_cost(flat, there) - float((there - start) / unit @ (first + slope)) / 2

    left, right = (table[:, side] * (table[:, H] == LINEAR) for side in (LEFT, RIGHT))
    kink, (own, bend) = np.where(left < right, table[:, KINK], -np.inf), np.empty((2, len(x)))
    for _ in range(MOST_ROUNDS):
        _sweep(flat, unit, hessian, gradient, x)
        low = np.where(x >= kink, np.maximum(kink, table[:, LOWER]), table[:, LOWER])
        high = np.where(x <= kink, np.minimum(kink, table[:, UPPER]), table[:, UPPER])
        before, fall, free = fall, fall_to(x, gradient), np.flatnonzero((low < x) & (x < high))
        if free.size:
            CPU.launch(smooth_derivatives, len(x), flat, x, own, bend)
            own += np.where(x > kink, right, left)
            system = hessian.take(free, axis=0).take(free, axis=1)
            system.flat[:: len(free) + 1] += (bend * unit * unit)[free]
            _, solved, failure = dposv(system.T, (gradient + own * unit)[free], overwrite_a=True)
            if failure:
                raise np.linalg.LinAlgError("the Hessian is not positive definite in this precision")
            move = np.zeros(len(x))
            move[free] = -solved * unit[free]
            for _ in range(HALVINGS):
                there = np.clip(x + move, low, high)
                slope = gradient + hessian @ ((there - x) / unit)
                if (further := fall_to(there, slope)) > fall:
                    x, gradient, fall = there, slope, further
                    break
                move /= 2
        if fall - before <= ENOUGH * fall:
            break
    return x, fall
