"""The solver's front door."""

import time
from collections import OrderedDict
from typing import Any

import numpy as np

from proxserve.solver import cone_form
from proxserve.solver.arrays import Floats, canonical_matrix, check_quadratic
from proxserve.solver.backend import Backend, choose_backend
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.cpu.threads import blas_threads
from proxserve.solver.engine import Engine, Preparation
from proxserve.solver.errors import InvalidInput
from proxserve.solver.folding import RowSums
from proxserve.solver.graph_form import GraphSolve, graph_model
from proxserve.solver.linear.kkt import check_semidefinite
from proxserve.solver.model import Model
from proxserve.solver.outcome import Outcome
from proxserve.solver.prepared import Recipe
from proxserve.solver.problem import ConeProblem, Problem
from proxserve.solver.result import Result, WarmStart
from proxserve.solver.settings import Settings
from proxserve.solver.watch import Monitor, Watch


class Solver:
    """A matrix A (and for cone form a P) with its cached factorizations. It shares memory with A: do not change A."""

    def __init__(self, A: Any, P: Any = None, device: str | Backend = "cpu", *, checked: bool = False) -> None:
        """`checked` says that A and P come from `canonical_matrix`, and spares a pass over them."""
        self._backend = choose_backend(device) if isinstance(device, str) else device
        self._A = HostMatrix(A if checked else canonical_matrix(A))
        self._P = None
        if P is not None:
            P = P if checked else canonical_matrix(P, "P")
            check_quadratic(P, self._A.shape[1])
            with blas_threads(1):
                check_semidefinite(P)
            self._P = HostMatrix(P) if abs(P).max() > 0 else None
        self._sums = RowSums(self._A)
        self._prepared: OrderedDict[Recipe, Preparation] = OrderedDict()

    @property
    def shape(self) -> tuple[int, int]:
        return self._A.shape

    @property
    def nbytes(self) -> int:
        """The size of the preparations, which is all that is on the device."""
        return sum(prepared.nbytes for prepared in self._prepared.values())

    def forget(self) -> None:
        """Drop the cached factorizations."""
        self._prepared.clear()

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
        watch = Watch(settings.time_limit, monitor)
        problem = problem if checked else problem.check(*self.shape)
        warm = warm_start.warm_start() if isinstance(warm_start, Result) else warm_start
        warm = warm and warm.check(*self.shape)
        self._backend.activate()
        engine = Engine(self._prepared, self._backend, watch)
        with blas_threads(1), np.errstate(all="ignore"):
            if isinstance(problem, ConeProblem):
                model = cone_form.cone_model(self._A, self._P, problem)
                rho = settings.rho or (warm.rho if warm and settings.method == "auto" else None)
                outcome = engine.solve(model, settings, cone_form.starting_point(model, warm), rho)
            elif self._P is not None:
                raise InvalidInput("P belongs to cone form; in graph form give g a quadratic term")
            else:
                model = graph_model(self._A, problem)
                outcome = GraphSolve(engine, model, self._sums, settings).run(warm)
        assert engine.prepared is not None
        verdict, elapsed = outcome.verdict, time.perf_counter() - watch.began
        objective = {"infeasible": np.inf, "unbounded": -np.inf}.get(outcome.status, verdict.objective)
        return Result(
            outcome.status,
            objective,
            _vectors(model, problem, outcome),
            verdict.primal,
            verdict.dual,
            verdict.gap,
            iterations=watch.iterations,
            newton_steps=watch.newton_steps,
            factorization="cached" if engine.began_cached else "computed",
            refactorizations=watch.factorizations,
            warm_started=warm is not None and any(v is not None for v in (warm.x, warm.nu, warm.y)),
            device=self._backend.name,
            projector="indirect" if engine.prepared.kind == "cg" else "direct",
            precision=engine.prepared.precision,
            timings={"setup": watch.setup_seconds, "solve": elapsed - watch.setup_seconds},
            rho=outcome.rho,
            rows=engine.prepared.matrix.rows,
        )


def _vectors(model: Model, problem: Problem, outcome: Outcome) -> dict[str, Floats]:
    """Beside a certificate, the vectors that do not follow from it are zero."""
    n, t, dual = model.columns, outcome.point.t, outcome.point.dual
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
