"""The estimators, against scikit-learn's and CVXPY's answers."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.utils.estimator_checks import check_estimator

from proxserve import Client, InvalidInput
from proxserve import sklearn as ours

ESTIMATORS = [name for name in ours.__all__ if name[0].isupper()]
EXACT = {"tol": 1e-12, "max_iter": 100_000}


def data(rows=120, columns=12, classes=0):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.5) * rng.uniform(0.5, 3, columns)
    y = X[:, :3] @ [3, -2, 1] + 2 * rng.standard_normal(rows) - 20
    if classes:
        y = np.array(list("abcd"))[np.searchsorted(np.quantile(y, np.arange(1, classes) / (classes + 1)), y)]
    return X, y, rng.uniform(0.2, 2, rows)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_scikit_learns_own_checks(name):
    results = check_estimator(getattr(ours, name)(), on_fail=None)
    assert len(results) > 50
    assert [(it["check_name"], it["exception"]) for it in results if it["status"] == "failed"] == []


CASES = [
    ("Lasso", {"alpha": 0.1}, EXACT, 0),
    ("Lasso", {"alpha": 0.1, "positive": True, "fit_intercept": False}, EXACT, 0),
    ("ElasticNet", {"alpha": 0.3, "l1_ratio": 0.7}, EXACT, 0),
    ("Ridge", {"alpha": 5}, {}, 0),
    ("LassoCV", {"alphas": 20}, EXACT, 0),
    ("ElasticNetCV", {"alphas": 10, "l1_ratio": [0.2, 0.9], "cv": ShuffleSplit(3, random_state=0)}, EXACT, 0),
    ("HuberRegressor", {"alpha": 0.5}, EXACT, 0),
    ("QuantileRegressor", {"alpha": 0.02, "quantile": 0.8}, {}, 0),
    ("LogisticRegression", {"C": 0.5, "class_weight": "balanced"}, EXACT, 2),
    ("LogisticRegression", {"C": 0.2, "l1_ratio": 0.5, "solver": "saga"}, EXACT, 2),
    ("LogisticRegression", {"l1_ratio": 1, "solver": "liblinear", "intercept_scaling": 2}, {"tol": 1e-8}, 2),
    ("LogisticRegression", {"C": 0.5, "class_weight": {"a": 2}}, EXACT, 3),
    ("LogisticRegression", {"C": np.inf}, EXACT, 3),
    ("LinearSVC", {"class_weight": {"a": 2}}, EXACT, 3),
    ("LinearSVC", {"penalty": "l1", "C": 0.1}, {"tol": 1e-8, "max_iter": 100_000}, 2),
    ("LinearSVC", {"loss": "hinge", "C": 0.1}, {"tol": 1e-9, "max_iter": 1_000_000}, 2),
    ("LinearSVC", {"multi_class": "crammer_singer", "C": 0.1}, {"tol": 1e-9}, 3),
]


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
@pytest.mark.parametrize(("name", "parameters", "exact", "classes"), CASES)
def test_the_coefficients_are_scikit_learns(name, parameters, exact, classes, kind):
    X, y, weights = data(classes=classes)
    theirs = getattr(svm if name == "LinearSVC" else linear_model, name)(**parameters, **exact).fit(X, y, weights)
    mine = getattr(ours, name)(**parameters).fit(kind(X), y, weights)
    for fitted in ("coef_", "intercept_", "alpha_", "alphas_", "mse_path_", "l1_ratio_", "scale_"):
        if hasattr(theirs, fitted):
            assert np.shape(getattr(mine, fitted)) == np.shape(getattr(theirs, fitted))
            np.testing.assert_allclose(getattr(mine, fitted), getattr(theirs, fitted), rtol=1e-4, atol=3e-4)


@pytest.mark.parametrize("shape", [(400, 60), (40, 300)])
def test_a_path_is_scikit_learns(shape):
    X, y, _ = data(*shape)
    alphas, coef, gaps = ours.enet_path(X, y, l1_ratio=0.9, alphas=30, tol=1e-9)
    expected = linear_model.enet_path(X, y, l1_ratio=0.9, alphas=30, **EXACT)
    np.testing.assert_allclose(alphas, expected[0])
    np.testing.assert_allclose(coef, expected[1], atol=1e-4)
    assert (gaps <= 1e-9 * (y @ y) / len(y)).all()


def test_a_path_that_fits_almost_exactly_does_not_rest_on_a_gram_matrix():
    X = data(300, 5)[0] + 1e3
    y = X @ [1, 2, 3, 4, 5]
    _, coef, _ = ours.lasso_path(X, y, alphas=[1e-3, 1e-9], tol=1e-6)
    np.testing.assert_allclose(coef[:, -1], [1, 2, 3, 4, 5], atol=1e-6)


@pytest.mark.parametrize("where", ["here", "service"])
def test_constraints_by_name(service, where):
    X, y, _ = data(columns=5)
    frame = pd.DataFrame(X, columns=list("abcde"))
    limits = {
        "lower": {"b": -1},
        "A_eq": np.ones(5),
        "b_eq": 1,
        "A_ub": pd.DataFrame({"c": [1], "a": [1]}),
        "b_ub": [2],
    }
    model = ours.Lasso(0.1, tol=1e-9, service=Client(service.url) if where == "service" else None, **limits)
    model = pickle.loads(pickle.dumps(clone(model).fit(frame, y)))
    w, constant = cp.Variable(5), cp.Variable()
    cost = cp.sum_squares(X @ w + constant - y) / (2 * len(y)) + 0.1 * cp.norm1(w)
    cp.Problem(cp.Minimize(cost), [w[1] >= -1, cp.sum(w) == 1, w[0] + w[2] <= 2]).solve(cp.CLARABEL)
    np.testing.assert_allclose([*model.coef_, model.intercept_], [*w.value, constant.value], atol=1e-5)


def test_a_search_on_a_service_is_the_local_one(service):
    X, y, _ = data()
    here, there = (ours.LassoCV(alphas=8, cv=2, service=url).fit(X, y) for url in (None, service.url))
    assert there.alpha_ == here.alpha_
    np.testing.assert_allclose(there.mse_path_, here.mse_path_, rtol=1e-6)
    assert GridSearchCV(ours.Ridge(service=service.url), {"alpha": [1e5, 1]}, cv=2).fit(X, y).best_params_["alpha"] == 1


def test_a_group_lasso_drops_whole_groups():
    X, y, _ = data(columns=7)
    groups = [[0, 4], [1, 2], [3, 5]]
    model = ours.GroupLasso(groups, 0.8, weights=[1, 1, 2]).fit(X, y)
    w, constant = cp.Variable(7), cp.Variable()
    norms = sum(weight * cp.norm(w[group]) for weight, group in zip([1, 1, 2], groups, strict=True))
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w + constant - y) / (2 * len(y)) + 0.8 * norms)).solve(cp.CLARABEL)
    np.testing.assert_allclose(model.coef_, w.value, atol=2e-4)
    assert np.flatnonzero(model.coef_ == 0).tolist() == [3, 5]


def test_a_huge_sparse_matrix_stays_sparse():
    X = sp.random_array((200_000, 100_000), density=1e-5, format="csr", rng=0)  # 160 GB if it were dense
    model = ours.Lasso(alpha=1e-6).fit(X, X[:, :5] @ np.full(5, 9.0) + 7)
    assert model.intercept_ == pytest.approx(7, abs=1e-3) and 0 < np.count_nonzero(model.coef_) <= 5


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"upper": 0.01, "A_eq": np.ones(12), "b_eq": 1}, "no coefficients meet A_eq"),
        ({"lower": {"age": 0}}, "lower names 'age'"),
        ({"upper": [1, 2]}, "upper has 2 values but X has 12"),
        ({"A_ub": np.ones((1, 12))}, "A_ub and b_ub"),
    ],
)
def test_wrong_constraints_are_named(parameters, words):
    with pytest.raises(InvalidInput, match=words):
        ours.Lasso(**parameters).fit(*data()[:2])


def test_too_few_iterations_warn():
    X, y, _ = data(100, 400)
    with pytest.warns(ConvergenceWarning):
        ours.Lasso(1e-3, max_iter=1).fit(X, y)
