"""The sums behind the stopping rule, in the user's units. `optimality.py` derives the rule.

`natural` is each coordinate's unit under equilibration, so that a badly scaled row or column cannot hide.
"""

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.portable import kernel
from proxserve.solver.functions.table import WIDTH, cone_apex, inside, linear_weight, nearest_subgradient, prox, value

ROW_SUMS = 14
ROW_MAXIMA = 2
COLUMN_SUMS = 9
COLUMN_MAXIMA = 2


@kernel
def measure_rows(
    first: int,
    last: int,
    stride: int,
    table: Floats,
    natural: Floats,
    y: Floats,
    nu: Floats,
    Ax: Floats,
    conic: int,
    out: Floats,
) -> None:
    cost = bregman = signed = unsigned = off = 0.0
    miss = y_size = Ax_size = nu_size = 0.0
    scaled_miss = scaled_size = scaled_nu = worst = largest = 0.0
    for i in range(first, last, stride):
        at = i * WIDTH
        if conic == 0:
            feasible = inside(table, at, Ax[i])
            here = value(table, at, feasible)
            cost += here
            if feasible != y[i]:
                bregman += here - value(table, at, y[i]) - nu[i] * (feasible - y[i])
            nearest = nearest_subgradient(table, at, y[i], nu[i])
            off += (nearest - nu[i]) * (nearest - nu[i])
        else:
            feasible = y[i]
            bregman += nu[i] * (cone_apex(table, at) - y[i])
        signed += nu[i] * (Ax[i] - feasible)
        unsigned += abs(nu[i] * (Ax[i] - feasible))
        r = Ax[i] - y[i]
        miss += r * r
        y_size += y[i] * y[i]
        Ax_size += Ax[i] * Ax[i]
        nu_size += nu[i] * nu[i]
        if natural[i] > 0.0:
            weight = 1.0 / (natural[i] * natural[i])
            scaled_miss += r * r * weight
            scaled_size += y[i] * y[i] * weight
            scaled_nu += nu[i] * nu[i] * natural[i] * natural[i]
        worst = max(worst, abs(r))
        largest = max(largest, abs(Ax[i]))
    at = first * ROW_SUMS
    out[at] = cost
    out[at + 1] = bregman
    out[at + 2] = signed
    out[at + 3] = unsigned
    out[at + 4] = off
    out[at + 5] = miss
    out[at + 6] = y_size
    out[at + 7] = Ax_size
    out[at + 8] = nu_size
    out[at + 9] = scaled_miss
    out[at + 10] = scaled_size
    out[at + 11] = scaled_nu
    out[at + 12] = worst
    out[at + 13] = largest


@kernel
def measure_columns(
    first: int,
    last: int,
    stride: int,
    table: Floats,
    natural: Floats,
    x: Floats,
    mu: Floats,
    Atnu: Floats,
    Px: Floats,
    out: Floats,
) -> None:
    """Also sets mu to the subgradient at x that is nearest -(A'nu + P x)."""
    cost = miss = size = scaled_miss = scaled_size = scaled_x = signed = worst = largest = 0.0
    for i in range(first, last, stride):
        at = i * WIDTH
        pull = Atnu[i] + Px[i]
        mu[i] = nearest_subgradient(table, at, x[i], -pull)
        r = pull + mu[i]
        term = max(max(abs(mu[i]), abs(Atnu[i])), abs(Px[i]))
        weight = natural[i] * natural[i]
        cost += value(table, at, x[i]) + 0.5 * x[i] * Px[i]
        miss += r * r
        size += term * term
        scaled_miss += r * r * weight
        scaled_size += term * term * weight
        scaled_x += x[i] * x[i] / weight
        signed += r * x[i]
        worst = max(worst, abs(r))
        largest = max(largest, term)
    at = first * COLUMN_SUMS
    out[at] = cost
    out[at + 1] = miss
    out[at + 2] = size
    out[at + 3] = scaled_miss
    out[at + 4] = scaled_size
    out[at + 5] = scaled_x
    out[at + 6] = signed
    out[at + 7] = worst
    out[at + 8] = largest


@kernel
def local_gap(
    first: int,
    last: int,
    stride: int,
    table: Floats,
    natural: Floats,
    x: Floats,
    Atnu: Floats,
    Px: Floats,
    typical: float,
    reach: float,
    out: Floats,
) -> None:
    """How far g(t) + (A'nu + P x)'t can fall when each t moves from x by `reach` times its size."""
    fall = 0.0
    for i in range(first, last, stride):
        at = i * WIDTH
        pull = Atnu[i] + Px[i]
        r = abs(pull + nearest_subgradient(table, at, x[i], -pull))
        radius = reach * max(abs(x[i]), typical * natural[i])
        # If nothing holds a coordinate back, and its slope is more than rounding, its size says nothing of its end.
        if pull == 0.0 and r > 1e-8 * abs(linear_weight(table, at)):
            radius = 1e9 * max(radius, 1.0)
        if r > 0.0 and radius > 0.0:
            step = 4.0 * radius / r
            t = min(max(prox(table, at, x[i] - step * pull, step), x[i] - radius), x[i] + radius)
            fall += min(max(value(table, at, x[i]) - value(table, at, t) + pull * (x[i] - t), 0.0), r * radius)
    out[first] = fall
