"""Tail means, and so maxima and minima, by the formula of Rockafellar and Uryasev.

The mean of the largest k of some values is the least, over an edge z, of z + sum(max(value - z, 0)) / k. So each member
is a hinge whose level is z and whose cap is lambda / k, where lambda is the force on the group's budget:

    slack = sign t - z - sum(excess) / k
"""

import numpy as np

from proxserve.solver.arrays import Floats, Ints, add_by_index
from proxserve.solver.functions.pieces import Hinges
from proxserve.solver.methods.barrier.hinges import LEAVE, Pairs
from proxserve.solver.methods.barrier.part import Centring, Linearization, Move, Part
from proxserve.solver.problem.model import Block

LARGE_GROUP = 2_000  # of a smaller one, every member is in the working set
SPARE_TAILS = 2.0  # a large one keeps at least so many times its tail,
SPARE_MEMBERS = 200  # and so many more
MAXIMUM_TAIL = 0.5  # any tail under one member gives the maximum, and unlike 1 leaves the dual an interior


class TailPart(Part):
    """`t` and `z` are the places in v of each group's statistic and edge.

    A power mean with p = 1 is the case of a tail of the whole group, with its edge held at 0.
    """

    def __init__(self, block: Block, t: Ints, z: Ints, size: Floats) -> None:
        self._block = block
        self._t = t
        self._z = z
        self._sign = float(block.statistic.sign)
        self._moving_edge = float(block.statistic.name != "power_mean")
        tail = block.statistic.tail_sizes(block.groups)
        self._tail = np.where(tail > 1, tail, MAXIMUM_TAIL) if self._moving_edge else tail
        count = len(block.members)
        zeros = np.zeros(count)
        candidates = Hinges(block.members, np.full(count, self._sign), zeros, zeros, zeros)
        self._members = Pairs(candidates, size[t][block.groups.owner], capped=True)
        self._size = size[t]
        self._budget = Part()

    def edges(self, v: Floats) -> Floats:
        block = self._block
        return self._moving_edge * block.groups.ranked(self._sign * v[block.members], self._tail.astype(np.int64))

    def _room(self, v: Floats) -> Floats:
        return self._moving_edge * v[self._z][self._block.groups.owner] - self._sign * v[self._block.members]

    def _near(self, v: Floats, reach: Floats) -> np.ndarray:
        block = self._block
        groups = block.groups
        if groups.sizes.max() <= LARGE_GROUP:
            return np.ones(len(block.members), bool)
        values = self._sign * v[block.members]
        least = groups.ranked(values, (SPARE_TAILS * self._tail).astype(np.int64) + SPARE_MEMBERS)
        return (self._room(v) < reach) | (values >= least[groups.owner]) | (groups.sizes <= LARGE_GROUP)[groups.owner]

    def begin(self, v: Floats, duals: Floats, total: Floats, margin: Floats, centring: Centring) -> None:
        """`duals` are the members' and `total` the groups', both without the statistic's sign."""
        owner = self._block.groups.owner
        chosen = self._near(v, margin[self._block.members])
        count = add_by_index(owner, 1.0 * chosen)
        room = self._room(v)
        force = centring.pair(np.zeros(len(total)), total, self._size)[1]
        force = np.maximum(force, count * centring.mu / self._size)  # what the members' barriers add up to
        cap = (force / self._tail)[owner]
        guessed = np.where(room < 0, cap, 0)
        self._members.choose(chosen, room, np.where(duals.any(), duals, guessed), cap, centring)
        self._budget.force = force
        self._budget.slack = centring.mu / force
        self._gather()

    def review(self, v: Floats, margin: Floats, centring: Centring, shrink: bool) -> None:
        reach = margin[self._block.members]
        stays = self._members.chosen & (self._near(v, LEAVE * reach) if shrink else True)
        cap = (self._budget.force / self._tail)[self._block.groups.owner]
        self._members.choose(stays | self._near(v, reach), self._room(v), np.zeros(len(cap)), cap, centring)
        self._gather()

    def _gather(self) -> None:
        self._owner = self._block.groups.owner[self._members.chosen]
        self._at = self._block.members[self._members.chosen]
        self.slack = np.concatenate([self._members.slack, self._budget.slack])
        self.force = np.concatenate([self._members.force, self._budget.force])

    def _sum(self, values: Floats) -> Floats:
        return add_by_index(self._owner, values, len(self._t))

    @property
    def coordinates(self) -> Ints:
        return self._at

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        members = self._members
        budget = self._budget
        count = len(self._at)
        edge = self._moving_edge
        stiffness, give = members.prepare(self._room(v)[members.chosen], (budget.force / self._tail)[self._owner])
        self._in_tail = stiffness * give  # from 0 for a member under the edge to 1 for one above it
        self._miss = (
            self._sign * v[self._t] - edge * v[self._z] - self._sum(members.slack[count:]) / self._tail - budget.slack
        )
        under = members.slack[:count] / members.force[:count]
        self._budget_stiffness = 1 / (budget.slack / budget.force + self._sum(self._in_tail * under) / self._tail**2)
        self._add_pull(members.force[:count], budget.force, into.pull)

        each, groups = np.arange(count), np.arange(len(self._t))
        share = self._in_tail / self._tail[self._owner]
        into.add_lines(stiffness, (each, self._at, self._sign), (each, self._z[self._owner], -edge))
        into.add_lines(
            self._budget_stiffness,
            (self._owner, self._at, self._sign * share),
            (groups, self._z, edge * (1 - self._sum(share))),
            (groups, self._t, -self._sign),
        )

    def _add_pull(self, members: Floats, budget: Floats, out: Floats) -> None:
        out[self._at] += self._sign * members
        out[self._z] += self._moving_edge * (budget - self._sum(members))
        out[self._t] -= self._sign * budget

    def _moves(self, wanted: Floats, push: Floats | float, dz: Floats | float, dt: Floats | float) -> Move:
        count = len(self._at)
        own, budget_wanted = wanted[: 2 * count], wanted[2 * count :]
        excess = self._members.pair_move(own, push).slack[count:]  # were the cap to stay
        drive = budget_wanted / self._budget.force - self._miss + dz - self._sign * dt + self._sum(excess) / self._tail
        change = self._budget_stiffness * drive
        members = self._members.pair_move(own, push, (change / self._tail)[self._owner])
        slack = (budget_wanted - self._budget.slack * change) / self._budget.force
        return Move(np.concatenate([members.slack, slack]), np.concatenate([members.force, change]))

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        count = len(self._at)
        change = self._moves(wanted, 0.0, 0.0, 0.0).force
        self._add_pull(change[:count], change[2 * count :], out)

    def move(self, wanted: Floats, dv: Floats) -> Move:
        dz = self._moving_edge * dv[self._z]
        return self._moves(wanted, self._sign * dv[self._at] - dz[self._owner], dz, dv[self._t])

    def advance(self, move: Move, length: float) -> None:
        super().advance(move, length)
        cut = [2 * len(self._at)]
        self._members.slack, self._budget.slack = np.split(self.slack, cut)
        self._members.force, self._budget.force = np.split(self.force, cut)
