"""The barrier method's iterate and its steps, on a working set of rows that follows it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.dense_rows import DenseRows
from proxserve.solver.methods.barrier.direction import Direction, find_direction
from proxserve.solver.methods.barrier.part import Linearization
from proxserve.solver.methods.barrier.preconditioner import Preconditioner
from proxserve.solver.methods.barrier.start import Layout
from proxserve.solver.methods.barrier.system import NewtonSystem
from proxserve.solver.problem.model import Model, Point

TO_THE_BOUNDARY = 0.99
FORESIGHT = 1.0  # times a row's last change: how much nearer its hinges may come in the next step
SETTLED = 30  # times the least gap, under which no row leaves the working set
REGULARIZATION = 1e-9  # times mu over a coordinate's size squared
TRACE = 1e-6  # of a coordinate's first size
BALANCE = 1e-5  # of an imbalance's energy: what each round of balancing leaves
BALANCING_ROUNDS = 5  # enough to reach rounding, which a free column needs


class Iterate:
    def __init__(self, model: Model, layout: Layout, copies: DenseRows) -> None:
        self._copies = copies
        self._model = model
        self._layout = layout
        self._parts = layout.costs + layout.blocks
        m, n = model.A.shape
        self._n = n
        self._ys = slice(n, n + m)
        self.v = layout.v
        self._own = np.concatenate([np.arange(n), np.arange(n + m, len(self.v))])
        self._tilt = layout.slopes[self._own]  # the linear costs, on the unknowns
        self._tilt[:n] += model.A.transposed_dot_of_few(layout.slopes[self._ys])
        self._preconditioner = Preconditioner()
        self.last_step = np.zeros(len(self.v))
        self.length = 0.0  # of the last step
        self._linearize()

    @property
    def gap(self) -> float:
        return sum(part.gap() for part in self._parts)

    @property
    def mu(self) -> float:
        degree = sum(part.degree for part in self._parts)
        return self.gap / degree if degree else 1e-12 * self._layout.centring.work

    def _linearize(self) -> None:
        """Each block on its own, since its duals are part of the answer."""
        length = len(self.v)
        self._pieces = [Linearization(*np.zeros((2, length))) for _ in range(1 + len(self._layout.blocks))]
        mu = self.mu
        for part in self._layout.costs:
            part.linearize(self.v, mu, self._pieces[0])
        for part, piece in zip(self._layout.blocks, self._pieces[1:], strict=True):
            part.linearize(self.v, mu, piece)
        self._pull = sum((piece.pull for piece in self._pieces), np.zeros(length))

    def _new_system(self) -> NewtonSystem:
        used = np.zeros(len(self.v), bool)
        for part in self._parts:
            used[part.coordinates] = True
        rows = np.flatnonzero(used[self._ys])
        diagonal = sum((piece.diagonal for piece in self._pieces), np.zeros(len(used)))
        diagonal[self._own] += REGULARIZATION * self.mu / self._sizes() ** 2
        lines = [lines for piece in self._pieces for lines in piece.lines]
        weights = [weights for piece in self._pieces for weights in piece.weights]
        if not np.isfinite(sum(part.sum() for part in (diagonal, self._pull, *weights))):
            raise np.linalg.LinAlgError("the iterate has overflowed")
        whole = Linearization(self._pull, diagonal, lines, weights)
        self._factorized = self._pieces
        return NewtonSystem(self._copies.select(rows), rows + self._n, self._own, whole, self._preconditioner)

    def _sizes(self) -> Floats:
        return np.maximum(self._layout.size[self._own], abs(self.v[self._own]))

    def _newton(self, wanted: list[Floats], energy: float) -> Floats:
        pull = self._pull.copy()
        for part, own in zip(self._parts, wanted, strict=True):
            part.add_offset(own, pull)
        return self._system.solve(self._system.imbalance(pull) + self._tilt, energy)

    def step(self, least_gap: float) -> None:
        """`least_gap` is as low as there is any use in aiming."""
        self._system = self._new_system()
        gap = self.gap
        direction = find_direction(self._parts, self._newton, gap, self.mu, least_gap)
        self._advance(direction, gap, shrink=gap > SETTLED * least_gap)

    def _advance(self, direction: Direction, gap: float, shrink: bool) -> None:
        pairs = list(zip(self._parts, direction.moves, strict=True))
        length = min(1.0, TO_THE_BOUNDARY * direction.reach)
        while length > 1e-12 and not all(part.trusts(move, length, gap) for part, move in pairs):
            length /= 2
        for part, move in pairs:
            part.advance(move, length)
        v = self.v + length * direction.dv
        v[self._ys] = self._model.A.dot(v[: self._n])
        self.last_step = v - self.v
        self.length = length
        self.v = v
        layout = self._layout
        centring = replace(layout.centring, mu=self.mu)
        margin = layout.margin + FORESIGHT * abs(self.last_step)
        for part in self._parts:
            part.review(v, margin, centring, shrink)
        self._linearize()

    def x_without_traces(self) -> Floats:
        """An iterate only approaches 0, and if all of it does, it has no size left to be judged by."""
        x = self.v[: self._n]
        return np.where(abs(x) < TRACE * self._layout.size[: self._n], 0, x)

    def point(self) -> Point:
        return self._point([piece.pull for piece in self._pieces])

    def ever_better_balanced(self) -> Iterator[Point]:
        """The point, and then its duals after each of some Newton steps that cancel their imbalance and no more.

        Any positive matrix will do for those, so the last one serves again unless a new one is cheap.
        """
        yield self.point()
        if self._preconditioner.cheap:
            self._system = self._new_system()
        pulls = [piece.pull for piece in self._pieces]
        for _ in range(BALANCING_ROUNDS):
            pull = sum(pulls, np.zeros(len(self.v)))
            imbalance = pull[self._own] + self._tilt
            imbalance[: self._n] += self._model.A.transposed_dot_of_few(pull[self._ys])
            dv = self._system.solve(imbalance, share=BALANCE)
            pulls = [pull + piece.times(dv) for pull, piece in zip(pulls, self._factorized, strict=True)]
            yield self._point(pulls)

    def _point(self, pulls: list[Floats]) -> Point:
        """From the pull of the coordinates' own costs, and then that of each block."""
        end = self._ys.stop
        block_duals = tuple(pull[block.members] for pull, block in zip(pulls[1:], self._model.blocks, strict=True))
        return Point(self.v[:end].copy(), (pulls[0] + self._layout.slopes)[:end], block_duals)
