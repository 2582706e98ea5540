"""Least squares with a penalty. Below, n is the sum of the sample weights."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import MultiOutputMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from proxserve.errors import InvalidInput
from proxserve.sklearn.base import DATA, LinearRegressor, number, row_weights
from proxserve.sklearn.design import NARROW, Design, Moments, Squares
from proxserve.sklearn.fitting import Fit, Fitter
from proxserve.sklearn.paths import Path, Sample, enet_path, lasso_path
from proxserve.solver import Term
from proxserve.solver.arrays import Floats, Ints, finite, require


class _LeastSquares(MultiOutputMixin, LinearRegressor):
    """Each column of y is a fit of its own."""

    _POWER: ClassVar[float] = 1.0  # see `_effort`

    def _penalties(self, total: float, targets: int) -> list[Term]:
        """For each target, beside half the weighted sum of squares."""
        raise NotImplementedError

    def _solve(self, fitter: Fitter, squares: Squares, penalty: Term, start: Any) -> Fit:
        return fitter.solve(squares.loss, [penalty], start=start)

    def _fit_each(self, X: Any, targets: Floats, weights: Floats) -> Path:
        """A row for each target."""
        penalties = self._penalties(total := float(weights.sum()), len(targets))
        design = Design.of(X, weights, self.fit_intercept, ones=False)
        fitter = Fitter(design.A, self._constraints(), self._effort(self._POWER))
        fits, shifts = [], []
        for target, penalty, earlier in zip(targets, penalties, self._earlier(len(targets)), strict=True):
            squares = Squares.of(design, target, weights, self.fit_intercept)
            fits.append(self._solve(fitter, squares, penalty, design.start(earlier, squares.shift)))
            shifts.append(squares.shift)
        coef, intercept = design.split(np.array([fit.x for fit in fits]))
        gaps = np.array([fit.gap / total for fit in fits])
        return Path(coef, intercept + shifts, gaps, [fit.iterations for fit in fits])

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **DATA)
        targets = np.asarray(y.toarray() if sp.issparse(y) else y, np.float64).reshape(X.shape[0], -1).T
        weights = row_weights(sample_weight, X.shape[0])
        coef, intercept, gaps, iterations = self._fit_each(X, targets, weights)
        which = 0 if len(targets) == 1 else slice(None)
        self.coef_ = coef[which].astype(X.dtype)
        self.intercept_ = intercept.astype(X.dtype)[0 if y.ndim == 1 else slice(None)]
        self.dual_gap_ = gaps[which]
        self.n_iter_ = iterations[which]
        return self


@dataclass(eq=False, repr=False)
class _Sparse(_LeastSquares):
    alpha: float = 1.0
    _: KW_ONLY
    precompute: Any = False
    copy_X: bool = True
    max_iter: int = 1000
    tol: float = 1e-4
    warm_start: bool = False
    positive: bool = False
    random_state: Any = None
    selection: str = "cyclic"

    def _alpha_and_ratio(self) -> tuple[float, float]:
        return number(self.alpha, "alpha"), number(getattr(self, "l1_ratio", 1.0), "l1_ratio", high=1, closed="both")

    def _penalties(self, total: float, targets: int) -> list[Term]:
        alpha, ratio = self._alpha_and_ratio()
        return [Term("abs", c=total * alpha * ratio, e=total * alpha * (1 - ratio))] * targets

    def _fit_each(self, X: Any, targets: Floats, weights: Floats) -> Path:
        if len(targets) > 1 or X.shape[1] > NARROW or not Moments.suit(X):
            return super()._fit_each(X, targets, weights)
        alpha, ratio = self._alpha_and_ratio()
        sample = Sample(X, targets[0], weights, self.fit_intercept, self._constraints(), self._effort())
        return sample.path(np.array([alpha]), ratio, sample.moments(), start=self._earlier(1)[0])

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return super().fit(X, y, sample_weight)

    @property
    def sparse_coef_(self) -> Any:
        check_is_fitted(self)
        return sp.csr_matrix(self.coef_)


class Lasso(_Sparse):
    """minimize |y - X w - intercept|^2 / 2n + alpha |w|_1."""

    path = staticmethod(lasso_path)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_Sparse):
    """minimize |y - X w - intercept|^2 / 2n + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2."""

    l1_ratio: float = 0.5

    path = staticmethod(enet_path)


@dataclass(eq=False, repr=False)
class Ridge(_LeastSquares):
    """minimize |y - X w - intercept|^2 + alpha |w|^2. There may be an alpha for each target."""

    alpha: Any = 1.0
    _: KW_ONLY
    copy_X: bool = True
    max_iter: int | None = None
    tol: float = 1e-4
    solver: str = "auto"
    positive: bool = False
    random_state: Any = None

    _POWER: ClassVar[float] = 2.5  # scikit-learn's default is exact

    def _penalties(self, total: float, targets: int) -> list[Term]:
        alphas = finite(self.alpha, "alpha")
        require(alphas >= 0, alphas, "alpha", "must not be negative")
        if alphas.size not in (1, targets):
            raise InvalidInput(f"alpha has {alphas.size} values but y has {targets} targets")
        return [Term("square", c=alpha) for alpha in np.broadcast_to(alphas, targets).tolist()]


@dataclass(eq=False, repr=False)
class GroupLasso(_LeastSquares):
    """minimize |y - X w - intercept|^2 / 2n + alpha sum weights_g |w_g|, with the Euclidean length of each group.

    `groups` is a size for all, a list of sizes, or a list of lists of columns; a column in none is not penalized.
    """

    groups: Any = 1
    alpha: float = 1.0
    _: KW_ONLY
    weights: Any = None
    max_iter: int = 1000
    tol: float = 1e-4
    warm_start: bool = False
    positive: bool = False

    _POWER: ClassVar[float] = 2.0

    def _members(self) -> tuple[Ints, Ints]:
        """The grouped columns in order, and each group's size."""
        columns = self.n_features_in_
        groups = self.groups
        if isinstance(groups, Integral):
            if int(groups) < 1 or columns % groups:
                raise InvalidInput(f"groups is {groups}, which does not divide the {columns} columns of X")
            return np.arange(columns), np.full(columns // groups, groups)
        if all(isinstance(size, Integral) for size in groups):
            if sum(groups) != columns or min(groups) < 1:
                raise InvalidInput(f"groups as sizes must be positive and add up to the {columns} columns of X")
            return np.arange(columns), np.array(groups)
        places = {name: k for k, name in enumerate(getattr(self, "feature_names_in_", ()))}
        members = [places.get(column, column) for group in groups for column in group]
        if wrong := [column for column in members if not (isinstance(column, Integral) and 0 <= int(column) < columns)]:
            raise InvalidInput(f"groups has {wrong[0]!r:.60}, which is no column of X")
        if len(set(members)) < len(members):
            raise InvalidInput("groups has a column twice; groups may not overlap")
        return np.array(members), np.array([len(group) for group in groups])

    def _penalties(self, total: float, targets: int) -> list[Term]:
        members, sizes = self._members()
        weights = np.ones(len(sizes)) if self.weights is None else finite(self.weights, "weights")
        require(weights >= 0, weights, "weights", "must not be negative")
        if weights.shape != sizes.shape:
            raise InvalidInput(f"weights has {weights.size} values but there are {len(sizes)} groups")
        costs = total * number(self.alpha, "alpha") * weights
        return [Term("identity", c=costs, indices=members, of="norm", groups=sizes)] * targets

    def _solve(self, fitter: Fitter, squares: Squares, penalty: Term, start: Any) -> Fit:
        """An interior point is never exactly 0, so groups whose removal costs nothing are set to it."""
        fit = fitter.solve(squares.loss, [penalty], start=start)
        sizes = penalty.groups

        def lengths(vector: Floats) -> Floats:
            return np.sqrt(np.add.reduceat(vector[penalty.indices] ** 2, np.cumsum(sizes) - sizes))

        def objective(x: Floats) -> float:
            return squares.loss.c @ (squares.design.A @ x - squares.loss.b) ** 2 / 2 + penalty.c @ lengths(x)

        for share in (1e-4, 1e-6, 1e-8):
            x = fit.x.copy()
            slight = (penalty.c > 0) & (penalty.c * lengths(x) < share * fit.objective)
            x[penalty.indices[np.repeat(slight, sizes)]] = 0
            if objective(x) <= objective(fit.x) + np.nan_to_num(fit.gap) and fitter.allows(x, fit.x):
                return fit._replace(x=x)
        return fit
