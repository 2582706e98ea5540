"""Proxserve as a CVXPY solver: `problem.solve(solver=ProxServe())`, or once this is imported, `solver="PROXSERVE"`."""

import os
import sys
from dataclasses import fields
from functools import cached_property
from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import defines, utilities
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from proxserve.client.local import LocalResult, solve_here, solver_of
from proxserve.client.problem import Problem
from proxserve.client.result import Result
from proxserve.client.session import Client
from proxserve.errors import NotFound, ProxserveError
from proxserve.solver import Settings
from proxserve.solver.problem.terms import NO_BOUND

_STATUSES = {
    "solved": keys.OPTIMAL,
    "unbounded": keys.UNBOUNDED,
    "infeasible": keys.INFEASIBLE,
    "max_iter": keys.USER_LIMIT,
    "time_limit": keys.USER_LIMIT,
    "numerical_error": keys.SOLVER_ERROR,
}
_DEFAULTS = {"rel_tol": 1e-5, "abs_tol": 1e-6}  # CVXPY's users expect the accuracy that it asks of other solvers


_OTHER_WORDS = {"eps": "rel_tol", "eps_rel": "rel_tol", "eps_abs": "abs_tol", "max_iters": "max_iter"}
_OTHER_WORDS |= {"time_limit_secs": "time_limit"}
NAME = "PROXSERVE"


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """SCS's and OSQP's words are understood too."""
    settings = {_OTHER_WORDS.get(name, name): value for name, value in options.items()}
    known = [setting.name for setting in fields(Settings)]
    if unknown := set(settings) - set(known):
        raise SolverError(f"{NAME} has no option {min(unknown)!r}; its options are url, {', '.join(known)}")
    return _DEFAULTS | settings


def _same(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and not (first != second).nnz


def _solve_there(client: Client, problem: Problem, cache: dict[Any, Any], warm: bool, verbose: bool) -> Result:
    earlier = cache.get(NAME) if warm else None
    try:
        result = client.solve(problem, warm_start=earlier, verbose=verbose)
    except NotFound:  # the earlier job has expired
        result = client.solve(problem, verbose=verbose)
    result.vectors()
    cache[NAME] = result.id if result.solved else earlier
    return result


def _solve_here(problem: Problem, cache: dict[Any, Any], warm: bool, verbose: bool) -> LocalResult:
    before, earlier = cache.get((NAME, "here"), (None, None))
    same = before is not None and _same(before.matrix, problem.matrix) and _same(before.P, problem.P)
    start = earlier if warm and before is not None and before.matrix.shape == problem.matrix.shape else None
    result = solve_here(problem, "cpu", None, start, verbose, solver_of(earlier) if same else None)
    cache[NAME, "here"] = (problem, result)
    return result


class ProxServe(SCS):
    """It solves on the service at `url` or PROXSERVE_URL, or else in this process.

    The cones are laid out as SCS lays them out, so CVXPY's reduction for it serves. SCS itself is not used.
    `problem.solver_stats.extra_stats` is the Result, which holds any certificate.
    """

    REQUIRES_CONSTR = False

    def __init__(self, url: str | Client | None = None, api_key: str | None = None) -> None:
        super().__init__()
        self._service = url
        self._api_key = api_key

    def __eq__(self, other: object) -> bool:
        """CVXPY starts afresh whenever the solver differs from the last."""
        return isinstance(other, ProxServe) and (self._service, self._api_key) == (other._service, other._api_key)

    def __hash__(self) -> int:
        return hash(NAME)

    def __repr__(self) -> str:
        return "ProxServe()" if self._service is None else f"ProxServe({self.client.transport.url!r})"

    @cached_property
    def client(self) -> Client:
        return self._service if isinstance(self._service, Client) else Client(self._service, self._api_key)

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> Result | LocalResult:
        dims, A, b, c = data[self.DIMS], data[keys.A], np.clip(data[keys.B], -NO_BOUND, NO_BOUND), data[keys.C]
        cones = {
            "zero": dims.zero,
            "nonneg": dims.nonneg,
            "soc": dims.soc,
            "psd": dims.psd,
            "exp": dims.exp,
            "power": dims.p3d,
        }
        if not A.shape[0]:  # a matrix needs a row: 0 <= 1
            A, b, cones = sp.csr_array((1, len(c))), np.ones(1), {"nonneg": 1}
        P = data.get(keys.P)
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        url = options.pop("url", None)
        P = None if P is None else (P + P.T) / 2
        problem = Problem(A, b=b, c=c, cones=cones, P=P, settings=_settings(options))
        cache = {} if solver_cache is None else solver_cache
        try:
            if self._service and not url:
                return _solve_there(self.client, problem, cache, warm_start, verbose)
            if url or os.environ.get("PROXSERVE_URL"):
                return _solve_there(Client(url, self._api_key), problem, cache, warm_start, verbose)
            return _solve_here(problem, cache, warm_start, verbose)
        except ProxserveError as error:
            raise SolverError(str(error)) from error

    def invert(self, solution: Result | LocalResult, inverse_data: Any) -> Solution:
        status, zero = _STATUSES[solution.status], inverse_data[self.DIMS].zero
        timings = vars(solution.details.timings) if isinstance(solution, Result) else solution.timings
        facts = {
            keys.SETUP_TIME: timings["setup"],
            keys.SOLVE_TIME: timings["solve"],
            keys.NUM_ITERS: solution.iterations,
            keys.EXTRA_STATS: solution,
        }
        duals: dict[int, Any] = {}
        for values, kind in ((solution.y[:zero], self.EQ_CONSTR), (solution.y[zero:], self.NEQ_CONSTR)):
            duals |= utilities.get_dual_values(values, utilities.extract_dual_value, inverse_data[kind])
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, facts, duals if status == keys.INFEASIBLE else None)
        value = np.nan if solution.objective is None else solution.objective + inverse_data[keys.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: solution.x}, duals, facts)


def _register() -> None:
    """So that it can be chosen by name. CVXPY never picks it unasked."""
    defines.SOLVER_MAP_CONIC[NAME] = ProxServe()
    if skfolio := sys.modules.get("skfolio.optimization.convex._base"):  # it lists the solvers as it is imported
        getattr(skfolio, "INSTALLED_SOLVERS", []).append(NAME)


_register()
