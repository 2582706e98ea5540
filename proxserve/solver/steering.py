"""What differs between the methods: the size of each step, and when rho changes."""

import math
from typing import Protocol

from proxserve.solver import tuning
from proxserve.solver.iterates import Iterates
from proxserve.solver.linear.projection import Projection
from proxserve.solver.reweighting import Reweighting
from proxserve.solver.settings import Settings
from proxserve.solver.verdict import Verdict
from proxserve.solver.watch import Watch


class Steering(Protocol):
    def advance(self, most: int) -> int:
        """Take at most `most` steps, and return how many."""

    def wants_verdict(self) -> bool: ...

    def consider(self, verdict: Verdict, remaining: float) -> None:
        """Learn from a verdict that was not `solved`, and from a forecast of the `remaining` iterations."""


class Pogs:
    """Algorithm 1 with over-relaxation, and algorithm 3 for rho."""

    ALPHA, DELTA, TAU = 1.7, 1.05, 0.8

    def __init__(self, iterates: Iterates, settings: Settings) -> None:
        self._iterates, self._settings, self._alpha = iterates, settings, float(settings.alpha or self.ALPHA)
        self._k = self._lowered = self._raised = 0
        self._tightening = 1.0

    def advance(self, most: int) -> int:
        self._iterates.step(self._alpha, self._alpha, 0.0)
        self._k += 1
        return 1

    def wants_verdict(self) -> bool:
        return True

    def consider(self, verdict: Verdict, remaining: float) -> None:
        settings, rho = self._settings, self._iterates.rho
        primal, y_size, dual, mu_size = verdict.scaled
        primal_met = primal < self._tightening * (settings.abs_tol + settings.rel_tol * y_size)
        dual_met = dual < self._tightening * (settings.abs_tol + settings.rel_tol * mu_size)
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

    ALPHA, CHECK_EVERY = 1.8, 10

    def __init__(self, iterates: Iterates, settings: Settings) -> None:
        self._iterates, self._alpha = iterates, float(settings.alpha or self.ALPHA)

    def advance(self, most: int) -> int:
        for _ in range(count := min(most, self.CHECK_EVERY)):
            self._iterates.step(1.0, self._alpha, 0.0)
        return count

    def wants_verdict(self) -> bool:
        return True

    def consider(self, verdict: Verdict, remaining: float) -> None:
        """The step never changes."""


class RestartedHalpern:
    """Reflect fully, and lean toward the last restart point by 1 / (t + 2). Restarts move rho toward the ratio of how
    far the duals and the primals have moved."""

    def __init__(
        self,
        iterates: Iterates,
        settings: Settings,
        projection: Projection,
        watch: Watch,
        curved: bool,
        reweighting: Reweighting | None,
    ) -> None:
        self._iterates, self._projection, self._watch = iterates, projection, watch
        self._adaptive, self._reweighting = settings.adaptive_rho, reweighting
        self._gain = float(settings.alpha or (tuning.GAIN if projection.exact else tuning.INEXACT_GAIN))
        self._lowest, self._highest = iterates.rho / tuning.RHO_RANGE, iterates.rho * tuning.RHO_RANGE
        self._total = self._since = 0
        self._curved, self._anchored = curved, not curved
        self._first = self._previous = self._now = math.inf
        self._restart_rho: float | None = None
        self._verdict_residual: float | None = math.inf  # None until the first step under new penalties
        self._verdict_at, self._needed_fall = 10.0, 1.0

    def advance(self, most: int) -> int:
        """A restart takes effect at the end of a step, and the residual of the next is its measure."""
        iterates, fresh = self._iterates, self._since == 0
        count = 1 if fresh or self._restart_rho else min(most, self._look_every())
        for _ in range(count):
            gain, pull = (self._gain, 1 / (self._since + 2)) if self._anchored else (tuning.RELAXED_GAIN, 0.0)
            iterates.step(gain, gain, pull, self._restart_rho)
            self._since += 1
        self._total += count
        if self._restart_rho:
            self._watch.factorizations += self._projection.set_rho(self._restart_rho)
            self._since, self._restart_rho = 0, None
            return count
        self._previous, self._now = self._now, iterates.residual()
        if fresh:
            self._first = self._previous = self._now
            if self._verdict_residual is None:
                self._verdict_residual = self._scaled_residual() / self._needed_fall
        elif self._should_restart():
            self._restart_rho = self._next_rho()
            rate = (self._now / (self._first + 1e-300)) ** (1 / (self._since - 1))
            if self._curved and self._total > tuning.GRACE:
                self._anchored = rate > (tuning.QUICK_ANCHORED_FALL if self._anchored else tuning.QUICK_FALL)
        return count

    def _look_every(self) -> int:
        return min(tuning.LOOK_EVERY + self._total // 50, 25)

    def _should_restart(self) -> bool:
        fall = self._now / self._first if self._first > 0 else 0.0
        stalled = fall <= tuning.NECESSARY_FALL and self._now > self._previous
        return fall <= tuning.SUFFICIENT_FALL or stalled or self._since >= tuning.LONGEST_SHARE * self._total

    def _next_rho(self) -> float:
        rho = self._iterates.rho
        primal, dual = self._iterates.movement() if self._adaptive else (0.0, 0.0)
        if not 0 < primal + dual < math.inf:
            return rho
        change = min(max(dual / (rho * primal + 1e-300), 1e-4), 1e4) ** tuning.RHO_SMOOTHING
        if not self._projection.rho_is_free() and max(change, 1 / change) < tuning.REFACTOR_FROM**0.5:
            return rho
        return min(max(rho * change, self._lowest), self._highest)

    def wants_verdict(self) -> bool:
        """A verdict costs a pass, so wait until the residual has fallen about as far as the last one required."""
        if self._since < 2 or self._verdict_residual is None:
            return False
        if self._reweighting and self._reweighting.due(self._total):
            return True
        return self._scaled_residual() <= self._verdict_residual or self._total >= self._verdict_at

    def _scaled_residual(self) -> float:
        return self._now * math.sqrt(self._iterates.rho)

    def consider(self, verdict: Verdict, remaining: float) -> None:
        self._needed_fall = min(verdict.score, 1e4) ** 0.7
        self._verdict_residual = self._scaled_residual() / self._needed_fall
        self._verdict_at = self._total + min(max(remaining, 2), 0.25 * self._total + 10)
        weights, steps = self._reweighting, self._total
        if weights and weights.due(steps) and weights.renew(steps, self._next_rho(), verdict.score, remaining):
            self._since, self._restart_rho, self._verdict_residual = 0, None, None
