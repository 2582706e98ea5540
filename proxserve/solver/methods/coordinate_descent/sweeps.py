"""Passes over a working set, each of which minimizes along one coordinate after another."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.cpu.jit import REORDER, compiled
from proxserve.solver.methods.coordinate_descent.columns import Arrays, column_add, column_dot
from proxserve.solver.methods.coordinate_descent.penalty import CURVATURE, KINK, least_point

Quadratic = tuple[Floats, Floats, Floats, float, float]


@compiled(_nrt=False, fastmath=REORDER)
def sweep(
    arrays: Arrays,
    quadratic: Quadratic,
    gram: Floats,
    table: Floats,
    factor: float,
    columns: Ints,
    slots: Ints,
    history: Floats,
    state: Floats,
    tolerance: float,
) -> tuple[int, float, float]:
    """Each row of `history` after the first gets x after one more sweep. Only the first visits those on their kinks.

    With a `gram`, `state` is the gradient by slot. Otherwise it is the rows' gradient, and last the pivot's step.
    `quadratic` is the rows' weights, each slot's curvature and overlap with the pivot, 1 over the pivot's own
    curvature, and a factor on the weights.

    Returns the number of sweeps, and of the first one the largest error in a gradient, and twice the cost's fall.
    """
    weights, curvatures, overlaps, pivot_inverse, weight = quadratic
    first_worst = first_fall = 0.0
    for turn in range(1, len(history)):
        worst = fall = 0.0
        for k in range(len(slots)):
            j, slot = columns[k], slots[k]
            old = history[turn, k] = history[turn - 1, k]
            if turn > 1 and old == table[j, KINK]:
                continue
            slope = state[slot] if len(gram) else column_dot(arrays, slot, state) - overlaps[slot] * state[-1]
            new = least_point(table, j, factor, slope - curvatures[k] * old, curvatures[k])
            step = new - old
            if abs(step) <= 4e-16 * abs(old):
                continue
            history[turn, k] = new
            error = abs(step) * (curvatures[k] + factor * table[j, CURVATURE])
            worst = max(worst, error)
            fall += error * abs(step)
            if len(gram):
                for other in range(np.uint64(len(state))):
                    state[other] += step * gram[slot, other]
            else:
                column_add(arrays, slot, weight * step, weights, state)
                state[-1] += step * overlaps[slot] * pivot_inverse
        if turn == 1:
            first_worst, first_fall = worst, fall
        if worst <= tolerance:
            break
    return turn, first_worst, first_fall
