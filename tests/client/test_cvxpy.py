import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as shipped

from proxserve.client.cvxpy import ProxServe

GROUPS = [getattr(shipped, f"StandardTest{kind}s") for kind in ("LP", "QP", "SOCP", "SDP", "ECP", "MixedCP", "PCP")]
STANDARD = {
    name: getattr(group, name)
    for group in GROUPS
    for name in vars(group)
    if name.startswith("test_") and "_mi_" not in name
}
del STANDARD["test_lp_bound_attr"], STANDARD["test_qp_bound_attr"]  # for solvers with bounds apart from constraints
del STANDARD["test_lp_7"]  # imports SDPA, and is for its multiple-precision arithmetic


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_own_tests(service, name):
    STANDARD[name](solver=ProxServe(service.url), places=3, rel_tol=1e-9)  # they assert for themselves


def test_a_parameter_change_is_warm_and_duals_come_back(service):
    x, floor, solver = cp.Variable(2), cp.Parameter(), ProxServe(service.url)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 1), [bound := cp.sum(x) >= floor])
    for floor.value in (2, 4):
        assert problem.solve(solver=solver, rel_tol=1e-7) == pytest.approx(1 + floor.value**2 / 2, rel=1e-5)
        assert bound.dual_value == pytest.approx(floor.value, rel=1e-4)
    result = problem.solver_stats.extra_stats
    assert (result.warm_started, result.factorization) == (True, "cached")


def test_certificates_and_no_constraints(service):
    x, solver = cp.Variable(), ProxServe(service.url)
    conflict = cp.Problem(cp.Minimize(x), [x >= 2, x <= 1])
    assert conflict.solve(solver=solver) == np.inf and [c.dual_value for c in conflict.constraints] == pytest.approx(
        [1, 1], abs=1e-4
    )
    assert cp.Problem(cp.Minimize(x), [x <= 1]).solve(solver=solver) == -np.inf
    assert cp.Problem(cp.Minimize(cp.square(x) - 2 * x)).solve(solver=solver) == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("where", ["here", "service", "by name"])
def test_a_solver_written_inline_is_warm_and_can_be_copied(service, where):
    x, target = cp.Variable(3), cp.Parameter(3, value=[1.0, 2, -3])
    problem = cp.Problem(cp.Minimize(cp.norm(x - target)), [x >= 0])

    def solver():
        made = ProxServe(service.url if where == "service" else None)
        return "PROXSERVE" if where == "by name" else pickle.loads(pickle.dumps(copy.deepcopy(made)))

    assert problem.solve(solver=solver(), eps=1e-7, max_iters=5000) == pytest.approx(3, abs=1e-5)
    target.value = [1.0, 2, -4]
    assert problem.solve(solver=solver(), eps=1e-7) == pytest.approx(4, abs=1e-5)
    result = problem.solver_stats.extra_stats
    assert result.warm_started and result.factorization == "cached" and hasattr(result, "id") == (where == "service")
    with pytest.raises(cp.SolverError, match=r"no option 'acceleration'.*rel_tol"):
        problem.solve(solver=solver(), acceleration=1)
