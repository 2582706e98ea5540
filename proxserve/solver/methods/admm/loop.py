"""The one iteration loop, for both forms, every step rule and both back ends."""

import math
from dataclasses import replace

import numpy as np

from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.vector_kernels import combine
from proxserve.solver.functions.table import settle
from proxserve.solver.methods.admm.forecast import Forecast
from proxserve.solver.methods.admm.fused_iterates import iterates_for
from proxserve.solver.methods.admm.reweighting import Reweighting
from proxserve.solver.methods.admm.step_rules import Pdos, Pogs, RestartedHalpern, StepRule
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.budget import Budget, OutOfTime
from proxserve.solver.termination.certificates import find_certificate
from proxserve.solver.termination.optimality import HostCheck, ResidualCheck, Residuals, data_sizes
from proxserve.solver.termination.outcome import Origin, Outcome, RunStatus

ROUNDING = 3e-6  # the primal residual at which single precision gives out
FIRST_CERTIFICATE = 40  # iterations; each later search comes after half as many again
FEWEST_ITERATIONS = 50  # before giving up: a re-solve seldom needs more, and a forecast from fewer means little
FORECAST_AFTER = 0.15  # the share of the rival method's cost from which a forecast may end the run
FORECAST_SHORTFALL = 2.5  # how much too hopeful forecasts are, where ADMM crawls
PROOFS_TRIED = 4  # before a point without one is accepted
NO_PROGRESS = 0.8  # a score above this share of the best so far
NEARLY_SOLVED_GAP = 0.01  # with this gap and small residuals, no certificate is looked for


class Loop:
    def __init__(self, model: Model, system: ScaledSystem, settings: Settings, budget: Budget, origin: Origin) -> None:
        self._needs_proof = budget.needs_proof
        self._origin = origin
        self.model = model
        self._system = system
        self._settings = settings
        self._tracker = budget.tracker
        self._iterates = iterates = iterates_for(system, model)
        self._sizes = data_sizes(model, system.natural)
        self._host_check = HostCheck(model, system.natural, settings, self._sizes, system.hints())
        self._check = (
            None
            if system.backend is CPU
            else ResidualCheck(system.backend, model, iterates.table, system.device_natural, settings, self._sizes)
        )
        self._rule: StepRule
        self._rounds = system.precision == "float32"
        self.acceptable: Outcome | None = None  # the latest point that lacks only a proof
        self._steps = 0
        self._next_certificate = FIRST_CERTIFICATE

    def start(self, point: Point | None, rho: float | None) -> Outcome | None:
        """Begin at `point`, or at zero. Returns an outcome if the point is already a solution."""
        iterates = self._iterates
        n = self.model.columns
        iterates.rho = rho = float(rho or self._first_rho())
        if point is None:
            iterates.clear()
        else:
            iterates.place(point)
            if outcome := self._answer(self._measure(), last_method=False):
                return outcome
            product = iterates.product if self._check else self._host_check.product
            if self.model.P is None:  # mu = -A'nu, even where the new g disagrees
                iterates.backend.launch(combine, n, -1.0, product[:n], 0.0, product[:n], iterates.dual[:n])
        if self._settings.method == "auto" and self.model.free_columns.all():
            # Their light penalty would turn any other mu into a leap in x, which a full reflection never damps.
            iterates.backend.launch(settle, n, iterates.table, iterates.t, iterates.dual)
        self._tracker.factorizations += iterates.begin(rho) and self._system.used
        self._system.used = True
        if self._settings.method == "auto":
            self._rule = RestartedHalpern(
                iterates, self._settings, self._system.projection, self._tracker, self.model.curved, self._reweighting()
            )
        else:
            self._rule = (Pogs if self.model.cones is None else Pdos)(iterates, self._settings)
        return None

    def _reweighting(self) -> Reweighting | None:
        iterates = self._iterates
        wanted = self._settings.adaptive_rho and self.model.cones is None
        if wanted and iterates.can_reweigh:
            return Reweighting(iterates, self._system, self._tracker)
        return None

    def _first_rho(self) -> float:
        """PDOS's 1 / lambda = |c| / |b|; `auto` takes the like for any costs, and POGS takes 1."""
        primal = self._sizes.scaled_primal
        dual = self._sizes.scaled_dual
        if self._settings.method == "classic":
            if self.model.cones is None:
                return 1.0
            n = self.model.columns
            primal = float(np.linalg.norm(self.model.b / self._system.unit[n:]))
        return min(max(dual / primal, 1e-30), 1e30) if 0 < primal < math.inf and 0 < dual < math.inf else 1.0

    def run(self, budget: Budget, rival: float) -> Outcome:
        """Iterate until there is an answer, or the budget is spent.

        `rival` is the next method's cost, in iterations. If it is finite, the run also stalls when that method is
        forecast to be cheaper, or when single precision stops progress.
        """
        iterates = self._iterates
        rule = self._rule
        tracker = self._tracker
        end = self._steps + budget.iterations
        forecast = Forecast()
        setbacks = 0
        while self._steps < end:
            taken = rule.advance(end - self._steps)
            self._steps += taken
            tracker.iterations += taken
            self._system.projection.review()
            if rule.wants_residuals():
                iterates.unscale()
                residuals = self._measure()
                if outcome := self._answer(residuals, last_method=rival == math.inf):
                    return outcome
                residuals = replace(residuals, score=max(residuals.score / (self._host_check.threshold or 1), 1.01))
                if not math.isfinite(iterates.residual()):
                    return self._outcome("numerical_error")
                if self._steps >= self._next_certificate and (proof := self._look_for_certificate(residuals)):
                    return proof
                rounded = self._rounds and residuals.primal < ROUNDING and residuals.score > NO_PROGRESS * forecast.best
                setbacks = setbacks + 1 if rounded else 0
                remaining = forecast.remaining(self._steps, residuals.score)
                tried = self._steps >= max(FORECAST_AFTER * rival, FEWEST_ITERATIONS)
                if rival < math.inf and (setbacks >= 2 or (tried and FORECAST_SHORTFALL * remaining > rival)):
                    return self._outcome(budget.unfinished)
                rule.consider(residuals, remaining)
            try:
                tracker.checkpoint()
            except OutOfTime:
                return self._stop("time_limit")
        return self._stop(budget.unfinished)

    def _measure(self) -> Residuals:
        iterates = self._iterates
        if self._check is None:
            residuals = self._host_check.examine(Point(iterates.t, iterates.dual))
            self._rounds = not iterates.centre(self._host_check.product) and self._rounds
        else:
            iterates.multiply()
            residuals = self._check.measure(iterates.t, iterates.dual, iterates.product, iterates.Px)
        self._tracker.latest = (residuals.objective, residuals.primal, residuals.dual, residuals.gap)
        self._latest = residuals
        return residuals

    def _outcome(self, status: RunStatus) -> Outcome:
        """The measured point. What a GPU measured on the scaled matrix is measured again on the user's own."""
        point = self._iterates.fetch()
        residuals = self._host_check.examine(point) if self._check else self._latest
        return Outcome(status, point, residuals, self._system.natural, self._origin, rho=self._iterates.rho)

    def _stop(self, status: RunStatus) -> Outcome:
        self._iterates.unscale()
        return self._answer(self._measure(), last_method=False) or self._outcome(status)

    def _answer(self, residuals: Residuals, last_method: bool) -> Outcome | None:
        """The measured point, if it is solved. If no method follows, an acceptable one will do in the end."""
        check = self._host_check
        if not check.due(residuals):
            return None
        outcome = self._outcome("solved")
        if not self._needs_proof:
            return outcome if outcome.residuals.score <= 1 else None
        outcome.residuals = check.certify(outcome.point, outcome.residuals)
        if outcome.residuals.solved:
            return outcome
        if outcome.residuals.acceptable:
            self.acceptable = outcome
        return self.acceptable if last_method and check.failures >= PROOFS_TRIED else None

    def _look_for_certificate(self, residuals: Residuals) -> Outcome | None:
        self._next_certificate = 3 * self._steps // 2
        nearly = max(residuals.primal, residuals.dual) <= self._settings.rel_tol and residuals.gap < NEARLY_SOLVED_GAP
        if nearly and not self._host_check.failures:
            return None
        certificate = find_certificate(self.model, self._system.natural, self._iterates.drift(), self._host_check.hints)
        if self._settings.method == "classic":
            self._iterates.drop_anchor()
        if certificate is None:
            return None
        outcome = self._outcome(certificate.status)
        outcome.ray = certificate.ray
        return outcome
