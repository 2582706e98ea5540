"""Which reductions and methods a problem gets, and in what order. Nothing else in the solver makes that choice.

`method: classic` is ADMM on the whole problem, as the papers publish it. Under `auto`:

0. Bounds on quantiles become a series of convex problems, each of which goes to the barrier method.
1. A smooth fit with a penalty on nearly every column goes to coordinate descent. If that stalls, or for any other
   problem, free columns that are nearly parallel are made orthogonal.
2. With a statistic other than the mean, the barrier method runs, since no other takes one. It also runs on a large
   matrix with many one-sided squares, as a clinic's plan has; if it stalls there, the next steps follow.
3. In graph form, rows with a linear cost are eliminated.
4. If very many kinked rows remain, the smoothing Newton method runs.
5. If that does not suit or stalls, and a large sparse matrix has many kinked or bounded rows, the barrier method runs.
6. Failing those, if very many rows are piecewise linear, step 7 runs on a working set of them.
7. ADMM runs, until it has spent about what the interior-point method would cost. Then that method takes over, and if
   it stalls too, ADMM goes on to the limit. A small problem that starts cold always gets that method's exact finish.
8. `unbounded` stands only once some point is shown to be feasible.

`newton: false` leaves only ADMM, for every problem that it can take.

Every choice rests on sizes and counts, never on the clock, so the same request gives the same answer.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xxhash

from proxserve.solver.arrays import Floats
from proxserve.solver.errors import InvalidInput
from proxserve.solver.functions.shape import CURVED, KINKED
from proxserve.solver.methods.admm.loop import FEWEST_ITERATIONS
from proxserve.solver.methods.admm.method import Admm
from proxserve.solver.methods.barrier.method import Barrier
from proxserve.solver.methods.coordinate_descent.method import CoordinateDescent
from proxserve.solver.methods.interface import Method
from proxserve.solver.methods.interior_point.method import TYPICAL_STEPS, InteriorPoint
from proxserve.solver.methods.smoothing_newton.method import SmoothingNewton
from proxserve.solver.presolve.cache import Equilibration, SetupCache
from proxserve.solver.presolve.linear_rows import RowElimination, nonlinear_rows
from proxserve.solver.presolve.orthogonal import Orthogonalization, find_basis, unconstrained_columns
from proxserve.solver.presolve.quantiles import Limit, QuantileSearch
from proxserve.solver.presolve.reduction import solve_reduced
from proxserve.solver.presolve.working_set import WorkingSet, piecewise_rows, solve_on_working_set
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.result import PathStep, WarmStart
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start, start_from
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.certificates import unboundedness
from proxserve.solver.termination.outcome import Outcome

_LOGGER = logging.getLogger("proxserve.solver")

UNPENALIZED_COLUMNS = 20  # that coordinate descent takes; beside the first, they make its proof dearer
RIDGE_COLUMNS = 4_000  # where no penalty has a kink every column moves, so a dense matrix needs their Gram matrix
ADMM_SETTINGS = ("rho", "adaptive_rho", "alpha", "stop", "projector", "precision", "preconditioner")

# The smoothing Newton method beat ADMM on plans, quantile regressions and SVMs from these sizes on.
SMOOTHING_ROWS = 20  # kinked rows for each column
SMOOTHING_ENTRIES = 1_000_000
SMOOTHING_FILL = 5  # times the entries of its dense Hessian

# The barrier method beat the others on plans from these sizes on.
BARRIER_ENTRIES = 1_000_000
BARRIER_ROWS = 2  # one-sided, kinked or bounded rows for each column
BARRIER_ROW_ENTRIES = 30
BARRIER_COLUMNS = 50_000  # beyond these, the rows that matter seldom fit its dense factorization
STALLED = (
    "The barrier method stopped making progress before it had a proof. Loosen rel_tol, bound every variable, "
    "or widen bounds that leave almost no room."
)

# A working set repays its full passes and new factorizations from these sizes on.
WORKING_SET_ROWS = 70  # piecewise-linear rows for each column
WORKING_SET_ENTRIES = 4_000_000
WORKING_SET_MAJORITY = 4  # piecewise-linear rows for each curved one, which it must always keep

# Both begin from ADMM on a sample of the rows, unless there is a warm start.
SAMPLE_TOLERANCE = 1e-2
SAMPLE_ITERATIONS = 300
USABLE_GAP = 0.1  # a stalled method's point is a better start than the one that it was given

# ADMM may spend this share of the interior-point method's cost. Graph form is mostly well scaled, so it gets longer.
ADMM_SHARE = 1.5
CONE_ADMM_SHARE = 0.6
LONGEST_INTERIOR_POINT = 3600.0  # seconds
SMALL_ENTRIES = 5_000  # its steps then take under a millisecond each
USABLE_SCORE = 100  # times the tolerance: ADMM goes on from the interior point if that came so near


class Strategy:
    """For one solve. Each of its steps is a `presolve.reduction.Solve`, and hands the model on to the next."""

    def __init__(self, cache: SetupCache) -> None:
        self._cache = cache
        self._logged: set[str] = set()

    def solve(
        self, model: Model, settings: Settings, start: Start, budget: Budget, quantiles: Sequence[Limit] | None = None
    ) -> Outcome:
        if settings.method == "classic":
            if model.blocks or quantiles is not None:
                raise InvalidInput("settings.method is 'classic', which takes no statistic but the mean; use 'auto'")
            return self._general(model, settings, start, budget)
        if quantiles is None:
            if descent := self._coordinate_descent(model, settings):
                outcome = descent.run(model, start, budget)
                if outcome.final or (outcome.status == "max_iter" and not _allows_interior_point(settings)):
                    return outcome
                start = Start(outcome.point) if outcome.residuals.gap < USABLE_GAP else start
            return self._with_columns_apart(model, settings, start, budget)
        natural = self._cache.equilibration(model).natural
        return QuantileSearch(model, quantiles, natural, self._barrier_alone, settings, budget).run(start.point)

    def path(
        self, model: Model, factors: Floats, settings: Settings, start: Start, budget: Budget
    ) -> Iterator[PathStep]:
        """The first steps of a path, as far as a method can take them without starting afresh."""
        if settings.method == "auto" and (descent := self._coordinate_descent(model, settings)):
            yield from descent.path(model, factors, start, budget)

    def _coordinate_descent(self, model: Model, settings: Settings) -> CoordinateDescent | None:
        descent = CoordinateDescent(self._cache, settings)
        if not (settings.newton and not _tunes_admm(settings) and descent.supports(model) and _is_a_fit(model)):
            return None
        self._log(descent, model, "it is a smooth fit with penalties")
        return descent

    def _with_columns_apart(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        """Step 1."""
        solve = self._by_kind_of_costs if model.cones is None else self._general
        free = unconstrained_columns(model)
        if free.any():
            label = model.A.label + xxhash.xxh3_128_digest(free.tobytes())
            basis = self._cache.aside(label, lambda: find_basis(model.A, free, label))
            if basis.matrix is not None:
                units = self._cache.aside(("units", label), lambda: Equilibration.of(model.A))
                return solve_reduced(Orthogonalization(model, basis, units.natural), solve, settings, start, budget)
        return solve(model, settings, start, budget)

    def _by_kind_of_costs(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        """Step 2."""
        if model.blocks:
            return self._barrier_alone(model, settings, start, budget)
        if settings.newton and _has_many_one_sided_squares(model):
            outcome = self._barrier(model, settings, start, budget, "there are many one-sided squares")
            if outcome.status != "stalled":
                return outcome
        return self._without_linear_rows(model, settings, start, budget)

    def _barrier(self, model: Model, settings: Settings, start: Start, budget: Budget, reason: str) -> Outcome:
        """A warm start that stalls is followed by a cold one."""
        barrier = Barrier(self._cache, settings)
        self._log(barrier, model, reason)
        outcome = barrier.run(model, start, budget)
        if outcome.status == "stalled" and start.point is not None:
            outcome = barrier.run(model, Start(), budget)
        if outcome.status == "unbounded":
            return _if_feasible(outcome, barrier.run(model.feasibility(), Start(), budget))
        return outcome

    def _barrier_alone(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        outcome = self._barrier(model, settings, start, budget, "no other method takes statistics")
        return replace(outcome, status="numerical_error", advice=STALLED) if outcome.status == "stalled" else outcome

    def _without_linear_rows(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        """Step 3."""
        rows = nonlinear_rows(model, start.rows)
        if len(rows) == model.A.shape[0]:
            return self._by_kind_of_rows(model, settings, start, budget)
        reduction = RowElimination(model, self._cache.row_sums(model.A), rows)
        outcome = solve_reduced(reduction, self._by_kind_of_rows, settings, start, budget)
        if outcome.status == "unbounded" and not _falls_for_ever(model, outcome):
            return self._general(model, settings, Start(), budget)
        return outcome

    def _by_kind_of_rows(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        """Steps 4 to 6."""
        outcome = None
        smoothing = SmoothingNewton(self._cache, settings)
        suits = _has_many_kinks(model) and settings.newton and smoothing.supports(model)
        if suits and (point := start.point or self._guess(model, settings, budget)):
            self._log(smoothing, model, "there are very many kinked rows for each column")
            outcome = smoothing.run(model, replace(start, point=point), budget)
            if outcome.final:
                return outcome
            if outcome.residuals.gap < USABLE_GAP:
                start = replace(start, point=outcome.point)
        if settings.newton and _is_sparse_with_many_pieces(model) and not budget.exhausted:
            outcome = self._barrier(model, settings, start, budget, "a sparse matrix has many kinked or bounded rows")
            if outcome.final:
                return outcome
        suits = _has_many_pieces(model) and not budget.exhausted
        if suits and (point := start.point or self._guess(model, settings, budget)):
            sums = self._cache.row_sums(model.A)
            from_point = replace(start, point=point)
            outcome = solve_on_working_set(WorkingSet(model), sums, self._general, settings, from_point, budget)
            if outcome and outcome.final:
                return outcome
        if outcome and budget.exhausted:
            if not _allows_interior_point(settings):
                return outcome
            start = Start(outcome.point, outcome.rho)
        return self._general(model, settings, start, budget)

    def _guess(self, model: Model, settings: Settings, budget: Budget) -> Point | None:
        """A rough answer from a sample of the rows."""
        rough = replace(settings, rel_tol=SAMPLE_TOLERANCE, newton=False)
        sample = WorkingSet(model).sample()
        guess = Admm(self._cache, rough).run(
            sample, Start(), replace(budget, most=SAMPLE_ITERATIONS, needs_proof=False)
        )
        if guess.status in ("infeasible", "unbounded", "numerical_error"):
            return None
        return start_from(model, WarmStart(x=guess.point.t[: model.columns])).point

    def _general(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        """Steps 7 and 8."""
        outcome = self._admm_then_interior_point(model, settings, start, budget)
        if outcome.status != "unbounded":
            return outcome
        feasible = self._admm_then_interior_point(
            model.feasibility(), settings, Start(), replace(budget, most=None, needs_proof=True)
        )
        return _if_feasible(outcome, feasible)

    def _admm_then_interior_point(self, model: Model, settings: Settings, start: Start, budget: Budget) -> Outcome:
        admm = Admm(self._cache, settings)
        exact = start.point is None and budget.needs_proof and _is_small(model)
        interior_point = InteriorPoint(self._cache, settings, exact)
        rival = interior_point.cost(model) if _allows_interior_point(settings) else np.inf
        if rival > LONGEST_INTERIOR_POINT:
            self._log(admm, model, "the settings, or the size of its factors, rule out the interior-point method")
            return admm.run(model, start, budget)
        share = ADMM_SHARE if model.cones is None else CONE_ADMM_SHARE
        patience = int(max(FEWEST_ITERATIONS, share * rival / admm.iteration_seconds(model)))
        self._log(admm, model, "its factorization is cached, and its iterations are cheap")
        if budget.most is not None and budget.most <= patience:  # a short round on a working set
            return admm.run(model, start, budget)

        first = admm.run(model, start, replace(budget, most=patience, rival_seconds=rival))
        if first.final and not (exact and first.status == "solved"):
            return first
        reason = "ADMM has spent its share of the time, or is forecast to need more"
        self._log(interior_point, model, "an exact finish is cheap on so small a problem" if first.final else reason)
        second = interior_point.run(model, Start(first.point, first.rho), budget)
        if first.final:
            return second if second.residuals.solved and second.residuals.gap < first.residuals.gap else first
        if admm.acceptable and second.status in ("time_limit", "stalled"):
            return admm.acceptable
        if second.final:
            return second
        if budget.most is not None:
            budget = replace(budget, most=budget.most - patience)
        self._log(admm, model, "the interior-point method stalled")
        if second.residuals.score < USABLE_SCORE:
            return admm.run(model, Start(second.point, second.rho), budget)
        return admm.resume(budget)

    def _log(self, method: Method, model: Model, reason: str) -> None:
        """Once for each reason, however many rounds there are."""
        if reason not in self._logged and _LOGGER.isEnabledFor(logging.INFO):
            self._logged.add(reason)
            fields = {"method": method.name, "shape": model.A.shape, "estimated_seconds": round(method.cost(model), 4)}
            _LOGGER.info("%s runs, because %s", method.name, reason, extra={"fields": fields})


def _if_feasible(unbounded: Outcome, feasibility: Outcome) -> Outcome:
    """Step 8, from the outcome of the same constraints with no costs."""
    if feasibility.status == "solved":
        return unbounded
    return (
        feasibility if feasibility.status == "infeasible" else replace(unbounded, status=feasibility.status, ray=None)
    )


def _tunes_admm(settings: Settings) -> bool:
    usual = Settings()
    return any(getattr(settings, name) != getattr(usual, name) for name in ADMM_SETTINGS)


def _is_a_fit(model: Model) -> bool:
    """A plan is not: its columns have only bounds, and are so alike that sweeps crawl."""
    _, left, right = model.g.kinks()
    kinked = int(np.count_nonzero(left < right))
    penalized = int(np.count_nonzero((left < right) | model.g.curved))
    narrow = model.columns <= min(RIDGE_COLUMNS, 2 * len(model.f)) or _is_small(model)
    sweeps_are_cheap = 2 * kinked > model.columns or model.A.sparse or narrow
    return penalized >= max(model.columns - UNPENALIZED_COLUMNS, model.columns / 2) and sweeps_are_cheap


def _suits_the_barrier(model: Model) -> bool:
    return model.A.entries >= BARRIER_ENTRIES and model.columns <= BARRIER_COLUMNS


def _has_many_one_sided_squares(model: Model) -> bool:
    return _suits_the_barrier(model) and int(model.f.one_sided_squares.sum()) >= BARRIER_ROWS * model.columns


def _is_sparse_with_many_pieces(model: Model) -> bool:
    """Its rows must be long, or a sparse factorization would be the cheaper."""
    m, n = model.A.shape
    long_rows = model.A.sparse and model.A.entries >= BARRIER_ROW_ENTRIES * m
    return _suits_the_barrier(model) and long_rows and int(piecewise_rows(model).sum()) >= BARRIER_ROWS * n


def _has_many_kinks(model: Model) -> bool:
    n = model.columns
    large = model.A.entries >= max(SMOOTHING_ENTRIES, SMOOTHING_FILL * n * n)
    return bool(large and np.count_nonzero(model.row_kinds == KINKED) >= SMOOTHING_ROWS * n)


def _has_many_pieces(model: Model) -> bool:
    if model.A.entries < WORKING_SET_ENTRIES:
        return False
    count = np.count_nonzero(piecewise_rows(model))
    mostly = count > WORKING_SET_MAJORITY * np.count_nonzero(model.row_kinds == CURVED)
    return bool(mostly and count >= WORKING_SET_ROWS * model.columns)


def _is_small(model: Model) -> bool:
    return model.A.entries + (0 if model.P is None else model.P.entries) <= SMALL_ENTRIES


def _allows_interior_point(settings: Settings) -> bool:
    """A `max_iter` under that method's usual count of steps asks for a few cheap iterations, and no more."""
    return settings.method == "auto" and settings.newton and settings.max_iter >= TYPICAL_STEPS


def _falls_for_ever(model: Model, outcome: Outcome) -> bool:
    """Eliminating rows can leave a slope that is only the rounding of costs that cancel."""
    assert outcome.ray is not None
    return unboundedness(model, np.where(outcome.natural > 0, outcome.natural, 1), outcome.ray) is not None
