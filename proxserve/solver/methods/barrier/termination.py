"""Whether a point of the barrier method is proved, and its outcome."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.block_bound import Bound, best_balanced, bound_at, repaired_bound
from proxserve.solver.termination.optimality import Residuals
from proxserve.solver.termination.outcome import Origin, Outcome, RunStatus
from proxserve.solver.termination.proof import BALANCE, objective_and_size, prove
from proxserve.solver.termination.repair import Hints

ESTIMATE_SHARE = 0.1  # of the tolerance, for a gap that rests on duals that are only nearly balanced
UNMEASURED = (math.nan,) * 4


class Termination:
    """It keeps the highest lower bound of a run, and the `best` point that is proved or at least acceptable."""

    def __init__(self, model: Model, natural: Floats, settings: Settings, origin: Origin) -> None:
        self.model = model
        self.natural = natural
        self.settings = settings
        self.best: Outcome | None = None
        self._latest: Bound | None = None
        self._origin = origin
        zeros = np.zeros(len(natural))
        nothing = Point(zeros, zeros, tuple(np.zeros(len(block.members)) for block in model.blocks))
        self._bound = bound_at(model, natural, nothing).value  # no duals at all are enough where the optimum is 0

    def objective(self, t: Floats) -> float:
        n = self.model.columns
        return objective_and_size(self.model, t[:n], t[n : len(self.natural)])[0]

    def size(self, t: Floats) -> float:
        """Of the objective."""
        return abs(objective) if math.isfinite(objective := self.objective(t)) else 0.0

    def proved(self, points: Iterable[Point], repair: bool = False) -> Outcome | None:
        """`points` differ only in their duals. `repair` is worth its cost once those have failed to balance before."""
        model = self.model
        found = self._latest = best_balanced(model, self.natural, points)
        point = found.point
        self._bound = max(self._bound, found.value)
        if repair and found.miss:
            mended = repaired_bound(model, self.natural, point, self.objective(point.t), self.settings.rel_tol)
            self._bound = max(self._bound, mended)
        if outcome := self._check(point, self._bound):
            return outcome
        if 0 < found.miss <= BALANCE * self.settings.rel_tol and not (self.best and self.best.residuals.solved):
            self._check(point, found.estimate, true_bound=False)
        return None

    @property
    def dual_was_feasible(self) -> bool:
        """Of the last point."""
        return self._latest is not None and not self._latest.miss

    def try_instead(self, x: Floats) -> None:
        """Make this the `best` x, with the last duals, if it is proved too."""
        assert self._latest is not None
        point = self.best.point if self.best and self.best.residuals.solved else self._latest.point
        if outcome := self._check(replace(point, t=x), self._bound):
            self.best = outcome

    def _check(self, point: Point, bound: float, true_bound: bool = True) -> Outcome | None:
        """Only the x of `point.t` is read. Without a `true_bound` a point can be acceptable, but not proved."""
        if bound == -math.inf:
            return None
        model = self.model
        n = model.columns
        x = np.clip(point.t[:n], model.g.lower, model.g.upper)
        point = replace(point, t=np.concatenate([x, model.A.dot(x)]))
        product = np.concatenate([-point.dual[:n], point.t[n:]])
        proof = prove(model, self.natural, self.settings, point, product, False, Hints(bound=bound))
        if not proof.acceptable or not (true_bound or proof.score <= ESTIMATE_SHARE):
            return None
        point.t[:n] = proof.x
        holds = proof.holds and true_bound
        outcome = self.outcome("solved", point)
        outcome.residuals = replace(outcome.residuals, objective=proof.objective, gap=proof.gap, solved=holds)
        if not true_bound:
            outcome.residuals = replace(outcome.residuals, lower_bound=-math.inf)
        if self.best is None or (not holds, proof.gap) <= (not self.best.residuals.solved, self.best.residuals.gap):
            self.best = outcome
        return outcome if holds else None

    def outcome(self, status: RunStatus, point: Point) -> Outcome:
        """y is moved within its bounds, and how far is the primal residual."""
        model = self.model
        n = model.columns
        unit = self.natural
        t = np.clip(point.t, model.costs.lower, model.costs.upper)
        primal = np.linalg.norm((t - point.t) / unit) / (np.linalg.norm(t / unit) or 1.0)
        total = point.dual.copy()
        for block, dual in zip(model.blocks, point.block_duals, strict=True):
            total[block.members] += dual
        imbalance = (total[:n] + model.A.transposed_dot_of_few(total[n:])) * unit[:n]
        dual_residual = np.linalg.norm(imbalance) / (np.linalg.norm(total * unit) or 1.0)
        objective = self.objective(t)
        bound = min(self._bound, objective)
        gap = (objective - bound) / abs(objective) if objective else math.inf
        score = gap / self.settings.rel_tol
        residuals = Residuals(objective, float(primal), float(dual_residual), gap, score, UNMEASURED, bound)
        return Outcome(status, replace(point, t=t), residuals, self.natural, self._origin)
