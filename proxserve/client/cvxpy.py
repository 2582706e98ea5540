"""Proxserve as a CVXPY solver: `problem.solve(solver=ProxServe(url), rel_tol=1e-6)`."""

from typing import Any, ClassVar

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from proxserve.client.problem import Problem
from proxserve.client.session import Client
from proxserve.errors import NotFound, ProxserveError
from proxserve.solver.terms import NO_BOUND

# The cones are laid out as SCS lays them out, so CVXPY's own reduction for it serves, with its status codes.
_CODES = {"solved": 1, "unbounded": -1, "infeasible": -2, "max_iter": 2, "time_limit": 2, "numerical_error": -4}
_DEFAULTS = {"rel_tol": 1e-5, "abs_tol": 1e-6}  # CVXPY's users expect the accuracy that it asks of other solvers


class ProxServe(SCS):
    STATUS_MAP: ClassVar[dict[int, str]] = {**SCS.STATUS_MAP, 2: keys.USER_LIMIT}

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
    ) -> dict[str, Any]:
        dims, A, b, c = data[self.DIMS], data[keys.A], np.clip(data[keys.B], -NO_BOUND, NO_BOUND), data[keys.C]
        cones = {"zero": dims.zero, "nonneg": dims.nonneg, "soc": dims.soc, "psd": dims.psd, "exp": dims.exp,
                 "power": dims.p3d}
        rows = A.shape[0]
        if not rows:  # a matrix needs a row: 0 <= 1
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
            vectors = result.vectors()
        except ProxserveError as error:
            raise SolverError(str(error)) from error
        cache[self.name()] = result.id if result.solved else earlier
        if verbose:
            print(result, result.message or "")
        timings = result.details.timings
        info = {"status_val": _CODES[result.status], "status": result.status, "pobj": result.objective,
                "iter": result.iterations, "setup_time": 1e3 * timings.setup, "solve_time": 1e3 * timings.solve}
        return {"x": vectors["x"], "y": vectors["y"][:rows], "s": vectors["s"][:rows], "info": info, "result": result}
