"""The elastic net for many values of alpha, each fit from the one before."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_scalar, check_X_y

from proxserve.errors import InvalidInput
from proxserve.sklearn.base import DATA, number, row_weights
from proxserve.sklearn.constraints import Constraints
from proxserve.sklearn.design import Design, Moments, Squares, column_means
from proxserve.sklearn.fitting import TIGHTEST, Effort, Fitter
from proxserve.solver import Term
from proxserve.solver.arrays import Floats, finite, require

ROUNDING_SHARE = 0.01  # of the tolerance, that a fit on moments may lose
_WITHOUT_EFFECT = ("precompute", "Xy", "copy_X", "check_input", "random_state", "selection", "do_screening")


class Path(NamedTuple):
    """A row for each alpha."""

    coef: Floats
    intercept: Floats
    gap: Floats
    iterations: list[int]


@dataclass(frozen=True)
class Sample:
    """Weighted rows of X and y, and how their fits are made."""

    X: Any
    y: Floats
    weights: Floats
    intercept: bool
    constraints: Constraints
    effort: Effort

    @cached_property
    def centre(self) -> Floats:
        """Of [X y]."""
        if not self.intercept:
            return np.zeros(self.X.shape[1] + 1)
        return np.append(column_means(self.X, self.weights), column_means(self.y, self.weights))

    def moments(self, rows: Any = None) -> Moments | None:
        return Moments.of(self.X, self.y, self.weights, self.centre, rows) if Moments.suit(self.X) else None

    def alphas(self, given: Any, l1_ratio: float, eps: float) -> Floats:
        """Falling. A count of them begins at the least alpha that makes every coefficient 0."""
        if not isinstance(given, Integral):
            alphas = np.atleast_1d(finite(given, "alphas"))
            require(alphas >= 0, alphas, "alphas", "must not be negative")
            return np.sort(alphas)[::-1]
        count = check_scalar(given, "alphas", Integral, min_val=1)
        if not l1_ratio:
            raise InvalidInput("with l1_ratio 0 no alpha makes every coefficient 0, so give the alphas themselves")
        residual = self.weights * (self.y - self.centre[-1])
        pull = residual @ self.X - self.centre[:-1] * residual.sum()
        signed = (self.constraints.lower >= 0).all()
        largest = (max(pull.max(), 0) if signed else abs(pull).max()) / (self.weights.sum() * l1_ratio)
        least = np.finfo(np.float64).resolution
        eps = number(eps, "eps", closed="neither")
        return np.full(count, least) if largest <= least else np.geomspace(largest, largest * eps, count)

    def path(
        self, alphas: Floats, l1_ratio: float, moments: Moments | None, rows: Any = None, start: Any = None
    ) -> Path:
        """Of these `rows`, or all. Their `moments` serve, unless the answers show that rounding matters."""
        weights = self.weights if rows is None else self.weights[rows]
        total = float(weights.sum())
        if moments is not None and (squares := moments.squares(self.intercept)):
            path, objectives = self._fits(squares, total, alphas, l1_ratio, start)
            if (
                moments.rounding(path.coef) <= ROUNDING_SHARE * max(self.effort.tolerance, TIGHTEST) * objectives
            ).all():
                return path
        X, y = (self.X, self.y) if rows is None else (self.X[rows], self.y[rows])
        squares = Squares.of(Design.of(X, weights, self.intercept, ones=False), y, weights, self.intercept)
        return self._fits(squares, total, alphas, l1_ratio, start)[0]

    def _fits(self, squares: Squares, total: float, alphas: Floats, l1_ratio: float, start: Any) -> tuple[Path, Floats]:
        design = squares.design
        penalty = Term("abs", c=total * l1_ratio, e=total * (1 - l1_ratio))
        fitter = Fitter(design.A, self.constraints, self.effort)
        x, objectives, gaps, iterations = zip(
            *fitter.path(squares.loss, penalty, alphas, design.start(start, squares.shift)), strict=True
        )
        coef, intercept = design.split(np.array(x))
        return Path(coef, intercept + squares.shift, np.array(gaps) / total, list(iterations)), np.array(objectives)


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: Any = None,
    coef_init: Any = None,
    verbose: bool = False,
    return_n_iter: bool = False,
    positive: bool = False,
    tol: float = 1e-4,
    max_iter: int = Effort.max_iter,
    sample_weight: Any = None,
    service: Any = None,
    **constraints: Any,
) -> tuple[Any, ...]:
    """The alphas, a column of coefficients for each, and the duality gaps, as scikit-learn's. There is no intercept.

    `constraints` are an estimator's: lower, upper, A_ub, b_ub, A_eq and b_eq.
    """
    names = getattr(X, "columns", None)
    X, y = check_X_y(X, y, y_numeric=True, **DATA)
    l1_ratio = number(l1_ratio, "l1_ratio", high=1, closed="both")
    given = {name: value for name, value in constraints.items() if name not in _WITHOUT_EFFECT}
    limits = Constraints.of(X.shape[1], names, positive, **given)
    effort = Effort(number(tol, "tol"), max_iter, service, verbose)
    sample = Sample(X, y.astype(np.float64), row_weights(sample_weight, len(y)), False, limits, effort)
    grid = sample.alphas(n_alphas if alphas is None else alphas, l1_ratio, eps)
    start = None if coef_init is None else np.append(coef_init, 0.0)
    path = sample.path(grid, l1_ratio, sample.moments(), start=start)
    return (grid, path.coef.T, path.gap, path.iterations)[: 3 + return_n_iter]


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """`enet_path` with an l1_ratio of 1."""
    return enet_path(X, y, l1_ratio=1.0, **options)
