"""Which rows a step reads.

Those far from their kinks keep their slopes. A sample of them, the probes, tells when so many have strayed across that
all the rows must be read again.
"""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.methods.smoothing_newton.kinks import Kinks
from proxserve.solver.termination.optimality import RowTotals

NEAR_ROWS = 40  # that a step reads, for each column
NEAR_SHARE = 0.15  # of all rows, if that is more
NEAR_BANDS = 2  # and all within this many of the band's half widths
NEAR_GROWTH = 1.1  # each time that they are chosen anew
NEAR_STEPS = 12  # which is at least this often
PROBE_EVERY = 64
Motion = list[tuple[Kinks, int, Floats]]  # some rows, how many each stands for, and the change in their u


class NearRows:
    def __init__(self, rows: Kinks) -> None:
        self.all = self.near = rows
        self.pull = rows.A.transposed_dot_of_few(rows.nu)  # A'nu
        m, n = rows.A.shape
        self._size = max(NEAR_ROWS * n, NEAR_SHARE * m)
        self._probes: Kinks | None = None
        self._far = np.array(rows.measure())
        self._steps = 0  # with `near` chosen, the totals of the other rows

    @property
    def first_totals(self) -> RowTotals:
        return RowTotals(*self._far.tolist())

    @property
    def old(self) -> bool:
        """At a tight tolerance a single stray row matters, and the probes would miss it."""
        return self._steps >= NEAR_STEPS

    def begin(self, x: Floats, smoothing: float) -> None:
        """The first u need only be about A x."""
        self._choose(smoothing, self.all.u)
        for rows in (self.near, self._probes):
            if rows:
                rows.u = rows.A.dot(x)
        self.take_slopes(smoothing)

    def renew(self, Ax: Floats, smoothing: float) -> None:
        """Give every row its true u and its slope there, and choose again."""
        self.gather()
        before = self.all.u
        self.all.u = Ax
        self.pull += self.all.take_slopes(smoothing)
        self._far = np.array(self.all.measure())
        self._size = self._size * NEAR_GROWTH
        self._choose(smoothing, before)

    def _choose(self, smoothing: float, before: Floats) -> None:
        rows = self.all
        self._probes = None
        self._steps = 0
        near = rows.nearest(self._size, NEAR_BANDS * smoothing, before)
        if not 0 < 2 * np.count_nonzero(near) < len(near):
            self.near = rows
            self._far[:] = 0
            return
        self.near = rows.select(np.flatnonzero(near))
        self._probes = rows.select(np.flatnonzero(~near[::PROBE_EVERY]) * PROBE_EVERY)
        self._far -= self.near.measure()
        np.maximum(self._far[1:], 0, out=self._far[1:])  # all but the cost are sums of positive terms

    def gather(self) -> Floats:
        """The slopes of all the rows."""
        if self.near is not self.all:
            self.all.nu[self.near.places] = self.near.nu
        return self.all.nu

    def take_slopes(self, smoothing: float) -> None:
        self.pull += self.near.take_slopes(smoothing)

    def totals(self) -> RowTotals:
        return RowTotals(*(self._far + self.near.measure()).tolist())

    def strayed(self) -> float:
        """About what the far rows add to the gap."""
        return PROBE_EVERY * self._probes.measure().bregman if self._probes else 0.0

    def motion(self, move: Floats) -> Motion:
        parts = ((self.near, 1), (self._probes, PROBE_EVERY))
        return [(rows, count, rows.A.dot(move)) for rows, count in parts if rows]

    def advance(self, motion: Motion, move: Floats, length: float, smoothing: float) -> None:
        if self._probes:
            self._steps += 1
            self._far[0] += length * (self.pull @ move - self.near.nu @ motion[0][2])  # their cost
        for rows, _, change in motion:
            rows.advance(smoothing, change, length)
        self.take_slopes(smoothing)
