"""ADMM as a method."""

from proxserve.solver.methods.admm.loop import Loop
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.scaled_system import TYPICAL_ITERATIONS
from proxserve.solver.problem.model import Model
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.outcome import Outcome


class Admm:
    name = "admm"

    def __init__(self, cache: SetupCache, settings: Settings) -> None:
        self._cache = cache
        self._settings = settings
        self._loop: Loop | None = None

    def supports(self, problem: Model) -> bool:
        return True

    def iteration_seconds(self, problem: Model) -> float:
        """A semidefinite cone adds its eigendecomposition."""
        sides = problem.cones.psd if problem.cones else ()
        eigenvalues = sum(3e-6 + 1.5e-7 * side**2 + 1e-9 * side**3 for side in sides)
        return self._cache.system(problem, self._settings).step_seconds + eigenvalues

    def cost(self, problem: Model) -> float:
        return TYPICAL_ITERATIONS * self.iteration_seconds(problem)

    def run(self, problem: Model, start: Start, budget: Budget) -> Outcome:
        if self._loop is None or self._loop.model is not problem:
            system = self._cache.system(problem, self._settings)
            self._loop = Loop(problem, system, self._settings, budget, system.origin(self.name))
        return self._loop.start(start.point, start.rho) or self.resume(budget)

    @property
    def acceptable(self) -> Outcome | None:
        """The latest point that lacked only a proof."""
        return self._loop.acceptable if self._loop else None

    def resume(self, budget: Budget) -> Outcome:
        """Go on from where the last run stopped, with its anchor and penalties."""
        assert self._loop is not None
        return self._loop.run(budget, budget.rival_seconds / self.iteration_seconds(self._loop.model))
