"""Rows with a kink, rounded off.

Within `smoothing` of its kink, in scaled units, a row's slope runs straight from the left one to the right one; those
rows are the band. Any such slope nu is a subgradient at the kink, so (kink, nu) is an exact pair, and all that the
rounding costs is A x - y in the band.

A row just outside the band has no curvature, so plain Newton steps would throw it across and back. As in the
primal-dual method of Chan, Golub and Mulet, it keeps some while the slope that the last step `expected` of it lies
between the two.
"""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.cpu.jit import REORDER, compiled, helper
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.termination.optimality import RowTotals

KINK, LEFT, RIGHT, HEIGHT, SCALE = range(5)  # the rows of `costs`; SCALE turns a length of y into scaled units
FAINT = 0.03  # of the band's curvature; a row with less is left out of the Hessian


@compiled(_nrt=False)
def _first_slopes(costs: Floats, y: Floats, dual: Floats, nu: Floats) -> None:
    """`dual`, moved into the subdifferential at y."""
    for i in range(len(nu)):
        kink = costs[KINK, i]
        left = costs[LEFT, i]
        right = costs[RIGHT, i]
        nu[i] = min(max(dual[i], right if y[i] > kink else left), left if y[i] < kink else right)


@helper(forceinline=True)
def _share(costs: Floats, i: int, u: float, smoothing: float) -> float:
    """From 0 to 1 across the band."""
    return 0.5 + (u - costs[KINK, i]) * costs[SCALE, i] * (0.5 / smoothing)


@compiled(_nrt=False)
def _slopes(costs: Floats, smoothing: float, u: Floats, nu: Floats, change: Floats) -> None:
    for i in range(len(u)):
        left = costs[LEFT, i]
        right = costs[RIGHT, i]
        share = _share(costs, i, u[i], smoothing)
        slope = right if share >= 1.0 else min(left + (right - left) * max(share, 0.0), right)
        change[i] = slope - nu[i]
        nu[i] = slope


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
        left = costs[LEFT, i]
        right = costs[RIGHT, i]
        past = _share(costs, i, u[i], smoothing) - 0.5
        lag = min(max(expected[i], left), right)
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
    kink = costs[KINK, i]
    left = costs[LEFT, i]
    right = costs[RIGHT, i]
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
        r = u[i] - y
        weight = costs[SCALE, i] * costs[SCALE, i]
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

    def __init__(self, A: RowMatrix, costs: Floats, u: Floats, nu: Floats, places: Ints | slice) -> None:
        self.A = A
        self.costs = costs
        self.u = u
        self.nu = nu
        self.places = places
        self._expected = nu.copy()

    @staticmethod
    def of(model: Model, natural: Floats, start: Point) -> "Kinks":
        m, n = model.A.shape
        costs = np.empty((5, m))
        nu = np.empty(m)
        model.f.tabulate_kinks(costs)
        np.divide(1, natural[n:], out=costs[SCALE])
        _first_slopes(costs, start.t[n:], start.dual[n:], nu)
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
        rooms = np.empty(len(self.u) // every)
        near = np.empty(len(self.u), bool)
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
        _curvatures(self.costs, smoothing, self.u, self._expected, FAINT, out := np.empty(len(self.u)))
        return out

    def advance(self, smoothing: float, change: Floats, length: float) -> None:
        self._expected = self.nu + self.curvatures(smoothing) * change * (length / (2 * smoothing))
        self.u = self.u + length * change
