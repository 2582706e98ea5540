import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from proxserve.solver import GraphProblem, Settings, Solver, Term


def random_fit(seed):
    """Any loss, penalty, shape and format; columns in mixed units, some repeated or empty, and perhaps an intercept."""
    rng = np.random.default_rng(seed)
    m, n = rng.permutation([90, 70]) if seed % 3 else (25, 8)
    A = (rng.standard_normal((m, n)) + rng.choice([0, 3])) * (rng.random((m, n)) < rng.choice([0.2, 1]))
    A[:, 1], A[:, 2] = A[:, 0], 0
    b = A[:, :5] @ rng.standard_normal(5) + rng.standard_normal(m)
    units = 10.0 ** rng.uniform(-3, 3, n)
    l1, l2 = rng.uniform(0.1, 3, n), rng.choice([0, 0.5]) * np.ones(n)
    lower = np.where(rng.random(n) < rng.choice([0, 0.5]), rng.choice([-0.1, 0, 0.1]), -np.inf)
    if rng.random() < 0.5:
        A[:, -1], l1[-1], l2[-1], lower[-1] = 1, 0, 0, -np.inf
    x = cp.Variable(n)
    weights = rng.uniform(0.5, 2, m)
    signs = np.where(b > np.median(b), 1.0, -1.0)
    loss, rows = [
        (Term("square", b=b, c=weights), cp.square(A @ x - b) / 2),
        (Term("huber", b=b, c=weights), cp.huber(A @ x - b) / 2),
        (Term("logistic", a=signs, c=weights), cp.logistic(cp.multiply(signs, A @ x))),
        (Term("square_neg0", a=signs, b=1, c=weights), cp.square(cp.neg(cp.multiply(signs, A @ x) - 1)) / 2),
    ][seed % 4]
    bounded = np.isfinite(lower)
    cost = weights @ rows + l1 @ cp.abs(x) + l2 @ cp.square(x) / 2
    optimum = cp.Problem(cp.Minimize(cost), [x[bounded] >= lower[bounded]] if bounded.any() else []).solve("CLARABEL")
    problem = GraphProblem(loss, Term("abs", c=l1 * units, e=l2 * units**2, lower=lower / units))
    return (sp.csr_array if rng.random() < 0.5 else np.asarray)(A * units), problem, optimum


@pytest.mark.parametrize("seed", range(24))
def test_a_fit_is_solved_and_its_bound_is_true(seed):
    A, problem, optimum = random_fit(seed)
    result = Solver(A).solve(problem, Settings(rel_tol=1e-6))
    assert (result.status, result.method) == ("solved", "coordinate_descent")
    assert result.objective == pytest.approx(optimum, rel=2e-6) and result.lower_bound <= optimum * (1 + 1e-7)


@pytest.mark.parametrize("loss", ["square", "logistic", "abs"])
def test_a_path_is_its_separate_solves(loss):
    rng = np.random.default_rng(1)
    solver = Solver(rng.standard_normal((60, 120)))
    f = Term(loss, b=3 * rng.standard_normal(60))
    factors = np.geomspace(10, 0.3, 5)
    for factor, step in zip(
        factors, solver.path(GraphProblem(f, Term("abs")), factors, Settings(rel_tol=1e-6)), strict=True
    ):
        alone = solver.solve(GraphProblem(f, Term("abs", c=factor)), Settings(rel_tol=1e-7, newton=loss == "abs"))
        assert step.status == "solved" and step.objective == pytest.approx(alone.objective, rel=1e-5)
