"""Smooth costs, and coordinates that are pinned to one value. Neither has a complementary pair."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.functions.costs import Costs
from proxserve.solver.methods.barrier.part import NOTHING, Linearization, Move, Part, longest_step

INSIDE = 0.1  # of its size: where a coordinate starts that is outside the domain of h
EDGE = 1e-6  # of its size: one so near the edge counts as outside
TRUST = 0.7  # of the gradient's linear change, that its error may be
PIN_STIFFNESS = 1e3  # times that of an active bound
STIFFEST = 1e11  # times the typical stiffness


class SmoothPart(Part):
    """It keeps its own copy t of its coordinates, which stays within the domain of h while v need not."""

    def __init__(self, at: Ints, costs: Costs, v: Floats, size: Floats) -> None:
        self._at = at
        self._costs = costs
        self._edge, a, half_line = costs.smooth_frames()
        self._side = np.sign(a) * half_line
        depth = self._side * (v[at] - self._edge)
        self._t = np.where(half_line & ~(depth > EDGE * size[at]), self._edge + self._side * INSIDE * size[at], v[at])

    @property
    def coordinates(self) -> Ints:
        return self._at

    def gradient(self) -> Floats:
        return self._costs.derivatives(self._t)[0]

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        self._gradient, self._curvature = self._costs.derivatives(self._t)
        self._miss = v[self._at] - self._t
        into.pull[self._at] += self._gradient
        into.diagonal[self._at] += self._curvature

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        out[self._at] += self._curvature * self._miss

    def move(self, wanted: Floats, dv: Floats) -> Move:
        return Move(NOTHING, NOTHING, dv[self._at] + self._miss)

    def reach(self, move: Move) -> float:
        bounded = self._side != 0
        return longest_step(abs(self._t - self._edge)[bounded], (self._side * move.inner)[bounded])

    def trusts(self, move: Move, length: float, slack: float) -> bool:
        step = length * move.inner
        error = self._costs.derivatives(self._t + step)[0] - self._gradient - self._curvature * step
        return bool(np.maximum(error * step, 0).sum() <= TRUST * (self._curvature @ step**2) + slack)

    def advance(self, move: Move, length: float) -> None:
        self._t = self._t + length * move.inner


class PinnedPart(Part):
    """By the method of multipliers, with a penalty that grows as the barrier fades."""

    def __init__(self, at: Ints, value: Floats, dual: Floats, size: Floats, work: float) -> None:
        self._at = at
        self._value = value
        self._dual = dual
        self._size = size
        self._work = work

    @property
    def coordinates(self) -> Ints:
        return self._at

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        work = np.maximum(self._work, abs(self._dual) * self._size)
        self._stiffness = work / self._size**2 * np.clip(PIN_STIFFNESS * work / mu, PIN_STIFFNESS, STIFFEST)
        self._miss = v[self._at] - self._value
        into.pull[self._at] += self._dual
        into.diagonal[self._at] += self._stiffness

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        out[self._at] += self._stiffness * self._miss

    def move(self, wanted: Floats, dv: Floats) -> Move:
        return Move(NOTHING, NOTHING, self._stiffness * (dv[self._at] + self._miss))

    def advance(self, move: Move, length: float) -> None:
        self._dual = self._dual + length * move.inner
