"""Compiled loops over the table that tell a cost's shape: where it is flat, where it bends, and how large it is."""

import numpy as np

from proxserve.solver.arrays import Floats, Mask
from proxserve.solver.backends.cpu.jit import REORDER, compiled, helper
from proxserve.solver.backends.portable import kernel
from proxserve.solver.functions.scalar import BASES, CODES
from proxserve.solver.functions.table import (
    KINK,
    LEFT,
    LINEAR,
    LOWER,
    RIGHT,
    ROUNDING,
    UPPER,
    WIDTH,
    A,
    B,
    C,
    D,
    E,
    H,
    conjugate,
    inside,
    nearest_subgradient,
    value,
)

CONSTANT_SLOPE, KINKED, BOUNDED, CURVED = range(4)  # the middle two are piecewise linear
SQUARE = CODES["square"]
SQUARE_POS0 = CODES["square_pos0"]
SQUARE_NEG0 = CODES["square_neg0"]
_END_SLOPES = np.array([base.slopes for base in BASES], float)


@compiled(_nrt=False)
def classify(table: Floats, empty: Mask, kinds: np.ndarray) -> None:
    for i in range(len(kinds)):
        at = i * WIDTH
        low = table[at + LOWER]
        high = table[at + UPPER]
        if (
            empty[i]
            and low <= 0.0 <= high
            and np.isfinite(value(table, at, 0.0) + nearest_subgradient(table, at, 0.0, 0.0))
        ):
            kinds[i] = CONSTANT_SLOPE
        elif table[at + H] != LINEAR or table[at + E] > 0.0 or low == high:
            kinds[i] = CURVED
        elif low > -np.inf or high < np.inf:
            kinds[i] = BOUNDED
        else:
            kinds[i] = CONSTANT_SLOPE if table[at + LEFT] == table[at + RIGHT] else KINKED


@compiled(_nrt=False)
def linearize(table: Floats, kept: Mask, kinds: np.ndarray, y: Floats, slopes: Floats) -> float:
    """Each eliminated row's slope at its y. Returns the sum of their tangents' values at 0."""
    constant = 0.0
    for i in range(len(kinds)):
        at = i * WIDTH
        if kept[i]:
            slopes[i] = 0.0
        elif kinds[i] == CONSTANT_SLOPE:
            flat = table[at + H] == LINEAR and table[at + LEFT] == table[at + RIGHT]
            slopes[i] = table[at + LEFT] + table[at + D] if flat else nearest_subgradient(table, at, 0.0, 0.0)
            constant += value(table, at, 0.0)
        else:
            rise = table[at + LEFT] if y[i] < table[at + KINK] else table[at + RIGHT]
            slopes[i] = rise + table[at + D]
            constant -= rise * table[at + KINK]
    return constant


@compiled(_nrt=False)
def measure_room(table: Floats, t: Floats, rest: Floats, primal: Floats, dual: Floats) -> None:
    """`rest` is each dual less the gradient of its cost's smooth part. At least one of the two rooms is 0."""
    for i in range(len(t)):
        at = i * WIDTH
        low = 0.0
        high = 0.0
        room = np.inf
        if table[at + H] == LINEAR:
            low = table[at + LEFT] if t[i] <= table[at + KINK] else table[at + RIGHT]
            high = table[at + LEFT] if t[i] < table[at + KINK] else table[at + RIGHT]
            if table[at + LEFT] < table[at + RIGHT]:
                room = abs(t[i] - table[at + KINK])
        primal[i] = min(room, t[i] - table[at + LOWER], table[at + UPPER] - t[i])
        above = np.inf if t[i] >= table[at + UPPER] else high - rest[i]
        below = np.inf if t[i] <= table[at + LOWER] else rest[i] - low
        dual[i] = max(min(above, below), 0.0)


@compiled(_nrt=False)
def tabulate_kinks(table: Floats, kinks: Floats) -> None:
    """Fill the first four rows of `kinks`: each kink's place, the slopes to its left and right, and its height."""
    for i in range(kinks.shape[1]):
        at = i * WIDTH
        d = table[at + D]
        kinks[0, i] = table[at + KINK]
        kinks[1, i] = table[at + LEFT] + d
        kinks[2, i] = table[at + RIGHT] + d
        kinks[3, i] = d * table[at + KINK]


@compiled(_nrt=False, fastmath=REORDER)
def total(table: Floats, t: Floats) -> float:
    cost = 0.0
    for i in range(len(t)):
        cost += value(table, i * WIDTH, t[i])
    return cost


@helper(forceinline=True)
def _slope_range(table: Floats, at: int) -> tuple[float, float]:
    low = table[at + LEFT]
    high = table[at + RIGHT]
    if table[at + H] != LINEAR:
        one = table[at + C] * table[at + A] * _END_SLOPES[int(table[at + H]), 0]
        other = table[at + C] * table[at + A] * _END_SLOPES[int(table[at + H]), 1]
        low = min(one, other)
        high = max(one, other)
    quadratic = table[at + E] > 0.0
    return (
        -np.inf if quadratic or table[at + LOWER] > -np.inf else low + table[at + D],
        np.inf if quadratic or table[at + UPPER] < np.inf else high + table[at + D],
    )


@compiled(_nrt=False)
def slope_ranges(table: Floats, low: Floats, high: Floats) -> None:
    for i in range(len(low)):
        low[i], high[i] = _slope_range(table, i * WIDTH)


@compiled(_nrt=False)
def conjugate_total(table: Floats, dual: Floats, factor: float) -> tuple[float, float]:
    """The sum of the conjugates at `factor` times `dual`, infinite outside their domains, and of their sizes."""
    total = size = 0.0
    for i in range(len(dual)):
        low, high = _slope_range(table, i * WIDTH)
        wanted = factor * dual[i]
        inner = min(max(wanted, low), high)
        if abs(wanted - inner) > 4 * ROUNDING * (abs(inner) + abs(table[i * WIDTH + D])):
            return np.inf, np.inf
        part = conjugate(table, i * WIDTH, inner)
        total += part
        size += abs(part)
    return total, size


@compiled(_nrt=False)
def beyond_bounds(table: Floats, t: Floats, share: float, beyond: Mask) -> None:
    for i in range(len(t)):
        nearest = inside(table, i * WIDTH, t[i])
        beyond[i] = not abs(t[i] - nearest) <= share * (abs(t[i]) + abs(nearest))


@compiled(_nrt=False, fastmath=REORDER)
def total_and_size(table: Floats, t: Floats) -> tuple[float, float]:
    total = size = 0.0
    for i in range(len(t)):
        part = value(table, i * WIDTH, inside(table, i * WIDTH, t[i]))
        total += part
        size += abs(part)
    return total, size


@kernel
def measure_data(first: int, last: int, stride: int, table: Floats, unit: Floats, columns: int, out: Floats) -> None:
    """Sums the squares of where each cost is least on its own, and of its slopes: see `optimality.Sizes`."""
    places = slopes = costs = scaled_places = scaled_slopes = scaled_costs = 0.0
    for i in range(first, last, stride):
        at = i * WIDTH
        if table[at + H] == LINEAR:
            place = inside(table, at, 0.0) if table[at + LEFT] == table[at + RIGHT] else table[at + KINK]
            rise = max(abs(table[at + LEFT]), abs(table[at + RIGHT]))
            if place == 0.0:  # a one-sided bound that 0 satisfies still says how large things are
                far = min(abs(table[at + LOWER]), abs(table[at + UPPER]))
                place = far if far < 1e10 else 0.0
        else:
            square = table[at + H] == SQUARE or table[at + H] == SQUARE_POS0 or table[at + H] == SQUARE_NEG0
            place = max(abs(table[at + B]), 0.0 if square else 1.0) / abs(table[at + A])
            rise = table[at + C] * abs(table[at + A]) * (abs(table[at + B]) if square else 1.0)
        rise += abs(table[at + D])
        places += place * place
        slopes += rise * rise
        if i < columns:
            costs += table[at + D] * table[at + D]
            scaled_costs += table[at + D] * table[at + D] * unit[i] * unit[i]
        if unit[i] > 0.0:
            scaled_places += place * place / (unit[i] * unit[i])
            scaled_slopes += rise * rise * unit[i] * unit[i]
    at = first * 6
    out[at] = places
    out[at + 1] = slopes
    out[at + 2] = costs
    out[at + 3] = scaled_places
    out[at + 4] = scaled_slopes
    out[at + 5] = scaled_costs
