import numpy as np
import pytest
import scipy.sparse as sp
from test_presolve import CASE, exact, graph

import truth
from proxserve.solver import GraphProblem, Settings, Solver, Term, WarmStart, strategy
from proxserve.solver.methods.smoothing_newton import descent, near_rows


@pytest.fixture(autouse=True)
def small_matrices_count_as_tall(monkeypatch):
    monkeypatch.setattr(strategy, "SMOOTHING_ENTRIES", 0)
    monkeypatch.setattr(strategy, "SMOOTHING_FILL", 0)
    monkeypatch.setattr(near_rows, "NEAR_ROWS", 10)


def plan(**weights):
    return CASE.plan(limits=True, body=2, **weights)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_a_plan_is_re_solved_in_a_fraction_of_the_steps_of_splitting(form, tolerance):
    solver, settings = Solver(form(CASE.dose)), Settings(rel_tol=tolerance)
    result = solver.solve(graph(plan()), settings)
    for new in (plan(organ=8), plan(organ=0, under=30)):
        splitting = solver.solve(graph(new), Settings(rel_tol=tolerance, newton=False, max_iter=500), result)
        result = solver.solve(graph(new), settings, result)
        assert (result.status, result.factorization, result.refactorizations) == ("solved", "cached", 0)
        assert result.method == "smoothing_newton"
        assert result.iterations < splitting.iterations / 3
        assert truth.errors(CASE.dose, new.f, new.g, result.x, exact(new), new.offset)[0] <= tolerance
    assert solver.solve(graph(new), settings, result).iterations == 0


def test_splitting_takes_over_where_the_steps_crawl(monkeypatch):
    monkeypatch.setattr(descent, "PATIENCE", 2)
    solver, wanted = Solver(CASE.dose), plan(organ=8)
    result = solver.solve(graph(wanted), Settings(rel_tol=1e-6), solver.solve(graph(plan())))
    assert (result.status, result.factorization) == ("solved", "cached") and result.refactorizations
    assert result.method != "smoothing_newton"
    assert truth.errors(CASE.dose, wanted.f, wanted.g, result.x, exact(wanted), wanted.offset)[0] <= 1e-6


def test_planted_problems_with_every_kind_of_column():
    methods = []
    for seed in range(24):
        A, f, g, optimum = truth.planted(seed, spread=seed % 2, sides=(2, 20), tall=True)
        result = Solver(A).solve(GraphProblem(f, g), Settings(rel_tol=1e-4))
        assert result.status == "solved" and max(truth.errors(A, f, g, result.x, optimum)) <= 1e-4
        methods.append(result.method)
    assert methods.count("smoothing_newton") >= 16  # some have too few kinks, or stall on a crowd at the kink


def test_a_start_that_lies_about_y_gives_the_right_answer():
    solver, wanted = Solver(CASE.dose), plan(organ=8)
    earlier = solver.solve(graph(plan()))
    result = solver.solve(graph(wanted), warm_start=WarmStart(earlier.x, y=earlier.y[::-1], nu=earlier.nu[::-1]))
    assert (result.status, result.method) == ("solved", "smoothing_newton")
    assert truth.errors(CASE.dose, wanted.f, wanted.g, result.x, exact(wanted), wanted.offset)[0] <= 1e-3


def test_a_re_solve_into_an_unbounded_problem_ends_with_its_ray():
    rng = np.random.default_rng(0)
    A, f = rng.standard_normal((2000, 5)), Term("abs", b=rng.standard_normal(2000))
    solver, cost = Solver(A), np.array([-5000.0, 0, 0, 0, 0])
    first = solver.solve(GraphProblem(f))
    assert first.method == "smoothing_newton"
    result = solver.solve(GraphProblem(f, Term("zero", d=cost)), warm_start=first)
    assert result.status == "unbounded" and abs(A @ result.x).sum() + cost @ result.x < 0


@pytest.mark.parametrize(("limit", "status"), [({"max_iter": 2}, "max_iter"), ({"time_limit": 1e-9}, "time_limit")])
def test_limits_end_the_descent_at_a_better_point(limit, status):
    solver, wanted = Solver(CASE.dose), plan(under=60)
    earlier = solver.solve(graph(plan()))
    result = solver.solve(graph(wanted), Settings(**limit), earlier)
    assert (result.status, result.iterations) == (status, limit.get("max_iter", 1))
    assert result.method == "smoothing_newton"
    before, after = (truth.cost(wanted.f, CASE.dose @ x)[0] + wanted.offset for x in (earlier.x, result.x))
    assert after < before and result.objective == pytest.approx(after)
