"""Proxserve as a CVXPY solver: `problem.solve(solver=ProxServe(url), rel_tol=1e-6)`."""

from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from proxserve.client.problem import Problem
from proxserve.client.result import Result
from proxserve.client.session import Client
from proxserve.errors import NotFound, ProxserveError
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


class ProxServe(SCS):
    """The cones are laid out as SCS lays them out, so CVXPY's reduction for it serves. SCS itself is not used.

    `problem.solver_stats.extra_stats` is the job's Result, which holds any certificate.
    """

    REQUIRES_CONSTR = False

    def __init__(self, url: str | Client | None = None, api_key: str | None = None) -> None:
        super().__init__()
        self.client = url if isinstance(url, Client) else Client(url, api_key)

    def name(self) -> str:
        return "PROXSERVE"

    def import_solver(self) -> None:
        """The solver is the service."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> Result:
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
        settings = _DEFAULTS | {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        problem = Problem(A, b=b, c=c, cones=cones, P=None if P is None else (P + P.T) / 2, settings=settings)
        cache = {} if solver_cache is None else solver_cache
        earlier = cache.get(self.name()) if warm_start else None
        try:
            try:
                result = self.client.solve(problem, warm_start=earlier)
            except NotFound:  # the earlier job has expired
                result = self.client.solve(problem)
            result.vectors()
        except ProxserveError as error:
            raise SolverError(str(error)) from error
        cache[self.name()] = result.id if result.solved else earlier
        if verbose:
            print(result, result.message or "")
        return result

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        status, timings, zero = _STATUSES[solution.status], solution.details.timings, inverse_data[self.DIMS].zero
        facts = {
            keys.SETUP_TIME: timings.setup,
            keys.SOLVE_TIME: timings.solve,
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
