"""Power means with p other than 1, as a smooth constraint: slack = sign (t - M(u)), with u a copy of the members.

M is homogeneous, so its Hessian is a diagonal less a term of rank one. That equals the least, over one more variable r,
of a sum of squares of (du - r u / M): so r gets a place in v, and the Newton system stays a sum of squares.
"""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.methods.barrier.part import Centring, Linearization, Move, Part, longest_step
from proxserve.solver.problem.model import Block

INSIDE = 0.1  # of its size: where a member starts that must be positive and is not
NEGLIGIBLE = 1e-9  # of the largest gradient: a member with less is left out of the Newton system
SMALLEST_SHARE = 1e-3  # of M, for the curvature, which with p under 2 has no limit at 0
FALL = 0.7  # of a member that must be positive, in one step: from near 0 it would take many to come back
TRUST = 0.7  # of the gradient's linear change, that its error may be


class PowerPart(Part):
    """`t` and `r` are the places in v of each group's statistic and extra variable."""

    def __init__(self, block: Block, t: Ints, r: Ints, size: Floats) -> None:
        self._block = block
        self._owner = block.groups.owner
        self._t = t
        self._r = r
        self._p = block.statistic.parameter
        self._sign = float(block.statistic.sign)
        self._size = size[t]

    def begin(self, v: Floats, duals: Floats, total: Floats, margin: Floats, centring: Centring) -> None:
        u = v[self._block.members]
        self._u = np.where((u > 0) | (self._p > 0), u, INSIDE * self._size[self._owner])
        self.slack, self.force = centring.pair(np.zeros(len(total)), total, self._size)
        self._used = self._significant(self._derivatives(self._u)[1])

    def _derivatives(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """M, its gradient, and u / M."""
        groups = self._block.groups
        mean = groups.power_mean(u, self._p)
        share = np.where(u > 0, u / mean[self._owner], 0)
        return mean, np.where(u > 0, share ** (self._p - 1), 0) / groups.sizes[self._owner], share

    def _significant(self, gradient: Floats) -> np.ndarray:
        return gradient >= NEGLIGIBLE * self._block.groups.max(gradient)[self._owner] if self._p > 0 else gradient >= 0

    def review(self, v: Floats, margin: Floats, centring: Centring, shrink: bool) -> None:
        if self._p > 0:
            self._u = v[self._block.members]
        self._used = self._significant(self._derivatives(self._u)[1])

    @property
    def coordinates(self) -> Ints:
        return self._block.members[self._used]

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        members = self._block.members
        mean, gradient, self._share = self._derivatives(self._u)
        self._gradient = gradient * self._used
        bend = self._gradient / (mean[self._owner] * np.maximum(self._share, SMALLEST_SHARE))
        self._curvature = np.where(self._gradient > 0, self.force[self._owner] * abs(self._p - 1) * bend, 0)
        self._miss = v[members] - self._u
        self._budget_miss = self._sign * (v[self._t] - mean) - self.slack
        self._add_pull(self.force, into.pull)

        used = np.flatnonzero(self._used)
        each, groups, owner = np.arange(len(used)), np.arange(len(self._t)), self._owner[used]
        into.add_lines(self._curvature[used], (each, members[used], 1.0), (each, self._r[owner], -self._share[used]))
        into.add_lines(self.force / self.slack, (owner, members[used], gradient[used]), (groups, self._t, -1.0))

    def _add_pull(self, force: Floats, out: Floats) -> None:
        out[self._block.members] += self._sign * force[self._owner] * self._gradient
        out[self._t] -= self._sign * force

    def _move(self, wanted: Floats, du: Floats, dt: Floats | float) -> Move:
        slack = self._budget_miss + self._sign * (dt - self._block.groups.sum(self._gradient * du))
        return Move(slack, (wanted - self.force * slack) / self.slack, du)

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        self._add_pull(self._move(wanted, self._miss, 0.0).force, out)
        out[self._block.members] += self._curvature * self._miss
        out[self._r] -= self._block.groups.sum(self._curvature * self._miss * self._share)

    def move(self, wanted: Floats, dv: Floats) -> Move:
        return self._move(wanted, dv[self._block.members] + self._miss, dv[self._t])

    def reach(self, move: Move) -> float:
        return min(super().reach(move), FALL * longest_step(self._u, move.inner) if self._p < 0 else np.inf)

    def trusts(self, move: Move, length: float, slack: float) -> bool:
        step = length * move.inner
        change = self._sign * self.force[self._owner] * (self._derivatives(self._u + step)[1] - self._gradient)
        return bool(change @ step <= (1 + TRUST) * (self._curvature @ step**2) + slack)

    def advance(self, move: Move, length: float) -> None:
        super().advance(move, length)
        self._u = self._u + length * move.inner
