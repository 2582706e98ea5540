"""The one iteration loop, for both forms, both methods and both back ends."""

import math

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.certificates import find_certificate
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.forecast import Forecast
from proxserve.solver.fused_iterates import FusedIterates, iterates_for
from proxserve.solver.kernels.iteration import combine
from proxserve.solver.kernels.separable import settle
from proxserve.solver.model import Model, Point
from proxserve.solver.outcome import Outcome
from proxserve.solver.prepared import Prepared
from proxserve.solver.result import Status
from proxserve.solver.reweighting import Reweighting
from proxserve.solver.settings import Settings
from proxserve.solver.steering import Pdos, Pogs, RestartedHalpern, Steering
from proxserve.solver.verdict import ExactJudge, Judge, Verdict, data_sizes
from proxserve.solver.watch import OutOfTime, Watch

ROUNDING = 3e-6  # the primal residual at which single precision gives out
FIRST_CERTIFICATE = 40  # iterations; each later search comes after half as many again


class Splitting:
    def __init__(self, model: Model, prepared: Prepared, settings: Settings, watch: Watch) -> None:
        self._model, self._prepared, self._settings, self._watch = model, prepared, settings, watch
        self._iterates = iterates = iterates_for(prepared, model)
        self._sizes = data_sizes(model, prepared.natural)
        self.exact = ExactJudge(model, prepared.natural, settings, self._sizes)
        self._judge = (
            None
            if prepared.backend is CPU
            else Judge(prepared.backend, model, iterates.table, prepared.device_natural, settings, self._sizes)
        )
        self._steering: Steering
        self._rounds = prepared.precision == "float32"
        self._steps, self._next_certificate = 0, FIRST_CERTIFICATE

    def start(self, point: Point | None, rho: float | None) -> Outcome | None:
        """Begin at `point`, or at zero. Returns an outcome if the point is already a solution."""
        iterates, n = self._iterates, self._model.columns
        iterates.rho = rho = float(rho or self._first_rho())
        if point is None:
            iterates.clear()
        else:
            iterates.place(point)
            if self._measure().solved and (outcome := self._outcome("solved")).verdict.solved:
                return outcome
            product = iterates.product if self._judge else self.exact.product
            if self._model.P is None:  # mu = -A'nu, even where the new g disagrees
                iterates.backend.launch(combine, n, -1.0, product[:n], 0.0, product[:n], iterates.dual[:n])
        if self._settings.method == "auto" and self._model.free_columns.all():
            # Their light penalty would turn any other mu into a leap in x, which a full reflection never damps.
            iterates.backend.launch(settle, n, iterates.table, iterates.t, iterates.dual)
        self._watch.factorizations += iterates.begin(rho) and self._prepared.used
        self._prepared.used = True
        if self._settings.method == "auto":
            self._steering = RestartedHalpern(
                iterates,
                self._settings,
                self._prepared.projection,
                self._watch,
                self._model.curved,
                self._reweighting(),
            )
        else:
            self._steering = (Pogs if self._model.cones is None else Pdos)(iterates, self._settings)
        return None

    def _reweighting(self) -> Reweighting | None:
        iterates, wanted = self._iterates, self._settings.adaptive_rho and self._model.cones is None
        if wanted and isinstance(iterates, FusedIterates) and iterates.can_reweigh:
            return Reweighting(iterates, self._prepared, self._watch)
        return None

    def _first_rho(self) -> float:
        """PDOS's 1 / lambda = |c| / |b|; `auto` takes the like for any costs, and POGS takes 1."""
        primal, dual = self._sizes.scaled_primal, self._sizes.scaled_dual
        if self._settings.method == "classic":
            if self._model.cones is None:
                return 1.0
            n = self._model.columns
            primal = float(np.linalg.norm(self._model.b / self._prepared.unit[n:]))
        return min(max(dual / primal, 1e-30), 1e30) if 0 < primal < math.inf and 0 < dual < math.inf else 1.0

    def run(self, most: int, rival: float | None = None) -> Outcome:
        """Iterate until there is an answer, or for `most` more steps. `rival` is the cost, in steps, of finishing by
        other means: stop sooner if that is clearly cheaper, or if rounding stops progress."""
        iterates, steering, watch = self._iterates, self._steering, self._watch
        end, forecast, setbacks = self._steps + most, Forecast(), 0
        while self._steps < end:
            taken = steering.advance(end - self._steps)
            self._steps += taken
            watch.iterations += taken
            self._prepared.projection.review()
            if steering.wants_verdict():
                iterates.unscale()
                verdict = self._measure()
                if verdict.solved and (outcome := self._outcome("solved")).verdict.solved:
                    return outcome
                if not math.isfinite(iterates.residual()):
                    return self._outcome("numerical_error")
                if self._steps >= self._next_certificate and (proof := self._look_for_certificate(verdict)):
                    return proof
                rounded = self._rounds and verdict.primal < ROUNDING and verdict.score > 0.8 * forecast.best
                setbacks, remaining = setbacks + 1 if rounded else 0, forecast.remaining(self._steps, verdict.score)
                tried = self._steps >= max(tuning.FORECAST_AFTER * (rival or 0), tuning.FEWEST_BEFORE_NEWTON)
                if rival and (setbacks >= 2 or (tried and tuning.FORECAST_SHORTFALL * remaining > rival)):
                    return self._outcome("max_iter")
                steering.consider(verdict, remaining)
            try:
                watch.pulse()
            except OutOfTime:
                return self._stop("time_limit")
        return self._stop("max_iter")

    def _measure(self) -> Verdict:
        iterates = self._iterates
        if self._judge is None:
            verdict = self.exact.examine(Point(iterates.t, iterates.dual))
            self._rounds = not iterates.centre(self.exact.product) and self._rounds
        else:
            iterates.multiply()
            verdict = self._judge.measure(iterates.t, iterates.dual, iterates.product, iterates.Px)
        self._watch.latest = (verdict.objective, verdict.primal, verdict.dual, verdict.gap)
        self._latest = verdict
        return verdict

    def _outcome(self, status: Status) -> Outcome:
        """The measured point. What another device measured is measured again on the host."""
        point = self._iterates.fetch()
        exact = self.exact.examine(point) if self._judge else self._latest
        return Outcome(status, point, exact, self._prepared.natural, rho=self._iterates.rho)

    def _stop(self, status: Status) -> Outcome:
        self._iterates.unscale()
        self._measure()
        outcome = self._outcome(status)
        outcome.status = "solved" if outcome.verdict.solved else status
        return outcome

    def _look_for_certificate(self, verdict: Verdict) -> Outcome | None:
        self._next_certificate = 3 * self._steps // 2
        if max(verdict.primal, verdict.dual) <= self._settings.rel_tol and verdict.gap < 0.01:
            return None
        certificate = find_certificate(self._model, self._prepared.natural, self._iterates.drift())
        if self._settings.method == "classic":
            self._iterates.drop_anchor()
        if certificate is None:
            return None
        outcome = self._outcome(certificate.status)
        outcome.ray = certificate.ray
        return outcome
