"""A penalty for each coordinate, in place of one rho for all.

ADMM is fastest when a coordinate that ends on its kink or bound has a heavy penalty, one that ends on a linear
piece a light one, and a smooth one its curvature. An iterate shows which is which by its room: how far the coordinate
is from its kink, or its dual from letting go. New penalties need a new factorization, so they are renewed ever more
rarely, and only once the iterations have cost as much. They last for one solve; the cached factorization is unchanged.
"""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.functions.costs import Costs
from proxserve.solver.methods.admm.iterates import Iterates
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.termination.budget import Tracker

# Reweighting about halves the iterations of the nine classes and of dose plans.
PENALTY_RANGE = 10.0  # each way from rho; wider ranges win a little at first, and then cycle
CONTRAST = 2.0  # a coordinate with the median room would get this multiple of the range
SHORTEST_WEIGHTING = 8  # iterations
REWEIGH_AFTER = 0.5  # iterations between renewals, as a share of those that one renewal costs
REWEIGH_GROWTH = 0.3  # and as a share of all so far
HEAVY_ROWS = 2  # rows that get weights of their own, for each column
HEAVY_SHARE = 0.2  # of all rows, if that is more


def _clearness(room: Floats, most: float) -> Floats:
    """From 1, for no room, upward."""
    usual = room[(room > 0) & (room < np.inf)]
    typical = np.partition(usual, len(usual) // 2)[len(usual) // 2] if usual.size else 1.0
    return 1 + room * (CONTRAST * most / typical)


def penalties(costs: Costs, unit: Floats, columns: int, t: Floats, dual: Floats, rho: float, most: float) -> Floats:
    """Multiples of rho in the scaling `unit`, each between 1 / most and most."""
    room, dual_room, curvature = costs.rooms(t, dual)
    room = room / unit
    dual_room = dual_room * unit
    curvature = curvature * unit * unit / rho
    sides = (slice(columns), slice(columns, None))
    held = np.concatenate([_clearness(dual_room[side], most) / _clearness(room[side], most) for side in sides])
    # Equalities and free coordinates have their emphasis already.
    held = np.where(dual_room == np.inf, 1, np.where(room == np.inf, curvature == 0, held))
    return np.fmax(np.fmin(held + curvature, most), 1 / most)


class Reweighting:
    """When to renew the penalties, and how boldly."""

    def __init__(self, iterates: Iterates, system: ScaledSystem, tracker: Tracker) -> None:
        self._iterates = iterates
        self._system = system
        self._tracker = tracker
        long, short = system.B.shape
        self._heavy = int(max(HEAVY_ROWS * short, HEAVY_SHARE * long))
        flops = system.gram_flops * min(self._heavy / long, 1) + short**3
        seconds = 1e-3 + flops / 1e11 + 2e-8 * short**2 + 1e-7 * long
        self._cost = 1 + seconds / system.step_seconds  # in iterations
        self._next = self._gap = max(SHORTEST_WEIGHTING, REWEIGH_AFTER * self._cost)
        self._range = PENALTY_RANGE
        self._best = np.inf
        self._waited = False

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
        self._best = min(self._best, score)
        self._next = steps + max(REWEIGH_GROWTH * steps, self._gap)
        iterates = self._iterates
        unit = self._system.unit
        columns = self._system.shape[1]
        iterates.unscale()
        t, dual = map(iterates.backend.space.get, (iterates.t, iterates.dual))
        iterates.reweigh(penalties(iterates.costs, unit, columns, t, dual, rho, self._range), self._heavy)
        iterates.begin(rho)
        self._tracker.factorizations += 1
        return True
