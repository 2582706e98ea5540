"""`Solver` and `solve`: from a user's matrix and problem to a result."""

import time
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, canonical_matrix, check_quadratic, finite, is_spread, require
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cpu.threads import blas_threads
from proxserve.solver.backends.interface import Backend, RowMatrix
from proxserve.solver.backends.stacked import StackedMatrix
from proxserve.solver.errors import InvalidInput
from proxserve.solver.linalg.convexity import convex_quadratic
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.lifting import Lifting
from proxserve.solver.presolve.sparing import solve_sparing, spares_any
from proxserve.solver.problem.forms import ConeProblem, GraphProblem, Problem
from proxserve.solver.problem.model import Model, Point, cone_model
from proxserve.solver.problem.result import PathStep, Result, WarmStart
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start, start_from
from proxserve.solver.stacks import joined, parts_of, stacked_shape
from proxserve.solver.strategy import Strategy
from proxserve.solver.termination.budget import Budget, Monitor, OutOfTime, Tracker
from proxserve.solver.termination.conflict import heaviest
from proxserve.solver.termination.outcome import Outcome

RESIDENT_SHARE = 0.4  # of a GPU's memory


class Solver:
    """A matrix A (and for cone form a P) with its cached factorizations. It shares memory with A: do not change A."""

    def __init__(self, A: Any, P: Any = None, device: str | Backend = "cpu", *, checked: bool = False) -> None:
        """A matrix may be `{"stack": [matrix, ...]}`, or a Dask array, which stays on the default client's cluster.

        `checked` says that each matrix comes from `canonical_matrix`, and spares a pass over it.
        """
        self._backend = choose_backend(device) if isinstance(device, str) else device
        self._backend.activate()
        self._A = _row_matrix(_parts(A, "matrix", checked), self._backend)
        self._P = None
        self._note: str | None = None
        if P is not None:
            P = joined(_parts(P, "P", checked))
            check_quadratic(P, self._A.shape[1])
            with blas_threads(1):
                P, self._note = convex_quadratic(P)
            self._P = HostMatrix(P) if abs(P).max() > 0 else None
        self._cache = SetupCache(self._A, self._backend)

    @property
    def shape(self) -> tuple[int, int]:
        return self._A.shape

    @property
    def nbytes(self) -> int:
        """The size of the cached set-up work, and of the matrix itself if it is on a GPU."""
        return self._cache.nbytes + (0 if self._A.space.on_host else self._A.nbytes)

    def forget(self) -> None:
        """Drop the cached factorizations."""
        self._cache.clear()

    def solve(
        self,
        problem: Problem,
        settings: Settings | None = None,
        warm_start: WarmStart | Result | None = None,
        monitor: Monitor | None = None,
        *,
        checked: bool = False,
    ) -> Result:
        """`monitor` is called about ten times a second. `checked` says that `problem` comes from its `check`."""
        settings = settings or Settings()
        tracker = Tracker(settings.time_limit, monitor)
        problem = problem if checked else problem.check(*self.shape)
        warm = warm_start.warm_start() if isinstance(warm_start, Result) else warm_start
        warm = warm and warm.check(*self.shape)
        self._backend.activate()
        with blas_threads(1), np.errstate(all="ignore"):
            self._cache.begin(tracker)
            solve = partial(self._solve, settings=settings, tracker=tracker)
            if isinstance(problem, ConeProblem) or not spares_any(problem):
                return solve(problem, warm)
            result = solve_sparing(problem, warm, solve, self.product)
        return replace(result, warm_started=warm is not None)

    def path(self, problem: GraphProblem, factors: Any, settings: Settings | None = None) -> list[PathStep]:
        """One solve for each of the positive `factors`, with every cost of g multiplied by it. Give them in order.

        The limits in `settings` are for each step, but for `time_limit`, which is for all.
        """
        settings = settings or Settings()
        problem = problem.check(*self.shape)
        factors = np.atleast_1d(finite(factors, "factors"))
        require(factors > 0, factors, "factors", "must be positive")
        tracker = Tracker(settings.time_limit)
        losses: Any = problem.f
        penalties: Any = problem.g
        steps: list[PathStep] = []
        self._backend.activate()
        with blas_threads(1), np.errstate(all="ignore"), suppress(OutOfTime):
            self._cache.begin(tracker)
            if self._P is None and all(term.of is None and not term.spare for term in (*losses, *penalties)):
                lifting = Lifting(self._A, problem, self._cache)
                if not lifting.splits and not lifting.clash() and lifting.model.constant == problem.offset:
                    budget = Budget(tracker, settings.max_iter)
                    for step in Strategy(self._cache).path(lifting.model, factors, settings, Start(), budget):
                        steps.append(step)
        start: Any = WarmStart(steps[-1].x) if steps else None
        for factor in factors[len(steps) :]:
            g = [replace(term, c=term.c * factor, d=term.d * factor, e=term.e * factor) for term in penalties]
            left = settings.time_limit and max(settings.time_limit - (time.perf_counter() - tracker.began), 1e-9)
            start = self.solve(replace(problem, g=g), replace(settings, time_limit=left), start)
            steps.append(PathStep(*(getattr(start, field.name) for field in fields(PathStep))))
        return steps

    def product(self, result: Result) -> Floats:
        """A x of one of this solver's results. Its y is only near that, and if it is unsolved may be far off."""
        if result.Ax is None:
            with blas_threads(1):
                result.Ax = self._A.dot(result.x)
        return result.Ax

    def _solve(self, problem: Problem, warm: WarmStart | None, settings: Settings, tracker: Tracker) -> Result:
        lifting = None
        if isinstance(problem, ConeProblem):
            model = cone_model(self._A, self._P, problem)
            start = start_from(model, warm)
        elif self._P is not None:
            raise InvalidInput("P belongs to cone form; in graph form give g a quadratic term")
        else:
            lifting = Lifting(self._A, problem, self._cache)
            model = lifting.model
            start = lifting.start(warm)
            if clash := lifting.clash():
                return self._clashing(clash)
        fixed_step = settings.method == "classic" and model.cones is not None  # PDOS takes it from b and c
        start = replace(start, rho=settings.rho or (None if fixed_step else start.rho))
        budget = Budget(tracker, settings.max_iter)
        quantiles = lifting.quantiles if lifting else None
        outcome = Strategy(self._cache).solve(model, settings, start, budget, quantiles)
        began_cached = self._cache.began_cached
        point = _reported_point(model, outcome)
        vectors = _graph_vectors(lifting, point, self.shape) if lifting else _cone_vectors(problem, point, outcome)
        assert outcome.status != "stalled", "the last method runs to a limit"
        rows = outcome.origin.rows
        residuals = outcome.residuals
        elapsed = time.perf_counter() - tracker.began
        return Result(
            outcome.status,
            {"infeasible": np.inf, "unbounded": -np.inf}.get(outcome.status, residuals.objective),
            vectors,
            residuals.primal,
            residuals.dual,
            residuals.gap,
            iterations=tracker.iterations,
            newton_steps=tracker.newton_steps,
            factorization="cached" if began_cached else "computed",
            refactorizations=tracker.factorizations,
            warm_started=start.point is not None,
            device=self._backend.name,
            projector=outcome.origin.projector,
            precision=outcome.origin.precision,
            timings={"setup": tracker.setup_seconds, "solve": elapsed - tracker.setup_seconds},
            rho=outcome.rho,
            rows=rows if rows is None or model.A is self._A else None,
            method=outcome.origin.method,
            note=self._note,
            lower_bound=residuals.lower_bound if residuals.lower_bound > -np.inf and outcome.ray is None else None,
            conflict=_conflict(lifting, point, outcome) if outcome.status == "infeasible" else None,
            advice=outcome.advice,
            shares=lifting.shares(point) if lifting else None,
            Ax=outcome.Ax[: self.shape[0]] if outcome.Ax is not None and outcome.status == "solved" else None,
        )

    def _clashing(self, labels: list[str]) -> Result:
        """Bounds that clash on one coordinate need no method. Their duals cancel there, so the certificate is 0."""
        m, n = self.shape
        vectors = {name: np.zeros(size) for name, size in (("x", n), ("y", m), ("mu", n), ("nu", m))}
        timings = {"setup": 0.0, "solve": 0.0}
        return Result(
            "infeasible",
            np.inf,
            vectors,
            primal_residual=np.nan,
            dual_residual=np.nan,
            gap=np.nan,
            device=self._backend.name,
            timings=timings,
            method="presolve",
            conflict=labels,
        )


def _parts(source: Any, field: str, checked: bool) -> dict[str, Any]:
    """Each is a Matrix, or else a `RowMatrix` on other hosts."""
    parts = parts_of(source, field)
    for name, part in parts.items():
        if is_spread(part) and field == "matrix":
            from proxserve.solver.backends.dask.matrix import from_array

            parts[name] = from_array(part, name)
        elif not checked:
            parts[name] = canonical_matrix(part, name)
    return parts


def _row_matrix(parts: dict[str, Any], backend: Backend) -> RowMatrix:
    """One that would crowd a GPU stays on the host. Only the rows that ADMM iterates on are then sent."""
    stacked_shape({name: part.shape for name, part in parts.items()})
    matrices = [part if hasattr(part, "local") else HostMatrix(part) for part in parts.values()]
    if not backend.space.on_host:
        if not all(part.local for part in matrices):
            raise InvalidInput("a matrix on Dask is solved with the device cpu")
        if sum(part.nbytes * (1 + part.sparse) for part in matrices) <= RESIDENT_SHARE * backend.memory():
            matrices = [backend.operator(part) for part in parts.values()]
    return StackedMatrix(matrices) if len(matrices) > 1 else matrices[0]


def _conflict(lifting: Lifting | None, certificate: Point, outcome: Outcome) -> list[str] | list[int]:
    if lifting:
        return lifting.conflict(outcome.natural, certificate)
    assert outcome.ray is not None
    return heaviest(abs(outcome.ray) * outcome.natural[-len(outcome.ray) :])


def _reported_point(model: Model, outcome: Outcome) -> Point:
    """Beside a certificate, the vectors that do not follow from it are zero."""
    point = outcome.point
    if outcome.ray is None:
        if outcome.status == "solved":
            return point
        t, dual, *block_duals = (np.where(np.isfinite(v), v, 0) for v in (point.t, point.dual, *point.block_duals))
        return Point(t, dual, tuple(block_duals))
    zeros = np.zeros(len(point.t))
    if outcome.status == "unbounded":
        return Point(np.concatenate([outcome.ray, model.A.dot(outcome.ray)]), zeros)
    if point.block_duals:
        return replace(point, t=zeros)
    return Point(zeros, np.concatenate([-model.A.transposed_dot_of_few(outcome.ray), outcome.ray]))


def _graph_vectors(lifting: Lifting, point: Point, shape: tuple[int, int]) -> dict[str, Floats]:
    m, n = shape
    dual = lifting.total_dual(point)
    return {"x": point.t[:n], "y": point.t[n : n + m], "mu": dual[:n], "nu": dual[n:]}


def _cone_vectors(problem: Any, point: Point, outcome: Outcome) -> dict[str, Floats]:
    n = len(problem.c)
    return {"x": point.t[:n], "s": (problem.b if outcome.ray is None else 0) - point.t[n:], "y": point.dual[n:]}


def solve(A: Any, problem: Problem, settings: Settings | None = None, P: Any = None, device: str = "cpu") -> Result:
    """Solve once. To re-solve on the same matrix, keep a `Solver`."""
    return Solver(A, P, device).solve(problem, settings)
