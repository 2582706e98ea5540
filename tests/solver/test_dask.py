"""A Dask array as the matrix, on a cluster of real processes."""

import numpy as np
import pytest
import scipy.sparse as sp

import statistics_truth as truth
from benchmarks.problems import random_class
from cluster import dask_array
from proxserve import InvalidInput, builders
from proxserve.client.phantom import phantom
from proxserve.solver import ConeProblem, GraphProblem, Settings, Solver, Term


@pytest.fixture(autouse=True)
def nothing_is_fetched_whole(dask_client, monkeypatch):
    for module in ("dask.matrix", "interface"):
        monkeypatch.setattr(f"proxserve.solver.backends.{module}.FETCH_ENTRIES", 0)


def agrees(A, problem, **settings):
    ours, theirs = (Solver(it).solve(problem, Settings(**settings)) for it in (dask_array(A, 2), A))
    assert ours.status == theirs.status == "solved" and ours.objective == pytest.approx(theirs.objective, rel=2e-3)
    return ours


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("lasso", np.asarray),
        ("logistic", sp.csr_array),
        ("huber", np.asarray),
        ("nnls", sp.csr_array),
        ("svm", np.asarray),
    ],
)
def test_the_tall_classes(name, form):
    problem = random_class(name, 400, 12)
    agrees(form(problem.matrix), GraphProblem(problem.f, problem.g or (), problem.offset))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_plan_with_statistics(form):
    case = phantom(1000, angles=3, across=3, along=2)
    target, organ, body = ({"range": (rows.start, rows.stop)} for rows in case.structures.values())
    f = [target | {"h": "square", "b": 50}, body | {"h": "square_pos0", "b": 30}]
    f += [organ | {"h": "identity", "of": {"top": 0.1}}, organ | {"h": "zero", "of": "mean", "upper": 25}]
    result = agrees(form(case.dose), GraphProblem(f, Term("ind_ge0")))
    assert result.method == "barrier" and truth.outcome(case.dose, f, [{"h": "ind_ge0"}], result.x)[1] <= 1e-3


def test_a_wide_matrix_and_cones():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((12, 40))
    agrees(A, GraphProblem(Term("ind_eq0", b=A[:, 0]), Term("abs")))
    agrees(A.T.copy(), ConeProblem(np.append(9, A[0, 1:]), A[:, 0], {"soc": [40]}))


def test_a_builder_with_an_intercept_and_a_re_solve():
    A = np.random.default_rng(0).standard_normal((300, 4))
    fit = builders.lasso(dask_array(A), A[:, 0] - 7, 30, intercept=True).solve().resolve(l1=1e-3)
    assert fit.factorization == "cached" and fit.x == pytest.approx([1, 0, 0, 0, -7], abs=1e-3)


def test_a_bad_entry_is_named():
    A = np.ones((6, 2))
    A[5, 1] = np.nan
    with pytest.raises(InvalidInput, match="chunk from row 4 on, has nan at row 1, column 1"):
        Solver(dask_array(A))
