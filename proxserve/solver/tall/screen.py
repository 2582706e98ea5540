"""Which rows a step reads.

Those far from their kinks keep their slopes. A sample of them, the probes, tells when so many have strayed across that
all the rows must be read again.
"""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.tall.kinks import KINK, SHARPNESS, Kinks
from proxserve.solver.verdict import RowTotals

PROBE_EVERY = 64
Motion = list[tuple[Kinks, int, Floats]]  # some rows, how many each stands for, and the change in their u


class Screen:
    def __init__(self, rows: Kinks) -> None:
        self.all = self.near = rows
        self.pull = rows.A.transposed_dot_of_few(rows.nu)  # A'nu
        m, n = rows.A.shape
        self._size = max(tuning.NEAR_ROWS * n, tuning.NEAR_SHARE * m)
        self._places: Ints | None = None  # of the near rows among all
        self._probes: Kinks | None = None
        self._far, self._steps = np.zeros(len(RowTotals._fields)), 0

    @property
    def old(self) -> bool:
        """At a tight tolerance a single stray row matters, and the probes would miss it."""
        return self._steps >= tuning.NEAR_STEPS

    def choose(self, smoothing: float, moved: Floats | None = None) -> None:
        """By u. A row that has just `moved` far may do so again."""
        rows, self.near, self._places, self._probes = self.all, self.all, None, None
        self._far[:], self._steps = 0, 0
        if 2 * self._size > len(rows.u):
            return
        room = abs(rows.u - rows.costs[KINK])
        sharpness = rows.costs[SHARPNESS]
        wide = room * sharpness < tuning.NEAR_BANDS * smoothing
        if moved is not None:
            room -= abs(moved)
        room /= rows.natural
        some = room[::16]
        near = ((room < np.partition(some, place := int(self._size) // 16)[place]) | wide) & (sharpness > 0)
        if not 0 < 2 * np.count_nonzero(near) < len(near):
            return
        self._places = np.flatnonzero(near)
        self.near, self._probes = (
            rows.select(self._places),
            rows.select(np.flatnonzero(~near[::PROBE_EVERY]) * PROBE_EVERY),
        )
        self._far[:] = np.subtract(rows.measure(), self.near.measure())
        np.maximum(self._far[1:], 0, out=self._far[1:])  # all but the cost are sums of positive terms

    def multiply(self, x: Floats) -> None:
        for rows in (self.near, self._probes):
            if rows:
                rows.u = rows.A.dot(x)

    def gather(self) -> Floats:
        """The slopes of all the rows."""
        if self._places is not None:
            self.all.nu[self._places] = self.near.nu
        return self.all.nu

    def renew(self, Ax: Floats, smoothing: float) -> None:
        """Give every row its true u and its slope there, and choose again."""
        self.gather()
        moved, self.all.u = Ax - self.all.u, Ax
        self.pull += self.all.take_slopes(smoothing)
        self._size *= tuning.NEAR_GROWTH
        self.choose(smoothing, moved)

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
