"""Three rules for the size of each step, and for when rho changes: those of the two papers, and our own."""

import math
from typing import Protocol

from proxserve.solver.linalg.projection import Projection
from proxserve.solver.methods.admm.iterates import Iterates
from proxserve.solver.methods.admm.reweighting import Reweighting
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.budget import Tracker
from proxserve.solver.termination.optimality import Residuals

# Restarts, by the fall of the fixed-point residual since the last one.
LOOK_EVERY = 3  # iterations, at first; on a GPU each look is a wait
LOOK_AT_LEAST_EVERY = 25
SUFFICIENT_FALL = 0.2
NECESSARY_FALL = 0.6  # enough if the residual has begun to rise
LONGEST_SHARE = 0.3  # of all iterations so far
RHO_SMOOTHING = 0.5  # the geometric mean of the old rho and the movement's ratio
RHO_RANGE = 1e8  # each way from the first rho; without a solution, the movement rule runs away
REFACTOR_FROM = 4.0  # with a P, a new rho costs a factorization
GAIN = 2.0  # a full reflection
INEXACT_GAIN = 1.8  # a full reflection does not damp the errors of conjugate gradients

# With curvature, plain relaxed steps converge linearly and the anchor only drags: up to 2 times on the smooth classes.
RELAXED_GAIN = 1.6
QUICK_FALL = 0.9  # of the residual in a step; any slower, and the anchor comes back
QUICK_ANCHORED_FALL = 0.85  # any faster, and it goes again
GRACE = 10  # steps before the first such choice


class StepRule(Protocol):
    def advance(self, most: int) -> int:
        """Take at most `most` steps, and return how many."""

    def wants_residuals(self) -> bool: ...

    def consider(self, residuals: Residuals, remaining: float) -> None:
        """Learn from residuals that were not `solved`, and from a forecast of the `remaining` iterations."""


class Pogs:
    """Algorithm 1 with over-relaxation, and algorithm 3 for rho."""

    ALPHA = 1.7
    DELTA = 1.05
    TAU = 0.8

    def __init__(self, iterates: Iterates, settings: Settings) -> None:
        self._iterates = iterates
        self._settings = settings
        self._alpha = float(settings.alpha or self.ALPHA)
        self._k = self._lowered = self._raised = 0
        self._tightening = 1.0

    def advance(self, most: int) -> int:
        self._iterates.step(self._alpha, self._alpha, 0.0)
        self._k += 1
        return 1

    def wants_residuals(self) -> bool:
        return True

    def consider(self, residuals: Residuals, remaining: float) -> None:
        settings = self._settings
        rho = self._iterates.rho
        primal, y_size, dual, mu_size = residuals.scaled
        primal_met = primal < self._tightening * (settings.paper_abs_tol + settings.rel_tol * y_size)
        dual_met = dual < self._tightening * (settings.paper_abs_tol + settings.rel_tol * mu_size)
        if primal_met and dual_met:
            self._tightening /= 2  # the paper would stop here, but the answer is not yet right
        elif not settings.adaptive_rho:
            return
        elif dual_met and self.TAU * self._k > self._lowered and rho < 1e12:
            self._raised = self._k
            self._iterates.rescale(rho * self.DELTA)
        elif primal_met and self.TAU * self._k > self._raised and rho > 1e-12:
            self._lowered = self._k
            self._iterates.rescale(rho / self.DELTA)


class Pdos:
    """PDOS section 3: a fixed step, and over-relaxation of s alone."""

    ALPHA = 1.8
    CHECK_EVERY = 10

    def __init__(self, iterates: Iterates, settings: Settings) -> None:
        self._iterates = iterates
        self._alpha = float(settings.alpha or self.ALPHA)

    def advance(self, most: int) -> int:
        for _ in range(count := min(most, self.CHECK_EVERY)):
            self._iterates.step(1.0, self._alpha, 0.0)
        return count

    def wants_residuals(self) -> bool:
        return True

    def consider(self, residuals: Residuals, remaining: float) -> None:
        """The step never changes."""


class RestartedHalpern:
    """Reflect fully, and lean toward the last restart point by 1 / (t + 2). Restarts move rho toward the ratio of how
    far the duals and the primals have moved."""

    def __init__(
        self,
        iterates: Iterates,
        settings: Settings,
        projection: Projection,
        tracker: Tracker,
        curved: bool,
        reweighting: Reweighting | None,
    ) -> None:
        self._iterates = iterates
        self._projection = projection
        self._tracker = tracker
        self._adaptive = settings.adaptive_rho
        self._reweighting = reweighting
        self._gain = float(settings.alpha or (GAIN if projection.exact else INEXACT_GAIN))
        self._lowest = iterates.rho / RHO_RANGE
        self._highest = iterates.rho * RHO_RANGE
        self._total = self._since = 0
        self._curved = curved
        self._anchored = not curved
        self._first = self._previous = self._now = math.inf
        self._restart_rho: float | None = None
        self._check_below: float | None = math.inf  # None until the first step under new penalties
        self._check_at = 10.0
        self._needed_fall = 1.0

    def advance(self, most: int) -> int:
        """A restart takes effect at the end of a step, and the residual of the next is its measure."""
        iterates = self._iterates
        fresh = self._since == 0
        count = 1 if fresh or self._restart_rho else min(most, self._look_every())
        for _ in range(count):
            gain, pull = (self._gain, 1 / (self._since + 2)) if self._anchored else (RELAXED_GAIN, 0.0)
            iterates.step(gain, gain, pull, self._restart_rho)
            self._since += 1
        self._total += count
        if self._restart_rho:
            self._tracker.factorizations += self._projection.set_rho(self._restart_rho)
            self._since = 0
            self._restart_rho = None
            return count
        self._previous = self._now
        self._now = iterates.residual()
        if fresh:
            self._first = self._previous = self._now
            if self._check_below is None:
                self._check_below = self._scaled_residual() / self._needed_fall
        elif self._should_restart():
            self._restart_rho = self._next_rho()
            rate = (self._now / (self._first + 1e-300)) ** (1 / (self._since - 1))
            if self._curved and self._total > GRACE:
                self._anchored = rate > (QUICK_ANCHORED_FALL if self._anchored else QUICK_FALL)
        return count

    def _look_every(self) -> int:
        return min(LOOK_EVERY + self._total // 50, LOOK_AT_LEAST_EVERY)

    def _should_restart(self) -> bool:
        fall = self._now / self._first if self._first > 0 else 0.0
        stalled = fall <= NECESSARY_FALL and self._now > self._previous
        return fall <= SUFFICIENT_FALL or stalled or self._since >= LONGEST_SHARE * self._total

    def _next_rho(self) -> float:
        rho = self._iterates.rho
        primal, dual = self._iterates.movement() if self._adaptive else (0.0, 0.0)
        if not 0 < primal + dual < math.inf:
            return rho
        change = min(max(dual / (rho * primal + 1e-300), 1e-4), 1e4) ** RHO_SMOOTHING
        if not self._projection.rho_is_free() and max(change, 1 / change) < REFACTOR_FROM**0.5:
            return rho
        return min(max(rho * change, self._lowest), self._highest)

    def wants_residuals(self) -> bool:
        """A check costs a pass, so wait until the fixed-point residual has fallen about as far as the last required."""
        if self._since < 2 or self._check_below is None:
            return False
        if self._reweighting and self._reweighting.due(self._total):
            return True
        return self._scaled_residual() <= self._check_below or self._total >= self._check_at

    def _scaled_residual(self) -> float:
        return self._now * math.sqrt(self._iterates.rho)

    def consider(self, residuals: Residuals, remaining: float) -> None:
        self._needed_fall = min(residuals.score, 1e4) ** 0.7
        self._check_below = self._scaled_residual() / self._needed_fall
        self._check_at = self._total + min(max(remaining, 2), 0.25 * self._total + 10)
        weights = self._reweighting
        steps = self._total
        if weights and weights.due(steps) and weights.renew(steps, self._next_rho(), residuals.score, remaining):
            self._since = 0
            self._restart_rho = None
            self._check_below = None
