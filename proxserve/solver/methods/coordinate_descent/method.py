"""Coordinate descent as a method, for one problem or along a path of penalties."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.interface import in_host_memory
from proxserve.solver.methods.coordinate_descent.columns import Columns
from proxserve.solver.methods.coordinate_descent.descent import Descent, Standing
from proxserve.solver.methods.coordinate_descent.distant import DistantColumns
from proxserve.solver.methods.coordinate_descent.subproblem import BLAS_SPEEDUP
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.scaled_system import rows_digest
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.result import PathStep
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget, OutOfTime
from proxserve.solver.termination.optimality import HostCheck, Residuals, data_sizes
from proxserve.solver.termination.outcome import Origin, Outcome, RunStatus
from proxserve.solver.termination.proof import prove
from proxserve.solver.termination.repair import Hints

TYPICAL_PASSES = 30
MOST_PASSES = 3000  # worth of work, beyond that of a few factorizations; then another method takes over
LEAST_WORK = 3e7
ADMM_PASSES = 100  # about what it needs on a dense matrix beside its Gram product,
ADMM_TOLERANCE = 1e-4  # down to this tolerance
EXACT_ENTRIES = 5_000  # on a smaller matrix, exact steps are so cheap that they go on to this tolerance
EXACT_TOLERANCE = 1e-12
TIGHTER = (1.0, 1e-2, 1e-5)  # times the tolerance, for as long as the proof fails
DRIFT = 1e-15  # of the steps' sizes: by so much y may differ from A x


def _most_work(model: Model) -> float:
    return LEAST_WORK + MOST_PASSES * model.A.entries + min(*model.A.shape, 5000) ** 3


class CoordinateDescent:
    name = "coordinate_descent"

    def __init__(self, cache: SetupCache, settings: Settings) -> None:
        self._cache = cache
        self._settings = settings

    def supports(self, problem: Model) -> bool:
        """Graph form, where every row is smooth, and every column has at most a kink, e and bounds."""
        if problem.cones is not None or problem.blocks:
            return False
        indexable = problem.A.entries < 2**31 or not (problem.A.sparse and problem.A.local)
        return indexable and problem.f.all_smooth and problem.g.all_piecewise_quadratic

    def cost(self, problem: Model) -> float:
        return TYPICAL_PASSES * 8 * problem.A.entries / CPU.speed

    def _descent(self, model: Model, budget: Budget, start: Start) -> Descent:
        idle = np.flatnonzero(model.g.idle)[::-1]
        if len(idle) > 1:  # the most nearly constant
            idle = idle[np.argsort(-abs(model.A.transposed_dot(np.ones(model.A.shape[0]))[idle]), kind="stable")]
        pivot = int(idle[0]) if idle.size else None
        key = ("columns", rows_digest(model.A).digest(), pivot)
        kind = Columns if in_host_memory(model.A) else DistantColumns
        store = self._cache.get(key, model, lambda: kind(model.A, pivot))
        return Descent(model, store, pivot, budget, None if start.point is None else start.point.t[: model.columns])

    def _minimize(
        self, model: Model, descent: Descent, tolerance: float, work: float, guess: Floats | None = None
    ) -> Standing:
        descent.work_left = work
        exact = model.A.entries <= EXACT_ENTRIES
        return descent.minimize(min(tolerance, EXACT_TOLERANCE) if exact else tolerance, guess, exact)

    def _work_for_one(self, model: Model) -> float:
        """Sweeps crawl when a wide fit has about as many nonzeros as rows. They then stop at the cost of ADMM."""
        m, n = model.A.shape
        if model.A.sparse or m >= n or self._settings.rel_tol < ADMM_TOLERANCE:
            return _most_work(model)
        return LEAST_WORK + model.A.entries * (ADMM_PASSES + m / BLAS_SPEEDUP)

    def run(self, problem: Model, start: Start, budget: Budget) -> Outcome:
        descent = self._descent(problem, budget, start)
        try:
            for share in TIGHTER:
                standing = self._minimize(problem, descent, share * self._settings.rel_tol, self._work_for_one(problem))
                outcome = self._outcome(problem, descent, standing, budget.unfinished)
                if outcome.status == "solved" or descent.work_left <= 0 or budget.exhausted:
                    break
        except OutOfTime:
            outcome = self._outcome(problem, descent, descent.standing(), "time_limit")
        return outcome

    def _outcome(self, model: Model, descent: Descent, standing: Standing, otherwise: RunStatus) -> Outcome:
        """Its own bound serves the proof if it has one that is near enough. Otherwise the dual point is repaired."""
        settings = self._settings
        y = model.A.dot(descent.x)
        point = Point(np.concatenate([descent.x, y]), np.concatenate([standing.survey.mu, descent.nu]))
        residuals = Residuals(standing.objective, 0.0, standing.dual_residual, math.inf, math.inf, (0, 0, 0, 0))
        natural = np.ones(len(point.t))
        if standing.proved and standing.gap <= settings.rel_tol * standing.size:
            hints = Hints(bound=standing.objective - standing.gap - 1e-15 * abs(standing.objective))
            proof = prove(model, natural, settings, point, np.concatenate([descent.pull, y]), True, hints)
            found = {"objective": proof.objective, "gap": proof.gap, "lower_bound": proof.lower_bound}
            residuals = replace(residuals, **found, score=proof.score, solved=proof.holds)  # type: ignore[arg-type]
        if not residuals.solved and np.isfinite(point.t).all():
            natural = self._cache.equilibration(model).natural
            check = HostCheck(model, natural, settings, data_sizes(model, natural), Hints())
            residuals = check.certify(point, check.examine(point))
        origin = Origin(self.name, "direct", "float64", None)
        return Outcome("solved" if residuals.solved else otherwise, point, residuals, natural, origin, Ax=y)

    def path(self, problem: Model, factors: Floats, start: Start, budget: Budget) -> Iterator[PathStep]:
        """With g times each factor in turn. It ends at the first step that its own dual point does not prove."""
        descent = self._descent(problem, budget, start)
        tracker = budget.tracker
        earlier = None
        for k, factor in enumerate(factors.tolist()):
            latest = descent.x.copy()
            guess = None
            if earlier is not None and factors[k - 1] != factors[k - 2]:  # a lasso's path is piecewise linear
                guess = latest + (latest - earlier) * (factor - factors[k - 1]) / (factors[k - 1] - factors[k - 2])
            earlier = latest if k else None
            descent.penalty.factor = factor
            tracker.iterations = 0
            standing = self._minimize(problem, descent, self._settings.rel_tol, _most_work(problem), guess)
            gap = standing.gap + DRIFT * float(abs(descent.nu) @ abs(descent.y))
            if not (standing.proved and gap <= self._settings.rel_tol * standing.size):
                return
            yield PathStep("solved", descent.x.copy(), standing.objective, standing.objective - gap, tracker.iterations)
