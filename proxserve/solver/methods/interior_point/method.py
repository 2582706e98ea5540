"""Take interior-point steps until the point is optimal, a certificate appears, or they stop helping."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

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
from proxserve.solver.termination.outcome import Outcome

TYPICAL_STEPS = 20
MOST_STEPS = 200
SPARE_STEPS = 3  # once solved, cheap steps go on a little: they buy a margin of safety
SPARE_SCORE = 0.02  # which is enough at this share of the tolerance
CHEAP_SECONDS = 2.0
SETTLED = 2.0  # times the tolerance: the most that the last step may have moved the objective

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

    def __init__(self, cache: SetupCache, settings: Settings) -> None:
        self._cache = cache
        self._settings = settings

    def supports(self, problem: Model) -> bool:
        """Each step factorizes, so the factors must fit in memory."""
        return self.cost(problem) < math.inf

    def cost(self, problem: Model) -> float:
        system = self._cache.system(problem, self._settings)
        if system.kind == "cg":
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
        tracker = budget.tracker
        system = self._cache.system(problem, settings)
        check = HostCheck(problem, system.natural, settings, data_sizes(problem, system.natural))
        point = start.point or Point(*np.zeros((2, len(system.natural))))
        best = Outcome("stalled", point, check.examine(point), system.natural, system.origin(self.name), rho=start.rho)
        spare = SPARE_STEPS if self.cost(problem) < CHEAP_SECONDS else 0
        before = best.residuals.objective
        try:
            newton = _newton(problem, system, check, point, tracker)
            for _ in range(MOST_STEPS):
                if not newton.step():
                    break
                tracker.newton_steps += 1
                point = newton.point()
                residuals = check.examine(point)
                tracker.latest = (residuals.objective, residuals.primal, residuals.dual, residuals.gap)
                # On an ill-posed problem the residuals can be tiny while the objective still creeps a long way.
                allowed = SETTLED * settings.rel_tol * max(abs(before), settings.floor)
                settled = abs(residuals.objective - before) <= allowed
                before = residuals.objective
                if residuals.score < best.residuals.score and (settled or not residuals.solved):
                    best = replace(
                        best, status="solved" if residuals.solved else "stalled", point=point, residuals=residuals
                    )
                if best.final:
                    spare -= 1
                    if spare < 0 or best.residuals.score <= SPARE_SCORE:
                        break
                    continue
                for ray in newton.rays():
                    if certificate := find_certificate(problem, system.natural, ray):
                        return replace(best, status=certificate.status, ray=certificate.ray, rho=None)
                tracker.checkpoint()
        except np.linalg.LinAlgError:
            pass  # the steps have reached the limit of float64
        except OutOfTime:
            best.status = best.status if best.final else "time_limit"
        return best


def _newton(model: Model, system: ScaledSystem, check: HostCheck, start: Point, tracker: Tracker) -> Newton:
    if model.cones is None:
        return SeparableNewton(model, system, check.sizes, start, tracker.checkpoint)
    order = system.pattern.analysis.order if system.pattern else None
    return ConicNewton(model, system.natural, tracker.checkpoint, order)
