"""The lasso and the elastic net, with alpha chosen by cross-validation."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.validation import validate_data

from proxserve.sklearn.base import DATA, LinearRegressor, number, row_weights
from proxserve.sklearn.design import Moments
from proxserve.sklearn.paths import Path, Sample
from proxserve.solver.arrays import Floats


def _moments(sample: Sample, folds: list[tuple[Any, Any]]) -> tuple[Moments | None, list[Any]]:
    """Of all rows, and of each fold's training rows. Where the tests cut the rows into parts, one pass gives both."""
    count = len(sample.y)

    def cover_once(*parts: Any) -> bool:
        return bool((np.bincount(np.concatenate(parts), minlength=count) == 1).all())

    if not Moments.suit(sample.X):
        return None, [None] * len(folds)
    if len(folds) < 2 or not (cover_once(*(test for _, test in folds)) and all(cover_once(*fold) for fold in folds)):
        return sample.moments(), [sample.moments(train) for train, _ in folds]
    parts: list[Any] = [sample.moments(test) for _, test in folds]
    return reduce(Moments.plus, parts), [reduce(Moments.plus, parts[:k] + parts[k + 1 :]) for k in range(len(parts))]


def _errors(sample: Sample, path: Path, rows: Any) -> Floats:
    """The weighted mean squared error on these rows, for each alpha."""
    X = sample.X[rows]
    used = np.flatnonzero(path.coef.any(axis=0))
    some = X[:, used] @ path.coef[:, used].T if 4 * len(used) < X.shape[1] else X @ path.coef.T
    some += path.intercept
    some -= sample.y[rows, None]
    return sample.weights[rows] @ np.square(some, out=some) / sample.weights[rows].sum()


@dataclass(eq=False, repr=False, kw_only=True)
class _Search(LinearRegressor):
    eps: float = 1e-3
    alphas: Any = 100
    precompute: Any = "auto"
    max_iter: int = 1000
    tol: float = 1e-4
    copy_X: bool = True
    cv: Any = None
    verbose: Any = False
    n_jobs: int | None = None
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"

    def _search(self, X: Any, y: Any, sample_weight: Any, groups: Any, l1_ratios: list[float]) -> float:
        """Fits, and returns the best l1_ratio."""
        X, y = validate_data(self, X, y, y_numeric=True, **DATA)
        X = X.tocsr() if hasattr(X, "tocsr") else X
        weights = row_weights(sample_weight, len(y))
        sample = Sample(X, y.astype(np.float64), weights, self.fit_intercept, self._constraints(), self._effort())
        every = np.arange(len(y))
        folds = [(every[train], every[test]) for train, test in check_cv(self.cv).split(X, y, groups)]
        whole, trained = _moments(sample, folds)
        grids = np.array([sample.alphas(self.alphas, ratio, self.eps) for ratio in l1_ratios])
        errors = np.empty((*grids.shape, len(folds)))
        for r, ratio in enumerate(l1_ratios):
            for k, (train, test) in enumerate(folds):
                errors[r, :, k] = _errors(sample, sample.path(grids[r], ratio, trained[k], train), test)
        r, best = divmod(int(np.argmin(errors.mean(axis=2))), grids.shape[1])
        final = sample.path(grids[r, best : best + 1], l1_ratios[r], whole)
        self.alpha_ = grids[r, best]
        self.alphas_ = grids if len(grids) > 1 and np.ndim(self.alphas) == 0 else grids[0]
        self.mse_path_ = np.squeeze(errors)
        self.coef_ = final.coef[0]
        self.intercept_ = float(final.intercept[0])
        self.dual_gap_ = float(final.gap[0])
        self.n_iter_ = final.iterations[0]
        return l1_ratios[r]


class LassoCV(_Search):
    """`Lasso`, at the alpha with the least mean squared error over the folds."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        self._search(X, y, sample_weight, groups, [1.0])
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(_Search):
    """`ElasticNet` likewise. `l1_ratio` may be a list to choose from."""

    l1_ratio: Any = 0.5

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        ratios = [number(ratio, "l1_ratio", high=1, closed="both") for ratio in np.atleast_1d(self.l1_ratio)]
        self.l1_ratio_ = self._search(X, y, sample_weight, groups, ratios)
        return self
