"""Take interior-point steps until the point is optimal, a certificate appears, or they stop helping."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from proxserve.solver.backends.interface import can_fetch
from proxserve.solver.methods.interior_point.conic import ConicNewton
from proxserve.solver.methods.interior_point.semidefinite import schur_flops
from proxserve.solver.methods.interior_point.separable import SeparableNewton
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget, OutOfTime, Tracker
from proxserve.solver.termination.certificates import find_certificate
from proxserve.solver.termination.optimality import HostCheck, data_sizes
from proxserve.solver.termination.outcome import Origin, Outcome, RunStatus

TYPICAL_STEPS = 20
MOST_STEPS = 200
CHEAP_SECONDS = 2.0
SETTLED = 2.0  # times the tolerance: the most that the last step may have moved the objective
MOST_PROOFS = 10  # that fail, before an acceptable point will do
LAST_PROOFS = 3  # on the best points, when the steps have ended
IDLE_STEPS = 8  # without a better score, once the estimate has passed


@dataclass(frozen=True)
class Finish:
    """How far to go on once the estimate passes, before a proof is tried: to this score, or for this many steps."""

    score: float
    steps: int


NO_FINISH = Finish(1.0, 0)
MARGIN = Finish(0.02, 3)  # where steps are cheap, they make the first proof likely to hold
EXACT_STEPS = 8
EXACT_TOLERANCE = 1e-11

# Rough costs of a step, on two cores.
DENSE_FLOPS_PER_SECOND = 5e10
SPARSE_FLOPS_PER_SECOND = 3e9  # cone form's factorization is sparse whatever A is
SCHUR_FLOPS_PER_SECOND = 2e10
STEP_OVERHEAD = 1e-3  # seconds in Python
PASSES_IN_A_STEP = 12
COORDINATE_SECONDS = 4e-7


class Newton(Protocol):
    """The iterate of either form."""

    def step(self) -> bool:
        """Whether a step could be taken."""

    def point(self) -> Point: ...

    def rays(self) -> list[Point]:
        """Candidates for a certificate."""


class InteriorPoint:
    name = "interior_point"

    def __init__(self, cache: SetupCache, settings: Settings, exact: bool = False) -> None:
        """If `exact`, the steps go on past the tolerance, to about the limit of float64."""
        self._exact = exact
        self._cache = cache
        self._settings = settings

    def supports(self, problem: Model) -> bool:
        """Each step factorizes, so the factors must fit in memory."""
        return self.cost(problem) < math.inf

    def cost(self, problem: Model) -> float:
        system = self._cache.system(problem, self._settings)
        if system.kind == "cg" or not (problem.cones is None or can_fetch(problem.A)):
            return math.inf
        if system.pattern:
            factor = system.pattern.analysis.seconds
        else:
            speed = DENSE_FLOPS_PER_SECOND if problem.cones is None else SPARSE_FLOPS_PER_SECOND
            factor = (system.gram_flops + min(system.shape) ** 3 / 3) / speed
        if problem.cones is not None:
            factor += schur_flops(problem) / SCHUR_FLOPS_PER_SECOND
        passes = PASSES_IN_A_STEP * system.pass_seconds
        return TYPICAL_STEPS * (STEP_OVERHEAD + factor + passes + COORDINATE_SECONDS * len(system.unit))

    def run(self, problem: Model, start: Start, budget: Budget) -> Outcome:
        """Its steps are counted apart from `max_iter`. If they find nothing better, the outcome holds the start."""
        settings = self._settings
        system = self._cache.system(problem, settings)
        finish = MARGIN if self.cost(problem) < CHEAP_SECONDS else NO_FINISH
        if self._exact:
            finish = Finish(min(EXACT_TOLERANCE / settings.rel_tol, MARGIN.score), EXACT_STEPS)
        return _Run(problem, system, settings, budget, start, system.origin(self.name)).until_solved(finish)


class _Run:
    def __init__(
        self, model: Model, system: ScaledSystem, settings: Settings, budget: Budget, start: Start, origin: Origin
    ) -> None:
        self._model = model
        self._system = system
        self._settings = settings
        self._budget = budget
        self._check = HostCheck(model, system.natural, settings, data_sizes(model, system.natural), system.hints())
        point = start.point or Point(*np.zeros((2, len(system.natural))))
        self._best = Outcome("stalled", point, self._check.examine(point), system.natural, origin, rho=start.rho)
        self._untried: list[Outcome] = []  # points that no proof was tried on
        self._acceptable: Outcome | None = None

    def until_solved(self, finish: Finish) -> Outcome:
        status: RunStatus = "stalled"
        try:
            if outcome := self._take_steps(finish):
                return outcome
        except np.linalg.LinAlgError:
            pass  # the steps have reached the limit of float64
        except OutOfTime:
            status = "time_limit"
        return self._try_proofs(LAST_PROOFS) or self._acceptable or replace(self._best, status=status)

    def _take_steps(self, finish: Finish) -> Outcome | None:
        check = self._check
        tracker = self._budget.tracker
        newton = _newton(self._model, self._system, self._best.point, tracker)
        if isinstance(newton, ConicNewton):
            check.hints = replace(check.hints, newton_step=newton.cancel)
        before = self._best.residuals.objective
        best_score = math.inf
        spare = finish.steps
        idle = 0
        for _ in range(MOST_STEPS):
            if not newton.step():
                break
            tracker.newton_steps += 1
            point = newton.point()
            residuals = check.examine(point)
            tracker.latest = (residuals.objective, residuals.primal, residuals.dual, residuals.gap)
            # On an ill-posed problem the residuals can be tiny while the objective still creeps a long way.
            allowed = SETTLED * self._settings.rel_tol * max(abs(before), check.objective_floor)
            settled = abs(residuals.objective - before) <= allowed
            before = residuals.objective
            outcome = replace(self._best, point=point, residuals=residuals)
            if residuals.score < self._best.residuals.score:
                self._best = outcome
            if settled:
                self._untried = [*sorted(self._untried, key=_score)[:LAST_PROOFS], outcome]
            idle = 0 if residuals.score < 0.9 * best_score else idle + (best_score <= 1)
            best_score = min(best_score, residuals.score)
            if settled and residuals.score <= 1:
                spare -= 1
                if (spare < 0 or residuals.score <= finish.score) and (proved := self._try_proofs(1)):
                    return proved
            if self._acceptable and (idle >= IDLE_STEPS or check.failures >= MOST_PROOFS):
                break
            for ray in newton.rays():
                if certificate := find_certificate(self._model, self._system.natural, ray, check.hints):
                    return replace(self._best, status=certificate.status, ray=certificate.ray, rho=None)
            tracker.checkpoint()
        return None

    def _try_proofs(self, count: int) -> Outcome | None:
        """On the best `count` of the untried points."""
        self._untried.sort(key=_score)
        for _ in range(min(count, len(self._untried))):
            outcome = self._untried.pop(0)
            residuals = self._check.examine(outcome.point)
            if self._budget.needs_proof:
                residuals = self._check.certify(outcome.point, residuals)
            outcome = replace(outcome, status="solved", residuals=residuals)
            if residuals.solved or (residuals.score <= 1 and not self._budget.needs_proof):
                return outcome
            if residuals.acceptable and not (self._acceptable and _score(self._acceptable) < residuals.score):
                self._acceptable = outcome
        return None


def _score(outcome: Outcome) -> float:
    return outcome.residuals.score


def _newton(model: Model, system: ScaledSystem, start: Point, tracker: Tracker) -> Newton:
    if model.cones is None:
        return SeparableNewton(model, system, start, tracker.checkpoint)
    order = system.pattern.analysis.order if system.pattern else None
    return ConicNewton(model, system.natural, tracker.checkpoint, order)
