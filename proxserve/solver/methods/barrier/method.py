"""Take barrier steps until the point is proved, a certificate appears, or they stop helping."""

import math
from dataclasses import replace

import numpy as np

from proxserve.solver.backends.dense_rows import DenseRows
from proxserve.solver.methods.barrier.feasibility import seek_certificate
from proxserve.solver.methods.barrier.history import History
from proxserve.solver.methods.barrier.iterate import Iterate
from proxserve.solver.methods.barrier.preconditioner import LARGEST_SIDE
from proxserve.solver.methods.barrier.sparsity import on_its_kinks
from proxserve.solver.methods.barrier.start import lay_out
from proxserve.solver.methods.barrier.termination import Termination
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.scaled_system import GRAM_FLOPS_PER_SECOND, rows_digest
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget, OutOfTime
from proxserve.solver.termination.certificates import unboundedness
from proxserve.solver.termination.outcome import Origin, Outcome, RunStatus

TYPICAL_STEPS = 15
MOST_STEPS = 200
AIM = 0.3  # of the tolerance: the least gap that a step aims for, until a proof has failed
MOVING = 0.01  # of the objective's last change: nor does a step aim under this
EXACT_ENTRIES = 20_000  # on a smaller matrix the steps are so cheap that they go on,
EXACT_TOLERANCE = 1e-9  # to this tolerance
EXACT_START = 1e-6  # unless the start is already within this
SPARE_STEPS = 6  # to get there, or from an acceptable point to a proved one


class Barrier:
    name = "barrier"

    def __init__(self, cache: SetupCache, settings: Settings) -> None:
        self._cache = cache
        self._settings = settings

    def supports(self, problem: Model) -> bool:
        return problem.cones is None

    def cost(self, problem: Model) -> float:
        side = min(*problem.A.shape, LARGEST_SIDE)
        return TYPICAL_STEPS * (2e-3 + 1e-9 * problem.A.entries + side**3 / GRAM_FLOPS_PER_SECOND)

    def run(self, problem: Model, start: Start, budget: Budget) -> Outcome:
        natural = self._cache.equilibration(problem).natural
        copies = self._cache.aside(("dense rows", rows_digest(problem.A).digest()), lambda: DenseRows(problem.A))
        termination = Termination(problem, natural, self._settings, Origin(self.name, "direct", "float64", None))
        outcome = None if start.point is None else termination.proved([start.point])
        if outcome and (problem.A.entries > EXACT_ENTRIES or outcome.residuals.gap <= EXACT_START):
            return outcome
        return _Run(termination, copies, budget, start.point).finish()


class _Run:
    def __init__(self, termination: Termination, copies: DenseRows, budget: Budget, start: Point | None) -> None:
        self._termination = termination
        self._model = termination.model
        self._copies = copies
        self._budget = budget
        self._steps_left = min(MOST_STEPS, budget.iterations)
        self._may_be_infeasible = self._model.has_constraints
        least_gap = 0.0 if start is None else termination.settings.rel_tol * termination.size(start.t)
        self._iterate = Iterate(self._model, lay_out(self._model, termination.natural, start, least_gap), copies)

    def finish(self) -> Outcome:
        status: RunStatus | None = None
        try:
            if outcome := self._take_steps():
                return outcome
        except np.linalg.LinAlgError:
            pass  # the steps have reached the limit of float64
        except OutOfTime:
            status = "time_limit"
        termination = self._termination
        if termination.best is None:
            return termination.outcome(status or self._budget.unfinished, self._iterate.point())
        x = on_its_kinks(self._model, termination.natural, termination.best.point)
        if (x != termination.best.point.t[: len(x)]).any():
            termination.try_instead(x)
        return termination.best

    def _step(self, iterate: Iterate, least_gap: float = 0.0) -> bool:
        """Returns whether the budget allowed it."""
        if self._steps_left <= 0:
            return False
        self._budget.tracker.checkpoint()
        self._steps_left -= 1
        self._budget.tracker.iterations += 1
        iterate.step(least_gap)
        return True

    def _take_steps(self) -> Outcome | None:
        """Until a point is proved, or they stop helping. Returns any certificate."""
        iterate = self._iterate
        termination = self._termination
        tolerance = termination.settings.rel_tol
        exact = self._model.A.entries <= EXACT_ENTRIES and self._budget.needs_proof
        aim = AIM * (min(tolerance, EXACT_TOLERANCE) if exact else tolerance)
        spare_steps = SPARE_STEPS
        failures = 0
        history = History(iterate.gap, termination.objective(iterate.v))
        while self._step(iterate, max(aim * history.size, MOVING * history.change)):
            history.add(gap := iterate.gap, termination.objective(iterate.v), iterate.length)
            self._budget.tracker.latest = (history.objectives[-1], math.nan, math.nan, gap / (history.size or math.nan))
            if gap <= tolerance * history.size or history.vanished:
                if not termination.proved(iterate.ever_better_balanced(), repair=failures % 2 == 1):
                    failures += 1
                    if history.vanished:
                        termination.try_instead(iterate.x_without_traces())
                # Duals that do not balance first need a step that only centres, and so is whole.
                if gap <= 2 * aim * history.size and (termination.dual_was_feasible or iterate.length == 1):
                    aim /= 2
            if best := termination.best:
                done = best.residuals.solved and (not exact or best.residuals.gap <= EXACT_TOLERANCE)
                if done or (spare_steps := spare_steps - 1) < 0:
                    break
            elif history.blocked or history.idle(tolerance):
                if outcome := self._unbounded() or self._infeasible():
                    return outcome
                if history.idle(tolerance):
                    break
            elif history.falling and (outcome := self._unbounded()):
                return outcome
        return None

    def _unbounded(self) -> Outcome | None:
        for direction in (self._iterate.last_step, self._iterate.v):
            if certificate := unboundedness(self._model, self._termination.natural, direction[: self._model.columns]):
                return replace(self._termination.outcome("unbounded", self._iterate.point()), ray=certificate.ray)
        return None

    def _infeasible(self) -> Outcome | None:
        """The search is made once."""
        if not self._may_be_infeasible:
            return None
        self._may_be_infeasible = False
        found = seek_certificate(self._model, self._termination.natural, self._iterate, self._copies, self._step)
        if found is None:
            return None
        outcome = self._termination.outcome("infeasible", self._iterate.point())
        return replace(outcome, point=replace(found, t=outcome.point.t), ray=found.dual[self._model.columns :])
