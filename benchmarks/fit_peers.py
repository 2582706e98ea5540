"""Each solver's call for each task of `fit_cases.py`. As a program, it prints one solver's times on one shape."""

import json
import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.fit_cases import FOLDS, STEPS, TASKS, Data, timings

MANY = 100_000  # iterations


def _like_scikit_learn(models: Any, task: str, data: Data, tol: float, **logistic: Any) -> Any:
    options = {"tol": tol, "max_iter": MANY}
    if task == "lasso":
        return models.Lasso(data.alpha, **options).fit(data.X, data.y).coef_
    if task == "path":
        return models.lasso_path(data.X, data.y, alphas=data.alphas, **options)[1]
    if task == "search":
        return models.LassoCV(alphas=data.alphas, cv=FOLDS, **options).fit(data.X, data.y).coef_
    C = 1 / (data.logistic_alpha * len(data.y))
    model = models.LogisticRegression(C=C, l1_ratio=1, fit_intercept=False, **options, **logistic)
    return model.fit(data.X, data.labels).coef_


def proxserve(task: str, data: Data, tol: float) -> Any:
    import proxserve.sklearn

    return _like_scikit_learn(proxserve.sklearn, task, data, tol)


def sklearn(task: str, data: Data, tol: float) -> Any:
    from sklearn import linear_model

    return _like_scikit_learn(linear_model, task, data, tol, solver="liblinear", random_state=0)


def _training_sets(data: Data) -> Any:
    for fold in range(FOLDS):
        train = np.arange(len(data.y)) * FOLDS // len(data.y) != fold
        yield data.X[train], data.y[train]


def celer(task: str, data: Data, tol: float) -> Any:
    """Its search does not run with this scikit-learn, so that is a path on each fold and a last fit."""
    import celer

    for X, y in _training_sets(data) if task == "search" else ():
        celer.celer_path(X, y, "lasso", alphas=data.alphas, tol=tol, prune=True)
    if task in ("lasso", "search"):
        return celer.Lasso(data.alpha, tol=tol).fit(data.X, data.y).coef_
    if task == "path":
        return celer.celer_path(data.X, data.y, "lasso", alphas=data.alphas, tol=tol, prune=True)[1]
    alphas = [data.logistic_alpha * len(data.y)]
    return celer.celer_path(data.X, data.labels, "logreg", alphas=alphas, tol=tol, prune=True, use_PN=True)[1]


def skglm(task: str, data: Data, tol: float) -> Any:
    """It has no search for the lasso, so that is a path on each fold and a last fit."""
    import skglm

    def path(X: Any, y: Any, intercept: bool) -> Any:
        X = X if sp.issparse(X) else np.asfortranarray(X)
        return skglm.Lasso(tol=tol, fit_intercept=intercept).path(X, y, data.alphas)[1]

    if task == "path":
        return path(data.X, data.y, False)
    if task == "logistic":
        model = skglm.SparseLogisticRegression(data.logistic_alpha, tol=tol, fit_intercept=False, max_iter=100)
        return model.fit(data.X, data.labels).coef_
    for X, y in _training_sets(data) if task == "search" else ():
        path(X, y, True)
    return skglm.Lasso(data.alpha, tol=tol).fit(data.X, data.y).coef_


def adelie(task: str, data: Data, tol: float) -> Any:
    import adelie

    X = adelie.matrix.sparse(data.X) if sp.issparse(data.X) else np.asfortranarray(data.X)
    glm = adelie.glm.binomial((data.labels + 1) / 2) if task == "logistic" else adelie.glm.gaussian(data.y)
    options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False}
    if task == "search":
        return adelie.cv_grpnet(X, glm, n_folds=FOLDS, min_ratio=0.01, lmda_path_size=STEPS, seed=0, **options)
    alphas = {"lasso": [data.alpha], "path": data.alphas, "logistic": [data.logistic_alpha]}[task]
    coef = adelie.grpnet(X, glm, lmda_path=np.array(alphas), intercept=task == "lasso", **options).betas.toarray()
    return coef.T if task == "path" else coef[-1]


SOLVERS = {fit.__name__: fit for fit in (proxserve, sklearn, celer, skglm, adelie)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(timings(SOLVERS[sys.argv[1]], sys.argv[2], sys.argv[3:] or TASKS)))
