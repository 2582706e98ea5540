"""Regressors that outliers move little."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from sklearn.utils.validation import validate_data

from proxserve.sklearn.base import DATA, LinearRegressor, number, row_weights
from proxserve.sklearn.design import Design
from proxserve.sklearn.fitting import Fit, Fitter
from proxserve.solver import Term

SMALLEST_SCALE = 1e-6  # of the targets' own: most rows are then fitted exactly, and a smaller one changes nothing
COST_FLOOR = 1e-3  # of the cost at the targets' own scale: it is added, since an exact fit has no relative gap
SCALE_STEP = math.log(4)


def _median(values: Any, weights: Any) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


@dataclass(eq=False, repr=False, kw_only=True)
class HuberRegressor(LinearRegressor):
    """minimize sum (s + s H(r / s)) + alpha |w|^2 over w and the scale s, where r = y - X w - intercept.

    H(z) is z^2 up to |z| = epsilon, and linear beyond. The least cost is convex in s, so s is the root of its slope.
    """

    epsilon: float = 1.35
    max_iter: int = 100
    alpha: float = 1e-4
    warm_start: bool = False
    tol: float = 1e-5

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, **DATA)
        weights = row_weights(sample_weight, len(y))
        epsilon = number(self.epsilon, "epsilon", 1)
        penalty = Term("square", c=2 * number(self.alpha, "alpha"))
        design = Design.of(X, weights, self.fit_intercept)
        fitter = Fitter(design.A, self._constraints(), self._effort(2))
        shift = _median(y, weights) if self.fit_intercept else 0.0
        target = y.astype(np.float64) - shift
        earlier = design.start(self._earlier(1)[0], shift)

        spread = _median(abs(target), weights) or float(np.average(abs(target), weights=weights)) or 1.0

        @cache
        def fit_at(log_scale: float) -> Fit:
            scale = math.exp(log_scale)
            reach = scale * epsilon
            loss = Term("huber", a=1 / reach, b=target / reach, c=2 * reach * epsilon * weights)
            start = True if fit_at.cache_info().currsize else earlier
            return fitter.solve(loss, [penalty], (scale + COST_FLOOR * spread) * float(weights.sum()), start)

        def slope(log_scale: float) -> float:
            z = (design.A @ fit_at(log_scale).x - target) / math.exp(log_scale)
            return 1 - float(np.average(np.minimum(z**2, epsilon**2), weights=weights))

        best = first = math.log(spread)
        direction = -1 if slope(first) > 0 else 1
        while direction * slope(best) < 0 and best > first + math.log(SMALLEST_SCALE):
            best += direction * SCALE_STEP
        if direction * slope(best) > 0:
            best = brentq(slope, best - direction * SCALE_STEP, best, xtol=max(self.tol**2, 1e-12))
        coef, intercept = design.split(fit_at(best).x)
        self.coef_ = coef
        self.intercept_ = float(intercept + shift)
        self.scale_ = math.exp(best)
        self.outliers_ = abs(design.A @ fit_at(best).x - target) > self.scale_ * epsilon
        self.n_iter_ = fit_at.cache_info().currsize
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class QuantileRegressor(LinearRegressor):
    """minimize the mean of max(quantile r, (quantile - 1) r) + alpha |w|_1, where r = y - X w - intercept."""

    quantile: float = 0.5
    alpha: float = 1.0
    solver: str = "highs"
    solver_options: Any = None
    tol: float = 1e-9

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, **DATA)
        weights = row_weights(sample_weight, len(y))
        tilt = weights * (0.5 - number(self.quantile, "quantile", high=1, closed="neither"))
        penalty = Term("abs", c=float(weights.sum()) * number(self.alpha, "alpha"))
        design = Design.of(X, weights, self.fit_intercept)
        shift = _median(y, weights) if self.fit_intercept else 0.0
        target = y.astype(np.float64) - shift
        fitter = Fitter(design.A, self._constraints(), self._effort())
        fit = fitter.solve(Term("abs", b=target, c=weights / 2, d=tilt), [penalty], -float(tilt @ target))
        self.coef_, intercept = design.split(fit.x)
        self.intercept_ = float(intercept + shift)
        self.n_iter_ = fit.iterations
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the default alpha is heavy
        return tags
