"""Rows with a kink, rounded off.

Within `smoothing` times its width of the kink, a row's slope runs straight from the left one to the right one; those
rows are the band. Any such slope nu is a subgradient at the kink, so (kink, nu) is an exact pair, and all that the
rounding costs is A x - y in the band.
"""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.cpu.jit import REORDER, compiled, helper
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.kernels import separable
from proxserve.solver.kernels.separable import WIDTH, D
from proxserve.solver.model import Model
from proxserve.solver.verdict import RowTotals

KINK, LEFT, RIGHT, SHARPNESS, HEIGHT = range(5)  # the rows of `costs`; a sharpness is the inverse of a width


@compiled(_nrt=False)
def _tabulate(table: Floats, natural: Floats, costs: Floats) -> None:
    for i in range(len(natural)):
        at = i * WIDTH
        kink, left, right = table[at + separable.KINK], table[at + separable.LEFT], table[at + separable.RIGHT]
        costs[KINK, i], costs[LEFT, i], costs[RIGHT, i] = kink, left + table[at + D], right + table[at + D]
        costs[SHARPNESS, i] = 1 / natural[i] if left < right else 0.0
        costs[HEIGHT, i] = table[at + D] * kink


@compiled(_nrt=False, fastmath=REORDER)
def _slopes(costs: Floats, smoothing: float, u: Floats, nu: Floats) -> None:
    kink, left, right, sharpness = costs[KINK], costs[LEFT], costs[RIGHT], costs[SHARPNESS]
    for i in range(len(u)):
        share = 0.5 + (u[i] - kink[i]) * sharpness[i] * (0.5 / smoothing)
        nu[i] = min(left[i] + (right[i] - left[i]) * max(share, 0.0), right[i])


@compiled(_nrt=False, fastmath=REORDER)
def _rise(costs: Floats, smoothing: float, u: Floats, change: Floats, length: float) -> float:
    kink, left, right, sharpness = costs[KINK], costs[LEFT], costs[RIGHT], costs[SHARPNESS]
    total = 0.0
    for i in range(len(u)):
        share = 0.5 + (u[i] + length * change[i] - kink[i]) * sharpness[i] * (0.5 / smoothing)
        total += change[i] * (right[i] - left[i]) * min(max(share, 0.0), 1.0)
    return total


@compiled(_nrt=False)
def _curvatures(costs: Floats, smoothing: float, u: Floats, expected: Floats, faint: float, out: Floats) -> None:
    for i in range(len(u)):
        left, right, sharpness = costs[LEFT, i], costs[RIGHT, i], costs[SHARPNESS, i]
        place, lag = (u[i] - costs[KINK, i]) * sharpness / smoothing, min(max(expected[i], left), right)
        rise = right - left if abs(place) <= 1.0 else 2.0 * (right - lag if place > 0.0 else lag - left) / abs(place)
        out[i] = rise * sharpness if rise > faint * (right - left) else 0.0


@helper(forceinline=True)
def _paired(costs: Floats, i: int, u: float, nu: float) -> tuple[float, float]:
    """The slope at u, and the nearest y at which nu is a subgradient."""
    slope = costs[LEFT, i] if u < costs[KINK, i] else costs[RIGHT, i]
    return slope, u if nu == slope else costs[KINK, i]


@compiled(_nrt=False)
def _pair(costs: Floats, u: Floats, nu: Floats, y: Floats) -> None:
    for i in range(len(u)):
        y[i] = _paired(costs, i, u[i], nu[i])[1]


@compiled(_nrt=False, fastmath=REORDER)
def _measure(costs: Floats, natural: Floats, u: Floats, nu: Floats) -> tuple[float, ...]:
    cost = bregman = miss = size = nu_size = scaled_miss = scaled_size = scaled_nu = 0.0
    for i in range(len(u)):
        slope, y = _paired(costs, i, u[i], nu[i])
        r, weight = u[i] - y, 1.0 / (natural[i] * natural[i])
        cost += costs[HEIGHT, i] + slope * (u[i] - costs[KINK, i])
        bregman += (slope - nu[i]) * r
        miss += r * r
        size += y * y
        nu_size += nu[i] * nu[i]
        scaled_miss += r * r * weight
        scaled_size += y * y * weight
        scaled_nu += nu[i] * nu[i] * natural[i] * natural[i]
    return cost, bregman, 0.0, 0.0, 0.0, miss, size, size, nu_size, scaled_miss, scaled_size, scaled_nu, 0.0, 0.0


class Kinks:
    """Some rows, with their `u` = A x and their slopes `nu`."""

    def __init__(self, A: HostMatrix, costs: Floats, natural: Floats, u: Floats, nu: Floats) -> None:
        self.A, self.costs, self.natural, self.u, self.nu = A, costs, natural, u, nu
        self.expected = nu

    @staticmethod
    def of(model: Model, natural: Floats, u: Floats, nu: Floats) -> "Kinks":
        costs = np.empty((5, len(u)))
        _tabulate(model.table[model.columns :].ravel(), natural, costs)
        return Kinks(model.A, costs, natural, u, nu)

    def select(self, rows: Ints) -> "Kinks":
        return Kinks(
            self.A.select(rows), self.costs.take(rows, axis=1), self.natural[rows], self.u[rows], self.nu[rows]
        )

    def survey(self, every: int) -> tuple[Floats, Floats]:
        """For a sample of the rows with a kink: how far it is, and how much it bends, both in scaled units."""
        kink, left, right, sharpness, _ = self.costs[:, ::every]
        kinked = left < right
        return (abs(self.u[::every] - kink) * sharpness)[kinked], ((right - left) * self.natural[::every])[kinked]

    def take_slopes(self, smoothing: float) -> Floats:
        """Set nu for u, and return the change in A'nu."""
        before, self.nu = self.nu, np.empty(len(self.nu))
        _slopes(self.costs, smoothing, self.u, self.nu)
        return self.A.transposed_dot_of_few(self.nu - before)

    def measure(self) -> RowTotals:
        return RowTotals(*_measure(self.costs, self.natural, self.u, self.nu))

    def pair(self, Ax: Floats, y: Floats) -> None:
        """Set y to A x, or to the kink where nu is no slope at A x."""
        _pair(self.costs, Ax, self.nu, y)

    def rise(self, smoothing: float, change: Floats, length: float) -> float:
        """The rounded costs' derivative along `change`, at this length of it, up to a constant."""
        return _rise(self.costs, smoothing, self.u, change, length)

    def curvatures(self, smoothing: float) -> Floats:
        curvatures = np.empty(len(self.u))
        _curvatures(self.costs, smoothing, self.u, self.expected, tuning.FAINT, curvatures)
        return curvatures

    def advance(self, smoothing: float, change: Floats, length: float) -> None:
        self.expected = self.nu + self.curvatures(smoothing) * change * (length / (2 * smoothing))
        self.u += length * change
