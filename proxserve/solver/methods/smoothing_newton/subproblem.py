"""Where a Newton step leads: the minimum of a quadratic model of the rows, plus the columns' own costs.

Coordinate descent finds which columns rest on a kink or a bound, and a linear solve then moves all the others at once.
Both only ever lower the model, so stopping early still gives a direction of descent.
"""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.jit import compiled
from proxserve.solver.backends.interface import Space
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.table import WIDTH, prox

SWEEPS = 4  # of coordinate descent in a round; they cost about as much as its linear solve
MOST_ROUNDS = 12
HALVINGS = 8  # of a move that the bounds spoil
ENOUGH = 0.02  # a round that adds under this share of the fall so far is the last


@compiled(_nrt=False)
def _sweep(table: Floats, unit: Floats, hessian: Floats, gradient: Floats, x: Floats) -> None:
    """`hessian` and `gradient` are for x / unit."""
    for _ in range(SWEEPS):
        for j in range(len(x)):
            step = unit[j] / hessian[j, j]
            new = prox(table, j * WIDTH, x[j] - step * gradient[j], step * unit[j])
            if new != x[j]:
                moved = (new - x[j]) / unit[j]
                row = hessian[j]
                for k in range(len(x)):
                    gradient[k] += moved * row[k]
                x[j] = new


def solve_subproblem(
    g: Costs, unit: Floats, hessian: Floats, pull: Floats, start: Floats, space: Space
) -> tuple[Floats, float]:
    """The new x, and how far the model falls. `pull` is the rows' gradient at `start`."""
    flat = g.packed
    x = start.copy()
    first = pull * unit
    gradient = first.copy()
    base = g.total(start)
    fall = 0.0

    def fall_to(there: Floats, slope: Floats) -> float:
        return base - g.total(there) - float((there - start) / unit @ (first + slope)) / 2

    place, left, right = g.kinks()
    kink = np.where(left < right, place, -np.inf)
    for _ in range(MOST_ROUNDS):
        _sweep(flat, unit, hessian, gradient, x)
        low = np.where(x >= kink, np.maximum(kink, g.lower), g.lower)
        high = np.where(x <= kink, np.minimum(kink, g.upper), g.upper)
        before = fall
        fall = fall_to(x, gradient)
        free = np.flatnonzero((low < x) & (x < high))
        if free.size:
            own, bend = g.derivatives(x)
            own += np.where(x > kink, right, left)
            system = hessian.take(free, axis=0).take(free, axis=1)
            system.flat[:: len(free) + 1] += (bend * unit * unit)[free]
            if (solved := space.solve(system, (gradient + own * unit)[free])) is None:
                raise np.linalg.LinAlgError("the Hessian is not positive definite in this precision")
            move = np.zeros(len(x))
            move[free] = -solved * unit[free]
            for _ in range(HALVINGS):
                there = np.clip(x + move, low, high)
                slope = gradient + hessian @ ((there - x) / unit)
                if (further := fall_to(there, slope)) > fall:
                    x = there
                    gradient = slope
                    fall = further
                    break
                move /= 2
        if fall - before <= ENOUGH * fall:
            break
    return x, fall
