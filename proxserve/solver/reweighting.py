"""A penalty for each coordinate, in place of one rho for all.

Splitting is fastest when a coordinate that ends on its kink or bound has a heavy penalty, one that ends on a linear
piece a light one, and a smooth one its curvature. An iterate shows which is which by its room: how far the coordinate
is from its kink, or its dual from letting go. New penalties need a new factorization, so they are renewed ever more
rarely, and only once the iterations have cost as much. They last for one solve; the cached factorization is unchanged.
"""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.cpu.jit import compiled
from proxserve.solver.fused_iterates import FusedIterates
from proxserve.solver.kernels import separable
from proxserve.solver.kernels.separable import KINK, LEFT, LINEAR, LOWER, RIGHT, UPPER, WIDTH, H
from proxserve.solver.prepared import Prepared
from proxserve.solver.watch import Watch


@compiled(_nrt=False)
def _measure_room(table: Floats, t: Floats, rest: Floats, primal: Floats, dual: Floats) -> None:
    """`rest` is each dual less the gradient of its cost's smooth part. At least one of the two rooms is 0."""
    for i in range(len(t)):
        at, low, high, room = i * WIDTH, 0.0, 0.0, np.inf
        if table[at + H] == LINEAR:
            low = table[at + LEFT] if t[i] <= table[at + KINK] else table[at + RIGHT]
            high = table[at + LEFT] if t[i] < table[at + KINK] else table[at + RIGHT]
            if table[at + LEFT] < table[at + RIGHT]:
                room = abs(t[i] - table[at + KINK])
        primal[i] = min(room, t[i] - table[at + LOWER], table[at + UPPER] - t[i])
        above = np.inf if t[i] >= table[at + UPPER] else high - rest[i]
        below = np.inf if t[i] <= table[at + LOWER] else rest[i] - low
        dual[i] = max(min(above, below), 0.0)


def _clearness(room: Floats, most: float) -> Floats:
    """From 1, for no room, upward."""
    usual = room[(room > 0) & (room < np.inf)]
    typical = np.partition(usual, len(usual) // 2)[len(usual) // 2] if usual.size else 1.0
    return 1 + room * (tuning.CONTRAST * most / typical)


def penalties(table: Floats, unit: Floats, columns: int, t: Floats, dual: Floats, rho: float, most: float) -> Floats:
    """Multiples of rho in the scaling `unit`, each between 1 / most and most."""
    gradient, curvature, room, dual_room = np.empty((4, len(t)))
    CPU.launch(separable.smooth_derivatives, len(t), table, t, gradient, curvature)
    _measure_room(table, t, dual - gradient, room, dual_room)
    room, dual_room, curvature = room / unit, dual_room * unit, curvature * unit * unit / rho
    sides = (slice(columns), slice(columns, None))
    held = np.concatenate([_clearness(dual_room[side], most) / _clearness(room[side], most) for side in sides])
    # Equalities and free coordinates have their emphasis already.
    held = np.where(dual_room == np.inf, 1, np.where(room == np.inf, curvature == 0, held))
    return np.fmax(np.fmin(held + curvature, most), 1 / most)


class Reweighting:
    """When to renew the penalties, and how boldly."""

    def __init__(self, iterates: FusedIterates, prepared: Prepared, watch: Watch) -> None:
        self._iterates, self._prepared, self._watch = iterates, prepared, watch
        long, short = prepared.B.shape
        self._heavy = int(max(tuning.HEAVY_ROWS * short, tuning.HEAVY_SHARE * long))
        flops = prepared.gram_flops * min(self._heavy / long, 1) + short**3
        seconds = 1e-3 + flops / 1e11 + 2e-8 * short**2 + 1e-7 * long
        self._cost = 1 + seconds / prepared.step_seconds  # in iterations
        self._next = self._gap = max(tuning.SHORTEST_WEIGHTING, tuning.REWEIGH_AFTER * self._cost)
        self._range, self._best, self._waited = tuning.PENALTY_RANGE, np.inf, False

    def due(self, steps: int) -> bool:
        return steps >= self._next

    def renew(self, steps: int, rho: float, score: float, remaining: float) -> bool:
        """Restart under `rho` and new penalties, unless the `remaining` iterations are too few to repay that."""
        self._waited = not self._waited and remaining < min(2 * self._cost, steps)  # forecasts are often too hopeful
        if self._waited:
            self._next = steps + 1.5 * remaining + 2
            return False
        if score > self._best:  # penalties that are too sure of the active set make it cycle
            self._range = max(self._range / 2, 1)
        self._best, self._next = min(self._best, score), steps + max(tuning.REWEIGH_GROWTH * steps, self._gap)
        iterates, unit, columns = self._iterates, self._prepared.unit, self._prepared.shape[1]
        iterates.unscale()
        iterates.reweigh(
            penalties(iterates.table, unit, columns, iterates.t, iterates.dual, rho, self._range), self._heavy
        )
        iterates.begin(rho)
        self._watch.factorizations += 1
        return True
