"""Euclidean projections onto cones, in place, one cone per item."""

import math

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.portable import kernel, portable

STEEPEST = 60.0  # exp(-60) is under rounding, so steeper rays of the exponential cone are its flat faces


@kernel
def project_soc(first: int, last: int, stride: int, starts: Ints, s: Floats) -> None:
    for k in range(first, last, stride):
        top = starts[k]
        squares = 0.0
        for i in range(top + 1, starts[k + 1]):
            squares += s[i] * s[i]
        length = math.sqrt(squares)
        if length > s[top]:
            s[top] = max(0.5 * (length + s[top]), 0.0)
            shrink = s[top] / length if length > 0.0 else 0.0
            for i in range(top + 1, starts[k + 1]):
                s[i] *= shrink


@portable
def exp_ray(x: float, y: float, z: float) -> float:
    """The p for which (x, y, z) = a (p, 1, e^p) + b (1, 1 - p, -e^-p) with a, b >= 0: Moreau's decomposition.

    The first two equations give a and b; the third rises with p wherever both are positive.
    """
    low = -STEEPEST
    high = STEEPEST
    if x > 0.0:
        low = max(low, 1.0 - y / x)
    elif x < 0.0:
        high = min(high, 1.0 - y / x)
    if y > 0.0:
        high = min(high, x / y)
    elif y < 0.0:
        low = max(low, x / y)
    if high <= -STEEPEST or low >= STEEPEST:
        return -STEEPEST if high <= -STEEPEST else STEEPEST
    p = 0.5 * (low + high)
    stride = high - low
    for _ in range(100):
        grown = math.exp(p)
        a = (p - 1.0) * x + y
        b = x - p * y
        excess = a * grown - b / grown - z * (p * p - p + 1.0)
        if excess > 0.0:
            high = p
        else:
            low = p
        change = excess / ((a + x) * grown + (b + y) / grown - z * (2.0 * p - 1.0))
        if not (low <= p - change <= high and abs(change) <= 0.5 * stride):
            change = p - 0.5 * (low + high)
        p -= change
        stride = abs(change)
        if stride <= 1e-15 * (1.0 + abs(p)):
            break
    return p


@portable
def onto_exp(s: Floats, at: int) -> None:
    """The closure of y exp(x / y) <= z, y > 0."""
    size = max(max(abs(s[at]), abs(s[at + 1])), max(abs(s[at + 2]), 1e-300))
    x = s[at] / size
    y = s[at + 1] / size
    z = s[at + 2] / size
    if y > 0.0 and z > 0.0 and x <= y * (math.log(z) - math.log(y)):
        return
    if x > 0.0 and z < 0.0 and y <= x * (1.0 + math.log(-z) - math.log(x)):
        x = y = z = 0.0
    elif x <= 0.0 and y <= 0.0:
        y = 0.0
        z = max(z, 0.0)
    else:
        p = exp_ray(x, y, z)
        if p <= -STEEPEST and x < 0.0:
            z = max(z, y * math.exp(x / y))
        elif p > 0.0:
            z = max(z + max(x - p * y, 0.0) / (p * p - p + 1.0) * math.exp(-p), 0.0)
            y = z * math.exp(-p)
            x = p * y
        else:
            y = max((p - 1.0) * x + y, 0.0) / (p * p - p + 1.0)
            x = p * y
            z = y * math.exp(p)
    s[at] = x * size
    s[at + 1] = y * size
    s[at + 2] = z * size


@portable
def power_side(start: float, push: float) -> float:
    """The positive root of t (t - start) = push."""
    larger = 0.5 * abs(start) + math.sqrt(0.25 * start * start + push)
    return larger if start >= 0.0 else push / larger


@portable
def onto_power(s: Floats, at: int, alpha: float) -> None:
    """x^alpha y^(1 - alpha) >= |z|, by bisection on the logit of the share of |z| that is kept."""
    size = max(max(abs(s[at]), abs(s[at + 1])), max(abs(s[at + 2]), 1e-300))
    x = s[at] / size
    y = s[at + 1] / size
    z = abs(s[at + 2]) / size
    beta = 1.0 - alpha
    if x >= 0.0 and y >= 0.0 and math.pow(x, alpha) * math.pow(y, beta) >= z:
        return
    kept = push = 0.0
    if not (x <= 0.0 and y <= 0.0 and math.pow(-x / alpha, alpha) * math.pow(-y / beta, beta) >= z):
        low = -700.0
        high = 700.0
        for _ in range(60):
            middle = 0.5 * (low + high)
            kept = z / (1.0 + math.exp(-middle))
            push = kept * z / (1.0 + math.exp(middle))
            if math.pow(power_side(x, alpha * push), alpha) * math.pow(power_side(y, beta * push), beta) > kept:
                low = middle
            else:
                high = middle
    s[at] = size * power_side(x, alpha * push)
    s[at + 1] = size * power_side(y, beta * push)
    s[at + 2] = math.copysign(size * kept, s[at + 2])


@kernel
def project_triples(first: int, last: int, stride: int, exponents: Floats, s: Floats) -> None:
    """Exponent 2 is the exponential cone, one in (0, 1) a power cone, and a negative one the dual of either."""
    for k in range(first, last, stride):
        at = 3 * k
        dual = exponents[k] < 0.0
        x = s[at]
        y = s[at + 1]
        z = s[at + 2]
        if dual:
            s[at] = -x
            s[at + 1] = -y
            s[at + 2] = -z
        if abs(exponents[k]) == 2.0:
            onto_exp(s, at)
        else:
            onto_power(s, at, abs(exponents[k]))
        if dual:
            s[at] += x
            s[at + 1] += y
            s[at + 2] += z


@kernel
def unpack_symmetric(
    first: int, last: int, stride: int, s: Floats, index: Ints, weight: Floats, size: int, matrices: Floats
) -> None:
    for i in range(first, last, stride):
        matrices[i] = s[index[i]] / weight[i % size]


@kernel
def rebuild_positive(
    first: int,
    last: int,
    stride: int,
    values: Floats,
    vectors: Floats,
    side: int,
    index: Ints,
    weight: Floats,
    s: Floats,
) -> None:
    """Write back the positive part of each eigendecomposition, one lower-triangle entry per item."""
    for i in range(first, last, stride):
        cone = i // (side * side)
        row = i // side % side
        column = i % side
        if row >= column:
            total = 0.0
            left = (cone * side + row) * side
            right = (cone * side + column) * side
            for k in range(side - 1, -1, -1):
                if values[cone * side + k] <= 0.0:
                    break
                total += values[cone * side + k] * vectors[left + k] * vectors[right + k]
            s[index[i]] = total * weight[row * side + column]
