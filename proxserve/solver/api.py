"""`Solver` and `solve`: from a user's matrix and problem to a result."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, canonical_matrix, check_quadratic
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cpu.threads import blas_threads
from proxserve.solver.backends.interface import Backend
from proxserve.solver.errors import InvalidInput
from proxserve.solver.linalg.convexity import convex_quadratic
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.problem.forms import ConeProblem, Problem
from proxserve.solver.problem.model import Model, cone_model, graph_model
from proxserve.solver.problem.result import Result, WarmStart
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import start_from
from proxserve.solver.strategy import Strategy
from proxserve.solver.termination.budget import Budget, Monitor, Tracker
from proxserve.solver.termination.conflict import conflict
from proxserve.solver.termination.outcome import Outcome


class Solver:
    """A matrix A (and for cone form a P) with its cached factorizations. It shares memory with A: do not change A."""

    def __init__(self, A: Any, P: Any = None, device: str | Backend = "cpu", *, checked: bool = False) -> None:
        """`checked` says that A and P come from `canonical_matrix`, and spares a pass over them."""
        self._backend = choose_backend(device) if isinstance(device, str) else device
        self._A = HostMatrix(A if checked else canonical_matrix(A))
        self._P = None
        self._note: str | None = None
        if P is not None:
            P = P if checked else canonical_matrix(P, "P")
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
        """The size of the cached set-up work, which is all that is on the device."""
        return self._cache.nbytes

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
            model = self._model(problem)
            start = start_from(model, warm)
            fixed_step = settings.method == "classic" and model.cones is not None  # PDOS takes it from b and c
            start = replace(start, rho=settings.rho or (None if fixed_step else start.rho))
            outcome = Strategy(self._cache).solve(model, settings, start, Budget(tracker, settings.max_iter))
            began_cached = self._cache.began_cached
            vectors = _vectors(model, problem, outcome)
        assert outcome.status != "stalled", "the last method runs to a limit"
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
            rows=outcome.origin.rows,
            method=outcome.origin.method,
            note=self._note,
            lower_bound=residuals.lower_bound if residuals.lower_bound > -np.inf and outcome.ray is None else None,
            conflict=_conflict(model, problem, outcome),
        )

    def _model(self, problem: Problem) -> Model:
        if isinstance(problem, ConeProblem):
            return cone_model(self._A, self._P, problem)
        if self._P is not None:
            raise InvalidInput("P belongs to cone form; in graph form give g a quadratic term")
        return graph_model(self._A, problem)


def _conflict(model: Model, problem: Problem, outcome: Outcome) -> list[str] | list[int] | None:
    if outcome.status != "infeasible" or outcome.ray is None:
        return None
    dual = np.concatenate([-model.A.transposed_dot_of_few(outcome.ray), outcome.ray])
    return conflict(problem, model, outcome.natural, dual)


def _vectors(model: Model, problem: Problem, outcome: Outcome) -> dict[str, Floats]:
    """Beside a certificate, the vectors that do not follow from it are zero."""
    n = model.columns
    t = outcome.point.t
    dual = outcome.point.dual
    if outcome.ray is not None:
        t, dual = np.zeros(len(t)), np.zeros(len(t))
        if outcome.status == "infeasible":
            dual = np.concatenate([-model.A.transposed_dot(outcome.ray), outcome.ray])
        else:
            t = np.concatenate([outcome.ray, model.A.dot(outcome.ray)])
    elif outcome.status != "solved":
        t, dual = (np.where(np.isfinite(vector), vector, 0) for vector in (t, dual))
    if isinstance(problem, ConeProblem):
        return {"x": t[:n], "s": (problem.b if outcome.ray is None else 0) - t[n:], "y": dual[n:]}
    return {"x": t[:n], "y": t[n:], "mu": dual[:n], "nu": dual[n:]}


def solve(A: Any, problem: Problem, settings: Settings | None = None, P: Any = None, device: str = "cpu") -> Result:
    """Solve once. To re-solve on the same matrix, keep a `Solver`."""
    return Solver(A, P, device).solve(problem, settings)
