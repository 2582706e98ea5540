from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import truth
from benchmarks.problems import CLASSES, random_class
from proxserve.solver import GraphProblem, Settings, Solver, Term, WarmStart, solve


@cache
def instance(name):
    problem = random_class(name, 150, 30)
    return problem, truth.optimum(problem.matrix, problem.f, problem.g)


def assert_right(result, A, f, g, optimum, tolerance):
    assert result.status == "solved"
    assert max(truth.errors(A, f, g, result.x, optimum)) <= 1.5 * tolerance


@pytest.mark.parametrize("options", [{}, {"rel_tol": 1e-6}, {"method": "classic"}, {"newton": False}], ids=str)
@pytest.mark.parametrize("name", CLASSES)
def test_the_nine_classes(device, name, options):
    problem, optimum = instance(name)
    result = problem.solve(device, **options)
    assert_right(result, problem.matrix, problem.f, problem.g, optimum, options.get("rel_tol", 1e-3))
    scale = max(1, *map(np.linalg.norm, (result.mu, result.nu)))
    assert np.linalg.norm(problem.matrix.T @ result.nu + result.mu) <= 1e-2 * scale


@pytest.mark.parametrize("projector", ["direct", "indirect"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("density", [1, 0.1, 0.01])
@pytest.mark.parametrize("shape", [(403, 61), (61, 403)])
def test_every_shape_format_precision_and_projector(device, shape, density, precision, projector):
    rng = np.random.default_rng(0)
    dense, b = rng.standard_normal(shape) * (rng.random(shape) < density), rng.standard_normal(shape[0])
    A = dense if density == 1 else sp.csr_array(dense)
    settings = Settings(rel_tol=1e-4, precision=precision, projector=projector, newton=False)
    result = solve(A, GraphProblem(Term("square", b=b), Term("square")), settings, device=device)
    assert (result.status, result.precision, result.projector) == ("solved", precision, projector)
    assert result.x == pytest.approx(np.linalg.solve(dense.T @ dense + np.eye(shape[1]), dense.T @ b), abs=2e-3)


@pytest.mark.parametrize("shape", [(2003, 131), (131, 2003)])
@pytest.mark.parametrize("density", [1, 0.15])
def test_the_threaded_kernel_takes_the_same_steps_as_the_plain_loop(monkeypatch, stand_in, shape, density):
    monkeypatch.setattr(
        "proxserve.solver.methods.admm.reweighting.SHORTEST_WEIGHTING", 100
    )  # the plain loop has one rho
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape) * (rng.random(shape) < density)
    terms = [
        Term("abs", b=1, range=(0, 40)),
        Term("logistic", range=(40, 90)),
        Term("huber", e=1, lower=-1, range=(90, 131)),
    ]
    long = [*terms, Term("square", b=2, range=(131, 2003))]
    problem = GraphProblem(*((long, terms) if shape[0] > shape[1] else (terms, long)))
    fused, plain = (
        solve(A if density == 1 else sp.csr_array(A), problem, Settings(max_iter=15, precision="float64"), device=d)
        for d in ("cpu", "cuda")
    )
    assert fused.x == pytest.approx(plain.x, abs=1e-9)


@pytest.mark.parametrize(("spread", "tolerance"), [(0, 1e-3), (0, 1e-6), (3, 1e-3)])
def test_solved_is_never_said_of_a_wrong_answer(spread, tolerance):
    for seed in range(80):
        A, f, g, optimum = truth.planted(seed, spread)
        assert_right(solve(A, GraphProblem(f, g), Settings(rel_tol=tolerance)), A, f, g, optimum, tolerance)


@pytest.mark.parametrize("padding", [0, 300])
@pytest.mark.parametrize("seed", [48, 516, 522, 597])
def test_a_weakly_pulled_variable_far_from_its_end_is_not_solved(seed, padding):
    """Small residuals hide these, alone or beside many easy variables."""
    A, f, g, optimum = truth.planted(seed, 3)
    m, n = A.shape
    if padding:
        A = sp.block_diag([A, sp.eye_array(padding)], "csr")
        f = [*f, {"h": "square", "b": 1.0, "indices": m + np.arange(padding)}]
        g = [*g, {"h": "zero", "indices": n + np.arange(padding)}]
    assert_right(solve(A, GraphProblem(f, g)), A, f, g, optimum, 1e-3)


def test_costs_that_cancel_but_for_rounding_are_not_unbounded():
    A, g = [[0.1, 0], [0.2, 0], [0, 1]], Term("zero", d=[-0.3, 0])
    result = solve(A, GraphProblem([Term("identity", range=(0, 2)), Term("abs", b=2, range=(2, 3))], g))
    assert result.status == "solved" and result.x[1] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("stop", ["residual", "gap"])
@pytest.mark.parametrize("method", ["auto", "classic"])
def test_each_stopping_rule_keeps_the_promise(method, stop):
    problem, optimum = instance("lp")
    assert_right(problem.solve(method=method, stop=stop), problem.matrix, problem.f, problem.g, optimum, 1e-3)


def test_classic_takes_the_steps_of_the_paper():
    """Algorithm 1 with over-relaxation, with rho = 2: equilibration leaves this A alone, but for a sqrt(2) in rho."""
    A, b = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.array([3.0, -1])
    x, y, x_dual, y_dual = np.zeros((4, 2))
    for _ in range(6):
        x_half, y_half = np.sign(x - x_dual) * np.maximum(abs(x - x_dual) - 0.5, 0), (b + 2 * (y - y_dual)) / 3
        u, v = 1.7 * x_half - 0.7 * x + x_dual, 1.7 * y_half - 0.7 * y + y_dual
        x = np.linalg.solve(np.eye(2) + A.T @ A, u + A.T @ v)
        y, x_dual, y_dual = A @ x, u - x, v - A @ x
    settings = Settings(method="classic", rho=2**0.5, adaptive_rho=False, max_iter=5, rel_tol=1e-12)
    assert solve(A, GraphProblem(Term("square", b=b), Term("abs")), settings).x == pytest.approx(x_half, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_warm_starts(device, method):
    problem, optimum = instance("svm")
    solver, graph, settings = (
        Solver(problem.matrix, device=device),
        GraphProblem(problem.f, problem.g),
        Settings(method=method),
    )
    tight = solver.solve(graph, replace(settings, rel_tol=1e-5))
    again = solver.solve(graph, settings, tight)
    assert (again.iterations, again.factorization, again.warm_started) == (0, "cached", True)
    cold = solver.solve(graph, settings)
    for start in (WarmStart(x=tight.x), WarmStart(nu=tight.nu), WarmStart(x=tight.x, nu=tight.nu)):
        warm = solver.solve(graph, settings, start)
        assert_right(warm, problem.matrix, problem.f, problem.g, optimum, 1e-3)
        assert warm.warm_started
    assert warm.iterations == 0 < cold.iterations


def test_the_same_request_gives_the_same_answer(device):
    problem, _ = instance("lp")
    solver, graph = Solver(problem.matrix, device=device), GraphProblem(problem.f, problem.g)
    assert solver.solve(graph).x.tolist() == solver.solve(graph).x.tolist() == problem.solve(device).x.tolist()


@pytest.mark.parametrize(("limit", "status"), [({"max_iter": 3}, "max_iter"), ({"time_limit": 1e-9}, "time_limit")])
def test_a_limit_is_reported_with_advice(device, limit, status):
    result = instance("lp")[0].solve(device, **limit)
    assert result.status == status and status in result.message and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("A", "f", "g", "x"),
    [
        ([[1.0]], Term("square", b=4), Term("exp", a=0, b=1), 4),
        ([[1.0]], Term("square", b=-4), Term("neg_log", c=0), -4),
        ([[1.0]], Term("ind_le0", b=1e9), Term("zero", d=-1e-5), 1e9),
        ([[1e-9]], Term("square", b=1), Term("zero"), 1e9),
        ([[1.0]], Term("square", b=1e-9), Term("zero"), 1e-9),
        ([[0.0]], Term("abs", b=1), Term("ind_box01", a=1e-4, d=-1e-3), 1e4),
        ([[1.0]], (), Term("square", b=2, upper=1), 1),
    ],
)
def test_awkward_scales_and_parameters(device, A, f, g, x):
    result = solve(A, GraphProblem(f, g), Settings(rel_tol=1e-6), device=device)
    assert result.status == "solved" and result.x[0] == pytest.approx(x, rel=1e-3)
