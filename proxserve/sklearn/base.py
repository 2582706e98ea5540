"""What every estimator shares: the parameters that scikit-learn lacks, the checks of its data, and prediction."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from proxserve.errors import InvalidInput
from proxserve.sklearn.constraints import Constraints
from proxserve.sklearn.fitting import Effort
from proxserve.solver.arrays import Floats

DATA: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


def number(value: Any, name: str, low: float = 0.0, high: float = np.inf, closed: str = "left") -> float:
    if value != value:
        raise InvalidInput(f"{name} is NaN")
    return float(check_scalar(value, name, Real, min_val=low, max_val=high, include_boundaries=closed))


def choice(value: Any, name: str, *choices: Any) -> Any:
    if value not in choices:
        raise InvalidInput(f"{name} is {value!r:.40}, but must be one of {', '.join(map(repr, choices))}")
    return value


def row_weights(given: Any, rows: int) -> Floats:
    if given is None or isinstance(given, Real):
        weights = np.full(rows, 1.0 if given is None else float(given))
    else:
        weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InvalidInput(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    if not weights.min() >= 0:
        raise InvalidInput("Negative values in data passed to `sample_weight`")
    if not weights.any():
        raise InvalidInput("sample_weight is all zero; at least one weight must be non-zero")
    return weights


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):
    """`lower` <= coef <= `upper`, `A_ub` coef <= `b_ub`, and `A_eq` coef = `b_eq`. The intercept is always free.

    `service` is a URL or a Client; with none, the fit runs in this process.
    Parameters that only steer scikit-learn's own algorithms, such as `selection` or `precompute`, have no effect.
    """

    fit_intercept: bool = True
    lower: Any = None
    upper: Any = None
    A_ub: Any = None
    b_ub: Any = None
    A_eq: Any = None
    b_eq: Any = None
    service: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _constraints(self) -> Constraints:
        choice(self.fit_intercept, "fit_intercept", True, False)
        given = (self.lower, self.upper, self.A_ub, self.b_ub, self.A_eq, self.b_eq)
        names = getattr(self, "feature_names_in_", None)
        return Constraints.of(self.n_features_in_, names, getattr(self, "positive", False), *given)

    def _effort(self, power: float = 1.0) -> Effort:
        """The relative duality gap is `tol` to the `power`: 2 where scikit-learn's `tol` is on a gradient.

        Our iterations are not scikit-learn's, so only a `max_iter` under the class's default is a limit as it stands.
        """
        tolerance = number(getattr(self, "tol", 1e-4), "tol") ** power
        most = getattr(self, "max_iter", None)
        if most is not None:
            check_scalar(most, "max_iter", Integral, min_val=0)
            most = most if most < (type(self).max_iter or np.inf) else max(most, Effort.max_iter)
        verbose = bool(getattr(self, "verbose", False))
        return Effort(tolerance, Effort.max_iter if most is None else max(most, 1), self.service, verbose)

    def _earlier(self, targets: int) -> Any:
        """A row for each target, of the last fit's coefficients and then its intercept, if it is to be the start."""
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return [None] * targets
        coef = np.atleast_2d(self.coef_)
        if coef.shape != (targets, self.n_features_in_):
            return [None] * targets
        return np.column_stack([coef, np.broadcast_to(self.intercept_, targets)])

    def _scores(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **DATA) @ self.coef_.T + self.intercept_


class LinearRegressor(RegressorMixin, LinearModel):
    def predict(self, X: Any) -> Any:
        return self._scores(X)
