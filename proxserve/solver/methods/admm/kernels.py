"""The elementwise part of an iteration, on scaled vectors that hold x and then y.

The state is w, with z = prox(w) and the duals rho (w - z). A user's coordinate is `unit` times the scaled one, so the
table stays in the user's units and only the step changes (POGS, section 4.1).
"""

import math

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.portable import inlined, kernel
from proxserve.solver.functions.table import WIDTH, inside, nearest_subgradient, prox


@inlined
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
def unscale(
    first: int,
    last: int,
    stride: int,
    table: Floats,
    unit: Floats,
    w: Floats,
    z: Floats,
    rho: float,
    conic: int,
    t: Floats,
    dual: Floats,
) -> None:
    """The iterate in the user's units. The prox is taken again, so that t lands exactly on its kink or bound."""
    for i in range(first, last, stride):
        dual[i] = rho * (w[i] - z[i]) / unit[i]
        t[i] = inside(table, i * WIDTH, unit[i] * z[i])
        if conic == 0:
            t[i] = prox(table, i * WIDTH, unit[i] * w[i], unit[i] * unit[i] / rho)
            nearest = nearest_subgradient(table, i * WIDTH, t[i], dual[i])
            if math.isfinite(nearest):
                dual[i] = nearest
