"""Proximal Newton steps on working sets of columns, until the duality gap is small.

A pass over A gives the gradient, and so the columns that want to move. With it comes a dual point: nu, less its part
along the pivot, shrunk until A'nu is within the penalty's slopes.
"""

import math
from typing import NamedTuple

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.methods.coordinate_descent.columns import Columns
from proxserve.solver.methods.coordinate_descent.distant import DistantColumns
from proxserve.solver.methods.coordinate_descent.losses import loss_of
from proxserve.solver.methods.coordinate_descent.penalty import Penalty, Survey
from proxserve.solver.methods.coordinate_descent.subproblem import LARGEST_GRAM, Subproblem
from proxserve.solver.problem.model import Model
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.repair import ROUNDING

FEWEST_NEW = 100  # columns that may join a working set; or as many as it has
AIM = 0.5  # of the tolerance
FORCING = 0.1  # of the gradient's error: what a step leaves, unless it can be the last
PATIENCE = 3  # steps that gain nothing
LEAST_DAMPING = 1e-9  # of each row's usual curvature: what it has at least, since a loss may be flat
SUFFICIENT = 1e-3  # of the fall that a step promises
NOISE = 1e-30  # of the rows' costs


class Standing(NamedTuple):
    survey: Survey
    objective: float
    gap: float
    proved: bool  # whether the gap is that of a feasible dual point, and not an estimate
    dual_residual: float

    @property
    def size(self) -> float:
        return max(abs(self.objective) - self.gap * (self.objective > 0), 0.0)

    def score(self, tolerance: float) -> float:
        gap = self.gap / self.size if self.size else math.inf if self.gap else 0.0
        return max(gap, self.dual_residual) / tolerance


class Descent:
    """`y` is A x, `nu` the rows' gradient, and `pull` is A' times the dual point before it is shrunk."""

    def __init__(self, model: Model, store: Columns, pivot: int | None, budget: Budget, x: Floats | None) -> None:
        self._model = model
        self._store = store
        self._pivot = pivot
        self._budget = budget
        self._loss = loss_of(model.f)
        self.penalty = Penalty(model.g)
        self._damping = LEAST_DAMPING
        self._wants_gram = x is not None and self._loss.quadratic  # a re-solve may well find it cached
        self.work_left = math.inf
        self.x = self.penalty.resting_point() if x is None else self.penalty.clip(x)
        self.y = model.A.dot(self.x) if self.x.any() else np.zeros(model.A.shape[0])
        if pivot is not None and self._loss.quadratic:
            store.weigh(self._loss.usual_curvature)
            self._move_pivot(-float(store.pivot @ self._loss.derivatives(self.y)[0]) / store.pivot_square)
        self._differentiate()

    def _move_pivot(self, amount: float) -> None:
        if math.isfinite(amount):
            self.x[self._pivot] += amount
            self.y += amount * self._store.pivot

    def _differentiate(self) -> None:
        store = self._store
        self._total = self._loss.total(self.y)
        self.nu, weights = self._loss.derivatives(self.y)
        self._dual = self.nu
        if not self._loss.quadratic:
            weights = np.maximum(weights, self._damping * self._loss.usual_curvature)
        store.weigh(weights)
        self._pivot_step = 0.0
        for _ in range(2 * (self._pivot is not None)):  # once more, for what cancelled
            amount = -float(store.pivot @ self._dual) / (store.pivot_square or math.inf)
            self._dual = self._dual + amount * store.weighted_pivot
            self._pivot_step += amount
        self.pull = self._model.A.transposed_dot(self._dual)
        if self._pivot is not None and abs(self.pull[self._pivot]) <= ROUNDING * (abs(store.pivot) @ abs(self._dual)):
            self.pull[self._pivot] = 0

    def standing(self) -> Standing:
        survey = self.penalty.survey(self.x, self.pull)
        options = []
        for shrinkage in {survey.shrinkage, 1.0} if self.penalty.yielding else (survey.shrinkage,):
            gap, proved = self.penalty.gap(self.x, self.pull, survey.columns, shrinkage)
            options.append((not proved, gap + self._loss.gap(self.y, self._total, shrinkage * self._dual)))
        estimated, gap = min(options)
        size = math.sqrt(max(survey.mu @ survey.mu, self.nu @ self.nu))
        miss = survey.miss if self._pivot is None else math.hypot(survey.miss, self._store.pivot @ self.nu)
        objective = self._total + survey.cost + self._model.constant
        return Standing(survey, objective, max(gap, 0.0), not estimated, miss / size if size else 0.0)

    def minimize(self, tolerance: float, guess: Floats | None = None, exact: bool = False) -> Standing:
        """Until the score is 1, or steps stop helping, or the budget is spent. `guess` is tried in the first step."""
        now = self.standing()
        best = now.score(tolerance)
        idle = 0
        while now.score(tolerance) > 1 and idle < PATIENCE and self.work_left > 0 and not self._budget.exhausted:
            self._budget.tracker.latest = (now.objective, 0.0, now.dual_residual, now.gap / (now.size or math.nan))
            self._step(now, tolerance, guess, exact)
            guess = None
            before, now = now, self.standing()
            gained = now.score(tolerance) < 0.7 * best or before.objective - now.objective > 1e-11 * abs(now.objective)
            idle = 0 if gained else idle + 1
            best = min(best, now.score(tolerance))
        return now

    def _working_set(self, survey: Survey) -> tuple[Ints, bool]:
        """The columns that move and those that most want to, and whether that leaves out none that wants to."""
        columns, excess = survey.columns, survey.excess
        if self._pivot is not None:
            columns, excess = columns[columns != self._pivot], excess[columns != self._pivot]
        moving = int(np.count_nonzero(excess == np.inf))
        most = moving + max(moving, FEWEST_NEW, len(self.x) // 8 * self._store.sparse)
        if len(columns) <= most:
            return columns, True
        order = np.argpartition(-excess, most)
        return np.sort(columns[order[:most]]), bool(excess[order[most]] <= 0)

    def _step(self, now: Standing, tolerance: float, guess: Floats | None, exact: bool) -> None:
        tracker = self._budget.tracker
        columns, complete = self._working_set(now.survey)
        before = self.x[columns]
        distant = isinstance(self._store, DistantColumns)
        if distant and len(columns) > LARGEST_GRAM:
            self.work_left = 0
            return
        space = self._model.A.space
        inner = Subproblem(self._store, self.penalty, columns, before, self._dual, self.pull[columns], space)
        if distant or ((self._wants_gram or exact) and inner.gram_work < math.inf):
            inner.use_gram()
        if guess is not None:
            inner.try_along_pieces(guess[columns])
        share = min(AIM / now.score(tolerance), 0.3) if now.size else FORCING**2
        if not (complete and self._loss.quadratic):
            share = max(share, FORCING * (0.3 if complete else 1))
        while not self._budget.exhausted and inner.work < self.work_left:
            tracker.checkpoint()
            tracker.iterations += 1
            if inner.round(share * now.survey.worst, NOISE * abs(self._total)):
                break
        if exact:
            inner.newton_step()
        self.work_left -= inner.work + self._model.A.entries
        self._wants_gram = inner.uses_gram and (self._loss.quadratic or inner.rounds > 2)
        self._advance(columns, inner.slots, before, inner.x)
        self._differentiate()

    def _advance(self, columns: Ints, slots: Ints, before: Floats, after: Floats) -> None:
        """Take the step, or as much of it as lowers the objective."""
        store = self._store
        step = after - before
        change = store.combine(slots, step)
        pivot_step = 0.0
        if self._pivot is not None:
            pivot_step = self._pivot_step - float(store.overlaps[slots] @ step) / (store.pivot_square or math.inf)
            change += pivot_step * store.pivot
            pivot_step -= float(store.shifts[slots] @ step)
        length = 1.0 if self._loss.quadratic else self._step_length(columns, before, after, change)
        self.x[columns] = after if length == 1 else before + length * step
        self.y = self.y + length * change
        if self._pivot is not None:
            self.x[self._pivot] += length * pivot_step

    def _step_length(self, columns: Ints, before: Floats, after: Floats, change: Floats) -> float:
        """By Armijo's rule. A short step raises the damping."""
        promised = float(self.nu @ change) + self.penalty.rise(columns, before, after)
        length = 1.0
        while length > 1e-18:
            rise = self._loss.total(self.y + length * change) - self._total
            rise += self.penalty.rise(columns, before, before + length * (after - before))
            if rise <= SUFFICIENT * length * promised + 1e-14 * abs(self._total):
                break
            length /= 2 if length > 0.1 else 10
        self._damping = min(max(self._damping * (0.1 if length == 1 else 3 / length), LEAST_DAMPING), 1.0)
        return length
