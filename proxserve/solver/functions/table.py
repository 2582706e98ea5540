"""One coordinate's cost, c h(a t - b) + d t + e t^2 / 2 on [lower, upper], read from a flat table.

`at` is where the coordinate's WIDTH entries begin. A smooth h has its code in column H. A piecewise-linear one has
LINEAR there, its kink's place in column B, and the slopes to its left and right in columns A and C.
"""

import math

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.portable import inlined, kernel, portable
from proxserve.solver.functions.scalar import INF, base_conjugate, base_curvature, base_prox, base_slope, base_value

H, A, B, C, D, E, LOWER, UPPER = range(8)
LEFT = A
KINK = B
RIGHT = C
WIDTH = 8
LINEAR = 0
ROUNDING = 1e-15


@inlined
def is_smooth(table: Floats, at: int) -> int:
    return table[at + H] != LINEAR


@inlined
def linear_weight(table: Floats, at: int) -> float:
    return table[at + D]


@inlined
def cone_apex(table: Floats, at: int) -> float:
    """In cone form, a row's b."""
    return table[at + B]


@inlined
def inside(table: Floats, at: int, t: float) -> float:
    return min(max(t, table[at + LOWER]), table[at + UPPER])


@portable
def smooth_prox(table: Floats, at: int, v: float, step: float) -> float:
    code = int(table[at + H])
    a = table[at + A]
    b = table[at + B]
    inner_step = min(max(table[at + C] * step * a * a, 1e-300), 1e300)
    u = base_prox(code, a * v - b, inner_step)
    if abs(b) > 1e3 * abs(u + b) and inner_step * base_curvature(code, u) < 1.0:
        return v - step * table[at + C] * a * base_slope(code, u)  # u + b has cancelled
    return (u + b) / a


@inlined
def prox_of_h(table: Floats, at: int, v: float, step: float) -> float:
    """The prox of c h(a t - b) alone."""
    if table[at + H] == LINEAR:
        return min(max(table[at + KINK], v - step * table[at + RIGHT]), v - step * table[at + LEFT])
    return smooth_prox(table, at, v, step)


@inlined
def prox(table: Floats, at: int, v: float, step: float) -> float:
    """Minimize the cost plus (t - v)^2 / (2 step). In one dimension, clipping afterwards is exact."""
    v -= table[at + D] * step
    if table[at + E] > 0.0:
        shrink = 1.0 / (1.0 + table[at + E] * step)
        v *= shrink
        step *= shrink
    return inside(table, at, prox_of_h(table, at, v, step))


@portable
def smooth_value(table: Floats, at: int, t: float) -> float:
    return table[at + C] * base_value(int(table[at + H]), table[at + A] * t - table[at + B])


@portable
def smooth_slope(table: Floats, at: int, t: float) -> float:
    return table[at + C] * table[at + A] * base_slope(int(table[at + H]), table[at + A] * t - table[at + B])


@inlined
def value(table: Floats, at: int, t: float) -> float:
    """The cost at a t within the bounds."""
    if table[at + H] == LINEAR:
        past = t - table[at + KINK]
        cost = max(table[at + LEFT] * past, table[at + RIGHT] * past)
    else:
        cost = smooth_value(table, at, t)
    return cost + (table[at + D] + 0.5 * table[at + E] * t) * t


@inlined
def slope(table: Floats, at: int, t: float) -> float:
    """The cost's derivative where it has one, and infinite beyond the bounds."""
    if t < table[at + LOWER]:
        return -INF
    if t > table[at + UPPER]:
        return INF
    if table[at + H] == LINEAR:
        rise = table[at + LEFT] if t < table[at + KINK] else table[at + RIGHT]
    else:
        rise = smooth_slope(table, at, t)
    return rise + table[at + D] + table[at + E] * t


@inlined
def nearest_subgradient(table: Floats, at: int, t: float, dual: float) -> float:
    """`dual` clipped to the subdifferential at t, with t free to move by its own rounding."""
    centre = table[at + KINK] if table[at + H] == LINEAR else table[at + B] / table[at + A]
    slack = ROUNDING * (abs(t) + abs(centre)) + 1e-300
    return min(max(dual, slope(table, at, t - slack)), slope(table, at, t + slack))


@portable
def conjugate(table: Floats, at: int, dual: float) -> float:
    """The supremum over t of dual t - cost(t), for a `dual` within the cost's range of slopes."""
    low = table[at + LOWER]
    high = table[at + UPPER]
    rest = dual - table[at + D]
    if table[at + E] > 0.0:
        t = prox_of_h(table, at, rest / table[at + E], 1.0 / table[at + E])
    elif table[at + H] == LINEAR:
        t = table[at + KINK]
        if rest > table[at + RIGHT] and high < INF:
            t = high
        elif rest < table[at + LEFT] and low > -INF:
            t = low
    elif high < INF and rest >= smooth_slope(table, at, high):
        t = high
    elif low > -INF and rest <= smooth_slope(table, at, low):
        t = low
    else:
        a = table[at + A]
        return table[at + C] * base_conjugate(int(table[at + H]), rest / (table[at + C] * a)) + rest * table[at + B] / a
    t = inside(table, at, t)
    return dual * t - value(table, at, t)


@kernel
def values(first: int, last: int, stride: int, table: Floats, t: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = value(table, i * WIDTH, inside(table, i * WIDTH, t[i]))


@kernel
def conjugates(first: int, last: int, stride: int, table: Floats, dual: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = conjugate(table, i * WIDTH, dual[i])


@kernel
def prox_all(first: int, last: int, stride: int, table: Floats, v: Floats, step: Floats, t: Floats) -> None:
    for i in range(first, last, stride):
        t[i] = prox(table, i * WIDTH, v[i], step[i])


@kernel
def settle(first: int, last: int, stride: int, table: Floats, t: Floats, dual: Floats) -> None:
    """Move t within its bounds, and `dual` into the subdifferential there."""
    for i in range(first, last, stride):
        t[i] = inside(table, i * WIDTH, t[i])
        nearest = nearest_subgradient(table, i * WIDTH, t[i], dual[i])
        if math.isfinite(nearest):
            dual[i] = nearest


@kernel
def smooth_derivatives(
    first: int, last: int, stride: int, table: Floats, t: Floats, gradient: Floats, curvature: Floats
) -> None:
    """The first two derivatives of each cost, leaving out its kink and bounds."""
    for i in range(first, last, stride):
        at = i * WIDTH
        gradient[i] = table[at + D] + table[at + E] * t[i]
        curvature[i] = table[at + E]
        if table[at + H] != LINEAR:
            a = table[at + A]
            gradient[i] += smooth_slope(table, at, t[i])
            curvature[i] += table[at + C] * a * a * base_curvature(int(table[at + H]), a * t[i] - table[at + B])
