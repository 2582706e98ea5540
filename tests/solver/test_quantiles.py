"""Bounds on quantiles are met by count, and ask less than the tail means beyond them."""

from itertools import combinations

import numpy as np
import pytest

import statistics_truth as truth
from proxserve.client.phantom import phantom
from proxserve.solver import GraphProblem, Solver, Term, solve

BEAMS = [{"h": "ind_ge0"}]


def goal(q, **fields):
    return {"h": "zero", "of": {"quantile": q}, **fields}


@pytest.mark.parametrize(
    ("fields", "q", "x"),
    [
        ({"upper": 2}, 0.75, [1, 2, 2, 9]),
        ({"upper": 2}, 0.76, [1, 2, 2, 2]),
        ({"upper": 2}, 0, [1, 3, 4, 9]),
        ({"lower": 5}, 0.25, [1, 5, 5, 9]),
        ({"lower": 3.5, "upper": 3.5}, 0.5, [1, 3, 4, 9]),
        ({"upper": [0, 5], "groups": 2}, 0.5, [0, 3, 4, 9]),
    ],
)
@pytest.mark.parametrize("side", "fg")
def test_the_worst_share_goes_free_and_the_rest_is_bounded(fields, q, x, side):
    terms = [{"h": "square", "b": [1, 3, 4, 9]}, goal(q, **fields)]
    result = solve(np.eye(4), GraphProblem(**{side: terms}))
    assert (result.status, result.lower_bound) == ("feasible", None) and "not convex" in result.message
    assert result.x == pytest.approx(x, abs=1e-3) and truth.quantiles_hold(terms, result.x)


def test_small_problems_lie_between_the_best_choice_and_the_tail_mean():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A = rng.random((12, 4))
        fit = {"h": "square", "b": 10, "range": (0, 6)}
        f = [fit, goal(0.6, range=(6, 12), upper=6)]
        result = solve(A, GraphProblem(f, BEAMS))
        assert result.status == "feasible" and truth.quantiles_hold(f, A @ result.x)
        choices = ({"h": "zero", "indices": list(kept), "upper": 6} for kept in combinations(range(6, 12), 4))
        best = min(truth.optimum(A, [fit, bound], BEAMS)[1] for bound in choices)
        tail = {"h": "zero", "of": {"top": 0.5}, "range": (6, 12), "upper": 6}
        assert best * (1 - 1e-6) <= result.objective < truth.optimum(A, [fit, tail], BEAMS)[1]


@pytest.fixture(scope="module")
def case():
    return phantom(3000, angles=7, across=6, along=3)


def test_dose_volume_goals_hold_exactly_through_re_solves(case):
    target, organ, body = ({"range": (rows.start, rows.stop)} for rows in case.structures.values())
    solver = Solver(case.dose)
    result = None
    objectives = []
    for limit in (35, 34.8, 25):
        f = [
            body | {"h": "square_pos0", "b": 20, "c": 0.1},
            target | goal(0.05, lower=50),
            target | goal(0.9, upper=62),
            organ | goal(0.8, upper=limit),
        ]
        result = solver.solve(GraphProblem(f, BEAMS), warm_start=result)
        assert result.status == "feasible" and truth.quantiles_hold(f, case.dose @ result.x)
        objectives.append(result.objective)
    assert result.warm_started and objectives[0] < objectives[2]


def test_a_quantile_is_met_where_its_tail_mean_cannot_be():
    A = np.array([[1.0], [1], [1], [100]])
    result = solve(A, GraphProblem(goal(0.75, upper=2), Term("square", b=5, lower=1)))
    assert (result.status, result.x) == ("feasible", pytest.approx([2], abs=1e-4))


@pytest.mark.parametrize(
    ("other", "conflict"),
    [
        (goal(0.9, upper=45), {"D95", "other"}),
        ({"h": "zero", "upper": 45}, {"D95", "other"}),
        ({"h": "zero", "of": "mean", "upper": -1}, {"other", "g[0]"}),
    ],
)
def test_goals_that_are_provably_impossible_are_infeasible(other, conflict):
    f = [goal(0.05, lower=50, name="D95"), other | {"name": "other"}]
    result = solve(np.eye(20), GraphProblem(f, BEAMS))
    assert (result.status, set(result.conflict)) == ("infeasible", conflict)


def test_where_no_plan_is_found_the_message_names_the_goal_and_claims_no_proof():
    f = [goal(0.25, lower=50, name="D75", range=(0, 4)), {"h": "zero", "upper": 10, "range": (4, 5)}]
    result = solve(np.ones((5, 1)), GraphProblem(f))
    assert result.status == "max_iter" and "misses 'D75'" in result.message and "no proof" in result.message
