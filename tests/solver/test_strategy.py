"""Which method each kind of problem gets."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import truth
from benchmarks.problems import CLASSES, pdos_lasso, random_class
from proxserve.client.phantom import phantom
from proxserve.solver import GraphProblem, Settings, Term, solve

CRAWLING = [random_class("basis_pursuit", 300, 100), pdos_lasso(20, 60)]  # ADMM is slow to reach 1e-6 on these


@pytest.fixture(scope="module")
def case():
    return phantom(30_000, angles=7, across=5, along=4)


@pytest.mark.parametrize("name", CLASSES)
def test_of_the_nine_classes_the_smooth_fits_get_coordinate_descent_and_the_rest_admm(name):
    result = random_class(name, 2000, 300).solve()
    method = "coordinate_descent" if name in ("lasso", "logistic") else "admm"
    assert (result.status, result.method, result.newton_steps) == ("solved", method, 0)


def test_a_linear_plan_is_solved_on_its_target_alone(case):
    result = case.plan().solve()
    assert (result.status, result.method) == ("solved", "admm")
    assert result.rows.tolist() == list(case.structures["target"])


def test_a_plan_with_dose_limits_gets_the_smoothing_newton_method(case, caplog):
    with caplog.at_level(logging.INFO, "proxserve.solver"):
        result = case.plan(limits=True, body=2).solve()
    assert (result.status, result.method) == ("solved", "smoothing_newton")
    assert caplog.messages == ["smoothing_newton runs, because there are very many kinked rows for each column"]


@pytest.mark.parametrize("options", [{"rho": 2.0}, {"alpha": 1.5}, {"precision": "float32"}, {"projector": "indirect"}])
def test_a_setting_that_tunes_admm_leaves_the_faster_method_on(case, options):
    result = case.plan(limits=True, body=2).solve(**options)
    assert (result.status, result.method) == ("solved", "smoothing_newton")


def test_a_plan_of_one_sided_squares_gets_the_barrier_method(case):
    target = case.structures["target"]
    f = [Term("square", b=50, range=(target.start, target.stop)), Term("square_pos0", b=25, c=0.05)]
    problem = GraphProblem(f, Term("ind_ge0"))
    fast, other = (solve(case.dose, problem, Settings(newton=newton)) for newton in (True, False))
    assert (fast.status, fast.method, other.status, other.method) == ("solved", "barrier", "solved", "admm")
    assert fast.objective == pytest.approx(other.objective, rel=1e-3)


def test_without_newton_steps_it_gets_a_working_set(case):
    result = case.plan(limits=True, body=2).solve(newton=False)
    assert (result.status, result.method) == ("solved", "admm") and len(result.rows) < len(case.dose) / 2


@pytest.mark.parametrize("problem", CRAWLING, ids=["graph", "cone"])
def test_a_tight_tolerance_gets_the_interior_point_method_unless_a_setting_forbids_it(problem):
    assert problem.solve(rel_tol=1e-6).method == "interior_point"
    for options in ({"method": "classic"}, {"newton": False}, {"projector": "indirect"}):
        assert problem.solve(rel_tol=1e-6, max_iter=300, **options).method == "admm"


@pytest.mark.parametrize("limit", [20, 50, 100, 400])
@pytest.mark.parametrize("problem", CRAWLING, ids=["graph", "cone"])
def test_a_max_iter_that_is_ample_for_the_interior_point_method_leaves_it_on(problem, limit):
    result = problem.solve(rel_tol=1e-6, max_iter=limit)
    assert result.status == "solved" and result.iterations <= limit


@pytest.mark.parametrize("newton", [True, False])
def test_a_method_that_gives_up_is_not_reported_as_max_iter(newton):
    result = random_class("lp", 150, 30).solve(rel_tol=1e-300, abs_tol=0, max_iter=700, newton=newton)
    assert (result.status, result.iterations) == ("max_iter", 700)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_interior_point_method_alone_solves_graph_form(interior_point_at_once, form):
    methods = []
    for seed in range(1, 41):
        A, f, g, optimum = truth.planted(seed, spread=seed % 2)
        result = solve(form(A.toarray() if sp.issparse(A) else A), GraphProblem(f, g), Settings(rel_tol=1e-6))
        assert result.status == "solved" and max(truth.errors(A, f, g, result.x, optimum)) <= 1.5e-6
        methods.append(result.method)
    assert methods.count("interior_point") >= 36  # one iteration solves a few, and ADMM finishes after a stall


def test_iterates_that_overflow_are_a_numerical_error_with_finite_vectors():
    problem = GraphProblem(Term("ind_eq0", b=1e150), Term("square"))
    result = solve([[1e-140]], problem)  # x is 1e290, whose square overflows
    assert result.status == "numerical_error" and "Rescale" in result.message
    assert all(np.isfinite(vector).all() for vector in result.vectors.values()) and result.warm_start() is None


def test_a_wide_lasso_that_keeps_as_many_columns_as_rows_goes_on_to_admm():
    problem = random_class("lasso", 2000, 300)
    result = replace(problem, g=[problem.g[0] | {"c": problem.g[0]["c"] / 50}]).solve()
    assert (result.status, result.method) == ("solved", "admm")
