"""The elementwise part of an iteration, on scaled vectors that hold x and then y.

The state is w, with z = prox(w) and the duals rho (w - z). A user's coordinate is `unit` times the scaled one, so the
table stays in the user's units and only the step changes (POGS, section 4.1).
"""

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.kernels.portable import kernel, portable
from proxserve.solver.kernels.separable import WIDTH, prox


@portable
def scaled_prox(table: Floats, i: int, w: float, unit: float, step: float) -> float:
    return prox(table, i * WIDTH, unit * w, step * unit * unit) / unit


@kernel
def start(
    first: int,
    last: int,
    stride: int,
    table: Floats,
    unit: Floats,
    t: Floats,
    dual: Floats,
    step: float,
    w: Floats,
    z: Floats,
) -> None:
    """Begin from a point and its duals in the user's units."""
    for i in range(first, last, stride):
        w[i] = t[i] / unit[i] + step * dual[i] * unit[i]
        z[i] = scaled_prox(table, i, w[i], unit[i], step)


@kernel
def reflect(first: int, last: int, stride: int, w: Floats, z: Floats, reflected: Floats) -> None:
    for i in range(first, last, stride):
        reflected[i] = 2.0 * z[i] - w[i]


@kernel
def advance(
    first: int,
    last: int,
    stride: int,
    table: Floats,
    unit: Floats,
    w: Floats,
    z: Floats,
    anchor: Floats,
    projected: Floats,
    step: float,
    columns: int,
    x_gain: float,
    y_gain: float,
    pull: float,
    out: Floats,
) -> None:
    """Step along r = projected - z, lean toward the anchor, and take the next prox. Sums |r|^2."""
    squares = 0.0
    for i in range(first, last, stride):
        r = projected[i] - z[i]
        squares += r * r
        w[i] = pull * anchor[i] + (1.0 - pull) * (w[i] + (x_gain if i < columns else y_gain) * r)
        z[i] = scaled_prox(table, i, w[i], unit[i], step)
    out[first] = squares


@kernel
def restart(
    first: int, last: int, stride: int, w: Floats, z: Floats, anchor: Floats, anchor_z: Floats, ratio: float
) -> None:
    """Anchor here. `ratio` is the old rho over the new, which keeps z and the duals as they are."""
    for i in range(first, last, stride):
        w[i] = z[i] + ratio * (w[i] - z[i])
        anchor[i] = w[i]
        anchor_z[i] = z[i]


@kernel
def movement(
    first: int, last: int, stride: int, w: Floats, z: Floats, anchor: Floats, anchor_z: Floats, out: Floats
) -> None:
    """Sums the squared change since the anchor of the primals, and of the duals over rho."""
    primal = 0.0
    dual = 0.0
    for i in range(first, last, stride):
        moved = z[i] - anchor_z[i]
        turned = w[i] - anchor[i] - moved
        primal += moved * moved
        dual += turned * turned
    out[2 * first] = primal
    out[2 * first + 1] = dual


@kernel
def combine(first: int, last: int, stride: int, a: float, u: Floats, b: float, v: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = a * u[i] + b * v[i]


@kernel
def multiply(first: int, last: int, stride: int, u: Floats, v: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = u[i] * v[i]


@kernel
def divide(first: int, last: int, stride: int, u: Floats, v: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = u[i] / v[i]


@kernel
def fill(first: int, last: int, stride: int, constant: float, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = constant


@kernel
def combine_by_ratio(
    first: int, last: int, stride: int, u: Floats, sign: float, top: Floats, bottom: Floats, v: Floats, result: Floats
) -> None:
    """u + sign (top / bottom) v, for scalars that live on the device."""
    ratio = sign * top[0] / bottom[0] if bottom[0] > 0.0 else 0.0
    for i in range(first, last, stride):
        result[i] = u[i] + ratio * v[i]


@kernel
def narrow(first: int, last: int, stride: int, source: Floats, result: Reals) -> None:
    for i in range(first, last, stride):
        result[i] = source[i]


@kernel
def widen(first: int, last: int, stride: int, source: Reals, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = source[i]


@kernel
def gather(first: int, last: int, stride: int, source: Floats, index: Ints, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = source[index[i]]


@kernel
def substitute(
    first: int, last: int, stride: int, rows: Ints, starts: Ints, columns: Ints, entries: Floats, v: Floats
) -> None:
    """One level of a unit triangular solve: these rows depend only on rows of earlier levels."""
    for i in range(first, last, stride):
        total = v[rows[i]]
        for k in range(starts[rows[i]], starts[rows[i] + 1]):
            total -= entries[k] * v[columns[k]]
        v[rows[i]] = total
