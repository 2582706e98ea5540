import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import truth
from proxserve.client.phantom import phantom
from proxserve.solver import GraphProblem, Settings, Solver, strategy

CASE = phantom(4000, angles=5, across=4, along=2)


def graph(plan):
    return GraphProblem(plan.f, plan.g, plan.offset)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_linear_rows_leave_the_iteration_and_new_weights_reuse_the_factorization(device, form):
    solver, result = Solver(form(CASE.dose), device=device), None
    for weights in ({}, {"organ": 4}, {"organ": 0, "under": 30}):
        plan, cached = CASE.plan(**weights), result is not None
        result = solver.solve(graph(plan), warm_start=result)
        assert result.status == "solved" and (result.factorization == "cached") == cached
        assert result.rows.tolist() == list(CASE.structures["target"])
        assert truth.errors(CASE.dose, plan.f, plan.g, result.x, exact(plan), plan.offset)[0] <= 1e-3
        assert result.nu[-1] == 0.2 and result.y[-1] == pytest.approx(CASE.dose[-1] @ result.x)


def exact(plan):
    """The plan's dual linear program, by HiGHS."""
    low, high, kink = np.zeros((3, len(CASE.dose)))
    for term in plan.f:
        at, c, d = slice(*term["range"]), term["c"], term.get("d", 0)
        low[at], high[at], kink[at] = {"abs": -c, "identity": c, "max_pos0": 0}[term["h"]] + d, c + d, term.get("b", 0)
    return -linprog(kink, A_ub=-CASE.dose.T, b_ub=np.zeros(CASE.dose.shape[1]), bounds=np.c_[low, high]).fun


def test_a_working_set_gives_the_answer_of_all_the_rows(device, monkeypatch):
    monkeypatch.setattr(strategy, "WORKING_SET_ENTRIES", 0)
    solver, result = Solver(CASE.dose, device=device), None
    for organ in (2, 8):
        plan, cached = CASE.plan(limits=True, body=2, organ=organ), result is not None
        result = solver.solve(graph(plan), warm_start=result)
        assert result.status == "solved" and (result.factorization == "cached") == cached and len(result.rows) < 3000
        assert truth.errors(CASE.dose, plan.f, plan.g, result.x, exact(plan), plan.offset)[0] <= 1e-3


@pytest.mark.parametrize("feasible", [True, False])
def test_a_working_set_of_hard_constraints(monkeypatch, feasible):
    monkeypatch.setattr(strategy, "WORKING_SET_ENTRIES", 0)
    rng = np.random.default_rng(0)
    A, b, cost = rng.standard_normal((3000, 8)), rng.random(3000) + 1, rng.standard_normal(8)
    b[1234] = 1 if feasible else -100
    f, g = [{"h": "ind_le0", "b": b}], [{"h": "zero", "d": cost}]
    result = Solver(A).solve(GraphProblem(f, g), Settings(rel_tol=1e-4))
    if feasible:
        assert max(truth.errors(A, f, g, result.x, linprog(cost, A, b, bounds=(None, None)).fun)) <= 1e-4
    else:
        assert result.nu.min() >= 0 and b @ result.nu == pytest.approx(-1) and abs(A.T @ result.nu).max() < 1e-5
    assert result.status == ("solved" if feasible else "infeasible")
