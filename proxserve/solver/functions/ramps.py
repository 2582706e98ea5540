"""A prox without branches, which the CPU takes in vectors.

Most costs have a slope that is a clipped ramp: every piecewise-linear one, `square` and `huber`. Their parameters are
tabulated by columns and in scaled units.
"""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.jit import compiled, helper
from proxserve.solver.functions.scalar import BASES
from proxserve.solver.functions.table import KINK, LEFT, LINEAR, LOWER, RIGHT, UPPER, WIDTH, A, B, C, D, E, H

SOFTNESS = H  # in the table of ramps: the inverse of the curvature between the two slopes
_RAMP_SLOPES = np.array([base.slopes if base.ramp else (np.nan, np.nan) for base in BASES], float)


@compiled(_nrt=False)
def tabulate_ramps(table: Floats, unit: Floats, ramps: Floats) -> bool:
    """Fill `ramps`, of shape (WIDTH, coordinates). Returns whether some cost is not a ramp."""
    mend = False
    for i in range(len(unit)):
        at = i * WIDTH
        u = unit[i]
        kink = table[at + KINK]
        left = table[at + LEFT]
        right = table[at + RIGHT]
        softness = 0.0
        if table[at + H] != LINEAR:
            a = table[at + A]
            c = table[at + C]
            slopes = _RAMP_SLOPES[int(table[at + H])]
            one = c * a * slopes[0]
            other = c * a * slopes[1]
            kink = table[at + B] / a
            left = min(one, other)
            right = max(one, other)
            softness = 1 / (c * a * a * u * u)
            mend |= np.isnan(one)
        ramps[KINK, i] = kink / u
        ramps[LEFT, i] = left * u
        ramps[RIGHT, i] = right * u
        ramps[SOFTNESS, i] = softness
        ramps[D, i] = table[at + D] * u
        ramps[E, i] = table[at + E] * u * u
        ramps[LOWER, i] = table[at + LOWER] / u
        ramps[UPPER, i] = table[at + UPPER] / u
    return mend


@helper(fastmath=False)
def ramp_prox(ramps: Floats, first: int, last: int, step: float, w: Floats, z: Floats) -> None:
    kink = ramps[KINK, first:last]
    left = ramps[LEFT, first:last]
    right = ramps[RIGHT, first:last]
    d = ramps[D, first:last]
    e = ramps[E, first:last]
    softness = ramps[SOFTNESS, first:last]
    lower = ramps[LOWER, first:last]
    upper = ramps[UPPER, first:last]
    for k in range(len(w)):
        shrink = 1.0 / (1.0 + e[k] * step)
        v = (w[k] - d[k] * step) * shrink
        short = step * shrink
        t = kink[k] + (v - kink[k]) * (softness[k] / (softness[k] + short))
        z[k] = min(max(min(max(t, v - short * right[k]), v - short * left[k]), lower[k]), upper[k])
