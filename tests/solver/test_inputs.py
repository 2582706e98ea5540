"""Settings and warm starts, as programs really pass them."""

import math
import multiprocessing

import numpy as np
import pytest

from proxserve import InvalidInput
from proxserve.solver import ConeProblem, GraphProblem, Settings, Solver, Term, WarmStart, solve

RNG = np.random.default_rng(0)
A = RNG.standard_normal((400, 200))
B = RNG.standard_normal(400)


@pytest.mark.parametrize("limit", [1e1, np.float32(10), np.int64(10), np.array(10)], ids=repr)
def test_a_whole_max_iter_of_any_type_is_a_count(limit):
    result = solve(A, GraphProblem(Term("abs", b=B), Term("abs")), Settings(max_iter=limit))
    assert (result.status, result.iterations) == ("max_iter", 10)


def test_numbers_and_switches_of_any_type_become_pythons_own():
    settings = Settings(np.float32(0.5), 0, math.inf, np.int8(3), rho=2, adaptive_rho=np.False_, alpha=1, newton=1)
    assert settings == Settings(0.5, 0.0, 10**15, 3.0, 2.0, False, 1.0, newton=True)
    assert {type(value) for value in vars(settings).values()} == {float, int, bool, str}


@pytest.mark.parametrize(
    "given",
    [
        {"max_iter": 2.5},
        {"max_iter": "9"},
        {"max_iter": None},
        {"max_iter": math.nan},
        {"max_iter": True},
        {"rel_tol": "1e-3"},
        {"rel_tol": None},
        {"time_limit": [1]},
        {"rho": 1j},
        {"newton": "no"},
        {"adaptive_rho": None},
        {"method": ["auto"]},
    ],
    ids=str,
)
def test_a_setting_of_the_wrong_type_is_refused_by_name(given):
    with pytest.raises(InvalidInput, match=f"settings.{next(iter(given))} is"):
        Settings(**given)


@pytest.mark.parametrize("given", [{"rho": "1"}, {"rho": -1}, {"rows": [400]}, {"rows": "all"}], ids=str)
def test_a_wrong_warm_start_is_refused(given):
    with pytest.raises(InvalidInput, match="warm_start"):
        Solver(A).solve(GraphProblem(Term("abs")), warm_start=WarmStart(**given))


@pytest.mark.parametrize("name", ["x", "y", "mu", "nu"])
def test_any_one_vector_of_graph_form_is_a_warm_start(name):
    solver = Solver(A.T if name == "mu" else A)  # where that vector fixes the others
    problem = GraphProblem(Term("square", b=B[: solver.shape[0]]), Term("square", c=30))
    cold = solver.solve(problem, Settings(rel_tol=1e-8))
    warm = solver.solve(problem, warm_start=WarmStart(**{name: cold.vectors[name]}))
    assert (warm.status, warm.warm_started, warm.iterations) == ("solved", True, 0)


def test_the_slack_of_cone_form_is_a_warm_start():
    solver = Solver(A[:, :20])
    problem = ConeProblem(1 + B**2, np.zeros(20), {"nonneg": 400})
    x = np.full(20, 0.01)
    warm = solver.solve(problem, warm_start=WarmStart(s=problem.b - A[:, :20] @ x))
    assert (warm.status, warm.warm_started, warm.iterations) == ("solved", True, 0) and warm.x == pytest.approx(x)


def test_a_start_with_nothing_that_the_form_uses_is_not_reported_as_warm():
    graph = Solver([[1.0]]).solve(GraphProblem(Term("square", b=1)), warm_start=WarmStart(s=[1]))
    cone = Solver([[1.0]]).solve(ConeProblem([1], [-1], {"nonneg": 1}), warm_start=WarmStart(nu=[1]))
    assert not graph.warm_started and not cone.warm_started


def threaded_fit(_=None):
    matrix = np.random.default_rng(0).standard_normal((4000, 600))
    return solve(matrix, GraphProblem(Term("square", b=matrix[:, 0]), Term("abs"))).x


def test_a_child_forked_after_a_solve_gives_the_same_answer():
    here = threaded_fit()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        answers = pool.map_async(threaded_fit, range(2)).get(timeout=200)
    assert all(answer == pytest.approx(here, abs=1e-9) for answer in answers)


def test_compiling_does_not_count_against_a_time_limit(monkeypatch):
    from proxserve.solver.backends.compiling import COMPILING
    from proxserve.solver.termination.budget import OutOfTime, Tracker

    tracker = Tracker(1e-9)
    with pytest.raises(OutOfTime):
        tracker.checkpoint()
    monkeypatch.setattr(COMPILING, "seconds", COMPILING.seconds + 1000)
    assert tracker.checkpoint() is None
