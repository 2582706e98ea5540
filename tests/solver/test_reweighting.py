import numpy as np
import pytest
import scipy.sparse as sp

import truth
from benchmarks.problems import random_class
from proxserve.solver import GraphProblem, Settings, Solver, Term, solve
from proxserve.solver.backends.cpu.inverse import TriangularInverse
from proxserve.solver.methods.admm import reweighting
from proxserve.solver.methods.admm.forecast import Forecast


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("name", ["lp", "basis_pursuit"])
def test_penalties_save_iterations_and_leave_the_cache_as_it_was(monkeypatch, name, precision):
    problem, settings = random_class(name, 400, 60), Settings(rel_tol=1e-4, newton=False, precision=precision)
    solver, graph = Solver(problem.matrix), GraphProblem(problem.f, problem.g)
    first, again = solver.solve(graph, settings), solver.solve(graph, settings)
    optimum = truth.optimum(problem.matrix, problem.f, problem.g)
    assert first.status == "solved" and max(truth.errors(problem.matrix, problem.f, problem.g, first.x, optimum)) < 2e-4
    assert again.factorization == "cached" and again.x.tolist() == first.x.tolist()
    monkeypatch.setattr(reweighting, "SHORTEST_WEIGHTING", 10**9)
    plain = solver.solve(graph, settings)
    assert plain.refactorizations == 0 < first.refactorizations and first.iterations < 0.8 * plain.iterations


@pytest.mark.parametrize("density", [1, 0.2])
@pytest.mark.parametrize("shape", [(900, 130), (130, 900)])
def test_single_precision_reaches_far_below_its_rounding(shape, density):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal(shape) * (rng.random(shape) < density), rng.standard_normal(shape[0])
    settings = Settings(rel_tol=1e-11, precision="float32", newton=False, max_iter=1000)
    result = solve(A if density == 1 else sp.csr_array(A), GraphProblem(Term("square", b=b), Term("square")), settings)
    assert (result.status, result.precision) == ("solved", "float32")
    assert result.x == pytest.approx(np.linalg.solve(A.T @ A + np.eye(shape[1]), A.T @ b), abs=1e-9)


@pytest.mark.parametrize("side", [1, 3, 4, 5, 64, 65, 131, 463, 1201])
def test_the_triangular_inverse_reads_only_the_lower_triangle(side):
    B = np.random.default_rng(side).standard_normal((7, side))
    v, out = np.arange(side) + 1.0, np.empty(side)
    TriangularInverse(np.tril(B.T @ B)).times(v, out)
    assert out + B.T @ (B @ out) == pytest.approx(v, abs=1e-7)


def test_the_forecast_is_exact_for_a_steady_fall_and_endless_for_none():
    steady, stuck = Forecast(), Forecast()
    assert [steady.remaining(steps, 2 ** (50 - steps)) for steps in (10, 20, 45)] == pytest.approx([np.inf, 30, 5])
    assert [stuck.remaining(steps, 7) for steps in (10, 20)] == [np.inf, np.inf]
