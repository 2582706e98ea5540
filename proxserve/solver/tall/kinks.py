"""Rows with a kink, rounded off.

Within `smoothing` of its kink, in scaled units, a row's slope runs straight from the left one to the right one; those
rows are the band. Any such slope nu is a subgradient at the kink, so (kink, nu) is an exact pair, and all that the
rounding costs is A x - y in the band.

A row just outside the band has no curvature, so plain Newton steps would throw it across and back. As in the
primal-dual method of Chan, Golub and Mulet, it keeps some while the slope that the last step `expected` of it lies
between the two.
"""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.cpu.jit import REORDER, compiled, helper
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.kernels import separable
from proxserve.solver.kernels.separable import WIDTH, D
from proxserve.solver.model import Model, Point
from proxserve.solver.verdict import RowTotals

KINK, LEFT, RIGHT, HEIGHT, SCALE = range(5)  # the rows of `costs`; SCALE turns a length of y into scaled units


@compiled(_nrt=False)
def _tabulate(table: Floats, natural: Floats, y: Floats, dual: Floats, costs: Floats, nu: Floats) -> None:
    for i in range(len(natural)):
        at = i * WIDTH
        kink, d = table[at + separable.KINK], table[at + D]
        left, right = table[at + separable.LEFT] + d, table[at + separable.RIGHT] + d
        costs[KINK, i], costs[LEFT, i], costs[RIGHT, i] = kink, left, right
        costs[HEIGHT, i], costs[SCALE, i] = d * kink, 1 / natural[i]
        nu[i] = min(max(dual[i], right if y[i] > kink else left), left if y[i] < kink else right)


@helper(forceinline=True)
def _share(costs: Floats, i: int, u: float, smoothing: float) -> float:
    """From 0 to 1 across the band."""
    return 0.5 + (u - costs[KINK, i]) * costs[SCALE, i] * (0.5 / smoothing)


@compiled(_nrt=False)
def _slopes(costs: Floats, smoothing: float, u: Floats, nu: Floats, change: Floats) -> None:
    for i in range(len(u)):
        left, right, share = costs[LEFT, i], costs[RIGHT, i], _share(costs, i, u[i], smoothing)
        slope = right if share >= 1.0 else min(left + (right - left) * max(share, 0.0), right)
        change[i], nu[i] = slope - nu[i], slope


@compiled(_nrt=False, fastmath=REORDER)
def _rise(costs: Floats, smoothing: float, u: Floats, change: Floats, length: float) -> float:
    total = 0.0
    for i in range(len(u)):
        share = _share(costs, i, u[i] + length * change[i], smoothing)
        total += change[i] * (costs[RIGHT, i] - costs[LEFT, i]) * min(max(share, 0.0), 1.0)
    return total


@compiled(_nrt=False)
def _curvatures(costs: Floats, smoothing: float, u: Floats, expected: Floats, faint: float, out: Floats) -> None:
    for i in range(len(u)):
        left, right = costs[LEFT, i], costs[RIGHT, i]
        past, lag = _share(costs, i, u[i], smoothing) - 0.5, min(max(expected[i], left), right)
        rise = right - left if abs(past) <= 0.5 else (right - lag if past > 0.0 else lag - left) / abs(past)
        out[i] = rise * costs[SCALE, i] if rise > faint * (right - left) else 0.0


@helper(forceinline=True)
def _room(costs: Floats, i: int, u: float, before: float) -> float:
    """A row that has just moved far may do so again."""
    room = (abs(u - costs[KINK, i]) - abs(u - before)) * costs[SCALE, i]
    return room if costs[LEFT, i] < costs[RIGHT, i] else np.inf


@compiled(_nrt=False)
def _rooms(costs: Floats, u: Floats, before: Floats, every: int, rooms: Floats) -> None:
    for k in range(len(rooms)):
        rooms[k] = _room(costs, k * every, u[k * every], before[k * every])


@compiled(_nrt=False)
def _within(costs: Floats, u: Floats, before: Floats, radius: float, near: np.ndarray) -> None:
    for i in range(len(u)):
        near[i] = _room(costs, i, u[i], before[i]) < radius


@helper(forceinline=True)
def _paired(costs: Floats, i: int, u: float, nu: float) -> tuple[float, float]:
    """The slope at u, and the nearest y at which nu is a subgradient."""
    kink, left, right = costs[KINK, i], costs[LEFT, i], costs[RIGHT, i]
    slope = left if u < kink else right
    return slope, u if nu == slope else kink


@compiled(_nrt=False)
def _pair(costs: Floats, u: Floats, nu: Floats, y: Floats) -> None:
    for i in range(len(u)):
        y[i] = _paired(costs, i, u[i], nu[i])[1]


@compiled(_nrt=False, fastmath=REORDER)
def _measure(costs: Floats, u: Floats, nu: Floats) -> tuple[float, ...]:
    cost = bregman = miss = size = nu_size = scaled_miss = scaled_size = scaled_nu = 0.0
    for i in range(len(u)):
        slope, y = _paired(costs, i, u[i], nu[i])
        r, weight = u[i] - y, costs[SCALE, i] * costs[SCALE, i]
        cost += costs[HEIGHT, i] + slope * (u[i] - costs[KINK, i])
        bregman += (slope - nu[i]) * r
        miss += r * r
        size += y * y
        nu_size += nu[i] * nu[i]
        scaled_miss += r * r * weight
        scaled_size += y * y * weight
        scaled_nu += nu[i] * nu[i] / weight
    return cost, bregman, 0.0, 0.0, 0.0, miss, size, size, nu_size, scaled_miss, scaled_size, scaled_nu, 0.0, 0.0


class Kinks:
    """Some rows, with their `u` = A x and their slopes `nu`. `places` is where they stand among all the rows."""

    def __init__(self, A: HostMatrix, costs: Floats, u: Floats, nu: Floats, places: Ints | slice) -> None:
        self.A, self.costs, self.u, self.nu, self.places = A, costs, u, nu, places
        self._expected = nu.copy()

    @staticmethod
    def of(model: Model, natural: Floats, start: Point) -> "Kinks":
        m, n = model.A.shape
        costs, nu = np.empty((5, m)), np.empty(m)
        _tabulate(model.table[n:].ravel(), natural[n:], start.t[n:], start.dual[n:], costs, nu)
        return Kinks(model.A, costs, start.t[n:], nu, slice(None))

    def select(self, rows: Ints) -> "Kinks":
        return Kinks(self.A.select(rows), self.costs.take(rows, axis=1), self.u[rows], self.nu[rows], rows)

    def survey(self, every: int) -> tuple[Floats, Floats]:
        """For a sample of the rows with a kink: how far it is, and how much it bends, both in scaled units."""
        kink, left, right, _, scale = self.costs[:, ::every]
        return (abs(self.u[::every] - kink) * scale)[left < right], ((right - left) / scale)[left < right]

    def nearest(self, count: float, least_radius: float, before: Floats) -> np.ndarray:
        """A mask of about `count` rows, by how near their kinks are; `before` is an earlier u."""
        every = max(int(count) // 2000, 1)
        rooms, near = np.empty(len(self.u) // every), np.empty(len(self.u), bool)
        _rooms(self.costs, self.u, before, every, rooms)
        place = min(int(count) // every, len(rooms) - 1)
        _within(self.costs, self.u, before, max(np.partition(rooms, place)[place], least_radius), near)
        return near

    def take_slopes(self, smoothing: float) -> Floats:
        """Set nu for u, and return the change in A'nu."""
        _slopes(self.costs, smoothing, self.u, self.nu, change := np.empty(len(self.nu)))
        return self.A.transposed_dot_of_few(change)

    def measure(self) -> RowTotals:
        return RowTotals(*_measure(self.costs, self.u, self.nu))

    def pair(self, Ax: Floats, y: Floats) -> None:
        """Set y to A x, or to the kink where nu is no slope at A x."""
        _pair(self.costs, Ax, self.nu, y)

    def rise(self, smoothing: float, change: Floats, length: float) -> float:
        """The rounded costs' derivative along `change`, at this length of it, up to a constant."""
        return _rise(self.costs, smoothing, self.u, change, length)

    def curvatures(self, smoothing: float) -> Floats:
        """Times twice the smoothing, so that a row's stays the same while it is in the band."""
        _curvatures(self.costs, smoothing, self.u, self._expected, tuning.FAINT, out := np.empty(len(self.u)))
        return out

    def advance(self, smoothing: float, change: Floats, length: float) -> None:
        self._expected = self.nu + self.curvatures(smoothing) * change * (length / (2 * smoothing))
        self.u = self.u + length * change
