"""Euclidean norms: each group's (t, members) is in a second-order cone, under Nesterov-Todd scaling.

`slack` and `force` hold all the cones' heads and then all their tails. With W the scaling,
W force = slack / W = lambda, and 1 / W^2 = (2 J w w'J - J) / eta^2, which `linearize` writes as a sum of squares.
"""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.methods.barrier.part import Centring, Linearization, Move, Part, toward_centre
from proxserve.solver.problem.model import Block


class NormPart(Part):
    """`t` is the place in v of each group's norm."""

    def __init__(self, block: Block, t: Ints, size: Floats) -> None:
        self._groups = block.groups
        self._owner = block.groups.owner
        self._heads = slice(len(t))
        self._tails = slice(len(t), None)
        self._at = np.concatenate([t, block.members])
        self._size = size[t]

    @property
    def degree(self) -> int:
        return len(self._groups)

    @property
    def coordinates(self) -> Ints:
        return self._at

    def begin(self, v: Floats, duals: Floats, total: Floats, margin: Floats, centring: Centring) -> None:
        """The slack and the force share an axis, and are centred along its two directions."""
        members = v[self._at[self._tails]]
        lengths, dual_lengths = (np.sqrt(self._groups.sum(part**2)) for part in (members, duals))
        unit = centring.work / self._size**2
        axis = members + duals / unit[self._owner]
        axis = axis / np.maximum(np.sqrt(self._groups.sum(axis**2)), 1e-300)[self._owner]
        dual_lengths = np.where(duals.any() | (lengths == 0), np.minimum(dual_lengths, total), total)
        along = centring.pair(2 * lengths, total - dual_lengths, self._size)
        against = centring.pair(np.zeros(len(total)), total + dual_lengths, self._size)
        self.slack, self.force = (
            np.concatenate([(one + other) / 2, ((one - other) / 2)[self._owner] * axis])
            for one, other in zip(along, against, strict=True)
        )

    def _spread(self, values: Floats) -> Floats:
        return np.concatenate([values, values[self._owner]])

    def _tail_dot(self, u: Floats, v: Floats) -> Floats:
        return self._groups.sum(u[self._tails] * v[self._tails])

    def _determinant(self, v: Floats) -> Floats:
        length = np.sqrt(self._tail_dot(v, v))
        return (v[self._heads] - length) * (v[self._heads] + length)

    def _boost(self, w: Floats, v: Floats, direction: int) -> Floats:
        """The hyperbolic rotation that takes (1, 0) to a w of determinant 1, or with `direction` -1 its inverse."""
        head = w[self._heads]
        along = self._tail_dot(w, v)
        turn = direction * v[self._heads] + along / (1 + head)
        tails = v[self._tails] + turn[self._owner] * w[self._tails]
        return np.concatenate([head * v[self._heads] + direction * along, tails])

    def _product(self, u: Floats, v: Floats) -> Floats:
        heads = u[self._heads] * v[self._heads] + self._tail_dot(u, v)
        tails = u[self._heads][self._owner] * v[self._tails] + v[self._heads][self._owner] * u[self._tails]
        return np.concatenate([heads, tails])

    def _over_lambda(self, v: Floats) -> Floats:
        """The u whose `_product` with lambda is v."""
        head = self._lambda[self._heads]
        heads = (head * v[self._heads] - self._tail_dot(self._lambda, v)) / self._lambda_determinant
        return np.concatenate(
            [heads, (v[self._tails] - heads[self._owner] * self._lambda[self._tails]) / head[self._owner]]
        )

    def _unscaled(self, v: Floats) -> Floats:
        """v / W."""
        return self._boost(self._w, v, -1) / self._eta

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        slack_size, force_size = (np.sqrt(self._determinant(part)) for part in (self.slack, self.force))
        slack, force = self.slack / self._spread(slack_size), self.force / self._spread(force_size)
        w = slack - force
        w /= self._spread(np.sqrt(2 + 2 * self._product(slack, force)[self._heads]))
        w[self._heads] = head = np.sqrt(1 + self._tail_dot(w, w))
        self._w = w
        self._eta = self._spread(np.sqrt(slack_size / force_size))
        self._lambda = self._eta * self._boost(w, self.force, 1)
        self._lambda_determinant = slack_size * force_size
        self._miss = v[self._at] - self.slack
        into.pull[self._at] -= self.force

        t, members, axis = self._at[self._heads], self._at[self._tails], w[self._tails]
        tilt = 1 / (head + np.sqrt(0.5))
        each, groups = np.arange(len(members)), np.arange(len(t))
        weights = 1 / self._eta**2
        into.add_lines(weights[self._tails], (each, members, 1.0), (each, t[self._owner], -tilt[self._owner] * axis))
        into.add_lines(2 * weights[self._heads], (self._owner, members, axis), (groups, t, tilt / 2 - head))

    def _force_change(self, wanted: Floats, slack_change: Floats) -> Floats:
        return self._unscaled(self._over_lambda(wanted) - self._unscaled(slack_change))

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        out[self._at] -= self._force_change(wanted, self._miss)

    def move(self, wanted: Floats, dv: Floats) -> Move:
        change = dv[self._at] + self._miss
        return Move(change, self._force_change(wanted, change))

    def wanted(self, target: float, predictor: Move | None = None, share: float = 0.0) -> Floats:
        wanted = -self._product(self._lambda, self._lambda)
        wanted[self._heads] += target
        if predictor is not None:
            scaled_force = self._eta * self._boost(self._w, predictor.force, 1)
            wanted -= share * self._product(self._unscaled(predictor.slack), scaled_force)
        return wanted

    def recentred(self, wanted: Floats, move: Move, length: float, target: float) -> Floats:
        """The same corrector, on the two eigenvalues of each cone's product."""
        slack = self._lambda + length * self._unscaled(move.slack)
        force = self._lambda + length * self._eta * self._boost(self._w, move.force, 1)
        product = self._product(slack, force)
        spread = np.sqrt(self._tail_dot(product, product))
        high, low = (toward_centre(product[self._heads] + side * spread, target) for side in (1, -1))
        along = (high - low) / (2 * np.where(spread > 0, spread, 1))
        return wanted + np.concatenate([(high + low) / 2, along[self._owner] * product[self._tails]])

    def reach(self, move: Move) -> float:
        steepest = 0.0
        for point, change in ((self.slack, move.slack), (self.force, move.force)):
            size = self._spread(np.sqrt(self._determinant(point)))
            seen = self._boost(point / size, change / size, -1)  # from a frame in which the point is (1, 0)
            steepest = max(steepest, float((np.sqrt(self._tail_dot(seen, seen)) - seen[self._heads]).max()))
        return 1 / steepest if steepest > 0 else np.inf
