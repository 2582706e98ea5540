"""Bounds, kinks and one-sided squares, of which only those near their level are in the Newton system.

A hinge has the pair (slack, force), and one with a cap also the pair (excess, cap - force):

    slack = level - sign t + compliance * force + excess

A hinge that is left out has no force. That is its dual where it is flat, so a lower bound needs no other row.
"""

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask, add_by_index
from proxserve.solver.functions.pieces import Hinges
from proxserve.solver.methods.barrier.part import Centring, Linearization, Move, Part

LEAVE = 1.5  # times the margin at which a hinge joins


def centred(
    hinges: Hinges, room: Floats, force: Floats, cap: Floats | None, size: Floats, centring: Centring
) -> tuple[Floats, Floats]:
    """The slacks and forces of a start, from estimated forces. A broken bound gets a slack as large as its miss."""
    give = room + hinges.compliance * force
    if cap is None:
        return centring.pair(abs(give), force, size)
    force = np.minimum(force, cap)
    spare = cap - force
    force = centring.pair(np.maximum(give, 0), force, size)[1]
    spare = centring.pair(np.maximum(-give, 0), spare, size)[1]
    forces = np.concatenate([force, spare]) * np.tile(cap / (force + spare), 2)
    return np.maximum(np.maximum(np.concatenate([give, -give]), 0), centring.mu / forces), forces


class Pairs(Part):
    """The pairs of the hinges in the working set, first all (slack, force) and then any (excess, spare)."""

    def __init__(self, candidates: Hinges, size: Floats, capped: bool) -> None:
        self._candidates = candidates
        self._size = size
        self._capped = capped
        self._yield = np.zeros(0)
        self.chosen = np.zeros(len(candidates), bool)
        self._hinges = candidates.take(self.chosen)

    def choose(self, chosen: Mask, room: Floats, force: Floats, cap: Floats, centring: Centring) -> None:
        """Make `chosen` the working set. The vectors are of all the candidates, and count only for those that join."""
        join = chosen & ~self.chosen
        new = centred(
            self._candidates.take(join),
            room[join],
            force[join],
            cap[join] if self._capped else None,
            self._size[join],
            centring,
        )
        layers = 1 + self._capped
        stays, joins = np.tile(chosen[self.chosen], layers), np.tile(join[chosen], layers)
        merged = np.empty((2, len(joins)))
        merged[:, joins] = new
        merged[:, ~joins] = self.slack[stays], self.force[stays]
        self.slack, self.force = merged
        self.chosen = chosen
        self._hinges = self._candidates.take(chosen)

    def prepare(self, room: Floats, cap: Floats) -> tuple[Floats, Floats]:
        """Work out by how much each hinge's equations miss. Returns its stiffness, and its excess over its spare."""
        count = len(self._hinges)
        force = self.force[:count]
        self._miss = room + self._hinges.compliance * force - self.slack[:count]
        give = self.slack[:count] / force + self._hinges.compliance
        if self._capped:
            self._miss += self.slack[count:]
            self._cap_miss = cap - force - self.force[count:]
            self._yield = self.slack[count:] / self.force[count:]
            give = give + self._yield
        self._stiffness = 1 / give
        return self._stiffness, self._yield

    def _force_change(self, wanted: Floats, push: Floats | float, cap_change: Floats | float = 0.0) -> Floats:
        """`push` is the change in sign t, less that in the level."""
        count = len(self._hinges)
        drive = push - self._miss + wanted[:count] / self.force[:count]
        if self._capped:
            drive += self._yield * (self._cap_miss + cap_change) - wanted[count:] / self.force[count:]
        return self._stiffness * drive

    def pair_move(self, wanted: Floats, push: Floats | float, cap_change: Floats | float = 0.0) -> Move:
        change = self._force_change(wanted, push, cap_change)
        if self._capped:
            change = np.concatenate([change, self._cap_miss + cap_change - change])
        return Move((wanted - self.slack * change) / self.force, change)


class HingePart(Pairs):
    """`optional` marks the hinges that may be left out of the working set."""

    def __init__(self, candidates: Hinges, size: Floats, optional: Mask) -> None:
        super().__init__(candidates, size, bool(np.isfinite(candidates.cap).any()))
        self._optional = optional

    def begin(self, v: Floats, force: Floats, margin: Floats, centring: Centring) -> None:
        room = self._candidates.room(v)
        chosen = ~self._optional | (room < margin[self._candidates.at])
        self.choose(chosen, room, force, self._candidates.cap, centring)

    def review(self, v: Floats, margin: Floats, centring: Centring, shrink: bool) -> None:
        if not self._optional.any():
            return
        room = self._candidates.room(v)
        reach = margin[self._candidates.at]
        stays = self.chosen
        if shrink:
            slack = np.zeros(len(room))
            slack[self.chosen] = self.slack[: len(self._hinges)]
            stays = self.chosen & (~self._optional | (np.minimum(room, slack) < LEAVE * reach))
        self.choose(stays | (room < reach), room, np.zeros(len(room)), self._candidates.cap, centring)

    @property
    def coordinates(self) -> Ints:
        return self._hinges.at

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        hinges = self._hinges
        self.prepare(hinges.room(v), hinges.cap)
        into.pull += add_by_index(hinges.at, hinges.sign * self.force[: len(hinges)], len(v))
        into.diagonal += add_by_index(hinges.at, self._stiffness, len(v))

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        np.add.at(out, self._hinges.at, self._hinges.sign * self._force_change(wanted, 0.0))

    def move(self, wanted: Floats, dv: Floats) -> Move:
        return self.pair_move(wanted, self._hinges.sign * dv[self._hinges.at])
