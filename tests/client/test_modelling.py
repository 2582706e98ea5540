"""The builders as someone with a DataFrame uses them, and what can be done with a result."""

import asyncio
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model

import proxserve
from cluster import LASSO, LASSO_X, slow_problem, until
from proxserve import AsyncClient, Client, InvalidInput, Problem, builders

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 4))
B = A @ [2, 0, -1, 0] + 0.3 * RNG.standard_normal(40)
SIGNS = np.sign(B + RNG.standard_normal(40))
FRAME = pd.DataFrame(
    {"dollars": 1e5 + 1e4 * A[:, 0], "count": pd.array(RNG.integers(9, size=40), "Int64"), "flag": A[:, 2] > 0}
).set_axis(range(100, 140))


@pytest.fixture(params=["here", "service"])
def solve(request):
    return Problem.solve if request.param == "here" else request.getfixturevalue("client").solve


def test_an_intercept_is_free_and_labels_are_kept(solve):
    fit = solve(builders.lasso(FRAME, B - 202, 2.0, intercept=True), rel_tol=1e-9)
    truth = linear_model.Lasso(2 / 40, tol=1e-14).fit(FRAME.astype(float), B - 202)
    assert fit.coef.to_dict() == pytest.approx(dict(zip(FRAME, truth.coef_, strict=True)), rel=1e-4)
    assert fit.intercept == pytest.approx(truth.intercept_)
    predicted = fit.predict(FRAME[["flag", "dollars", "count"]])
    assert predicted.index.equals(FRAME.index) and np.allclose(predicted, truth.predict(FRAME.astype(float)))


def test_a_classifier_predicts_its_own_labels_and_stays_sparse(solve):
    labels = np.where(SIGNS > 0, "yes", "no")
    problem = builders.logistic(sp.csr_array(A), labels, l1=0, l2=2, intercept=True)
    fit = solve(problem, rel_tol=1e-9)
    truth = linear_model.LogisticRegression(C=0.5, tol=1e-10).fit(A, labels)
    assert sp.issparse(problem.matrix) and fit.coef == pytest.approx(truth.coef_[0], abs=1e-4)
    assert fit.predict(A).tolist() == truth.predict(A).tolist()


def test_l2_alone_says_that_l1_remains():
    with pytest.warns(UserWarning, match="l1=1"):
        builders.logistic(A, SIGNS, l2=3)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(town="Ely"), "column 'town'"),
        (FRAME.assign(count=FRAME["count"].shift()), "'count' at the row labelled 100"),
    ],
)
def test_a_frame_that_is_not_all_numbers_is_refused_by_name(frame, message):
    with pytest.raises(InvalidInput, match=message):
        builders.ridge(frame, B, intercept=True)


@pytest.mark.parametrize(
    ("build", "word"),
    [
        (lambda **word: builders.elastic_net(A, B, **word), "l1"),
        (lambda **word: builders.elastic_net(A, B, **word), "l2"),
        (lambda **word: builders.huber(A, 10 * B, **word), "threshold"),
        (lambda **word: builders.svm(A, SIGNS, **word), "C"),
        (lambda **word: builders.portfolio(B / 10, A, np.ones(40), **word), "risk_aversion"),
    ],
)
def test_a_re_solve_in_a_builders_words_is_the_problem_built_anew(solve, build, word):
    again = solve(build(), rel_tol=1e-8).resolve(**{word: 3.0})
    fresh = solve(build(**{word: 3.0}), rel_tol=1e-8)
    assert again.objective == pytest.approx(fresh.objective, rel=1e-6) and again.x == pytest.approx(fresh.x, abs=1e-3)


def test_a_result_pickles_and_prints(solve, capsys):
    fit = solve(builders.lasso(FRAME.rename(columns={"flag": "<b>"}), B, intercept=True), verbose=True)
    assert "solved by coordinate_descent" in capsys.readouterr().out
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.coef.equals(fit.coef) and np.array_equal(copy.nu, fit.nu) and copy.objective == fit.objective
    assert "solved" in str(copy) and "<b>" not in copy._repr_html_() and "solved" in copy._repr_html_()


def test_a_results_pickle_holds_no_key(service):
    result = Client(service.url, "a-secret-key-0123456789").solve(Problem(**LASSO))
    assert b"a-secret-key" not in pickle.dumps(result)


X = cp.Variable(4)
SQUARES = cp.sum_squares(A @ X - B) / 2


@pytest.mark.parametrize(
    ("name", "arguments", "cost"),
    [
        ("lasso", (B, 3), SQUARES + 3 * cp.norm1(X)),
        ("ridge", (B, 3), SQUARES + 1.5 * cp.sum_squares(X)),
        ("elastic_net", (B, 3, 4), SQUARES + 3 * cp.norm1(X) + 2 * cp.sum_squares(X)),
        ("logistic", (SIGNS, 2), cp.sum(cp.logistic(-cp.multiply(SIGNS, A @ X))) + 2 * cp.norm1(X)),
        ("huber", (B, 0.2, 1), cp.sum(cp.huber(A @ X - B, 0.2)) / 2 + cp.norm1(X)),
        ("svm", (SIGNS, 2), cp.sum(cp.pos(1 - cp.multiply(SIGNS, A @ X))) + cp.sum_squares(X)),
        ("nonneg_ls", (B,), SQUARES),
    ],
)
def test_pogs_calls(name, arguments, cost):
    answer = getattr(proxserve, f"solve_{name}")(A, *arguments)
    optimum = cp.Problem(cp.Minimize(cost), [X >= 0] * (name == "nonneg_ls")).solve("CLARABEL")
    assert answer["status"] == 0 and answer["optval"] == pytest.approx(optimum, rel=2e-4)
    assert answer["x"] == pytest.approx(X.value, abs=2e-2)


def test_the_async_client_solves_lists_and_cancels(service):
    async def use():
        async with AsyncClient(service.url) as client:
            result = await client.solve(Problem(**LASSO))
            assert result.x == pytest.approx(LASSO_X, abs=1e-4)
            assert (await client.job(result.id)).status == "finished"
            task = asyncio.create_task(client.solve(Problem(**slow_problem()), name="endless"))
            await asyncio.to_thread(until, lambda: newest().get("name") == "endless")
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task

    def newest():
        return service.http.get("/jobs?limit=1").json()["jobs"][0]

    asyncio.run(use())
    assert newest()["status"] == "cancelled"
