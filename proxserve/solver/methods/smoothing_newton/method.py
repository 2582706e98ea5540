"""The smoothing Newton method as a method."""

import numpy as np

from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.functions.shape import CONSTANT_SLOPE, KINKED
from proxserve.solver.methods.smoothing_newton.descent import Descent
from proxserve.solver.methods.smoothing_newton.hessian import HESSIAN_ROWS
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.scaled_system import GRAM_FLOPS_PER_SECOND
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.outcome import Origin, Outcome

MOST_COLUMNS = 3_000  # its Hessian is dense, and is factorized several times in a step
TYPICAL_STEPS = 15


class SmoothingNewton:
    name = "smoothing_newton"

    def __init__(self, cache: SetupCache, settings: Settings) -> None:
        self._cache = cache
        self._settings = settings

    def supports(self, problem: Model) -> bool:
        """Graph form, where every row is piecewise linear and has no bound."""
        if problem.cones is not None or problem.columns > MOST_COLUMNS:
            return False
        return bool(((problem.row_kinds == KINKED) | (problem.row_kinds == CONSTANT_SLOPE)).all())

    def cost(self, problem: Model) -> float:
        """A step takes about half a pass, and the Gram product of the rows near their kinks."""
        half_a_pass = problem.A.entries * problem.A.dtype.itemsize / 2 / CPU.speed
        return TYPICAL_STEPS * (half_a_pass + HESSIAN_ROWS * problem.columns**3 / GRAM_FLOPS_PER_SECOND)

    def run(self, problem: Model, start: Start, budget: Budget) -> Outcome:
        natural = self._cache.equilibration(problem).natural
        origin = Origin(self.name, "direct", problem.A.dtype.name, problem.A.rows)
        point = start.point or Point(*np.zeros((2, len(natural))))
        return Descent(problem, natural, self._settings, budget, point, origin).run()
