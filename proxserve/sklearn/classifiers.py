"""Linear classifiers.

A model of all classes at once has a variable t for each sample, and a row for each sample and class: its score less t.
The least of t + sum exp(score - t) is 1 + log sum exp(score), and the least t above every score is their maximum.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from proxserve.errors import InvalidInput
from proxserve.sklearn.base import DATA, LinearModel, choice, number, row_weights
from proxserve.sklearn.design import Design
from proxserve.sklearn.fitting import Fitter
from proxserve.solver import Term
from proxserve.solver.arrays import Floats, Ints, canonical_matrix, with_ones


@dataclass(frozen=True)
class _Labelled:
    """The data of a fit. The intercept is penalized as the coefficient of a column of `scaling`, if that is finite."""

    X: Any
    classes: Ints  # of each row, as its place in `classes_`
    weights: Floats
    class_weights: Floats
    scaling: float


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, LinearModel):
    tol: float = 1e-4
    C: float = 1.0
    intercept_scaling: float = 1
    class_weight: Any = None
    verbose: int = 0
    random_state: Any = None

    def _labelled(self, X: Any, y: Any, sample_weight: Any, penalized_intercept: bool) -> _Labelled:
        X, y = validate_data(self, X, y, **DATA)
        check_classification_targets(y)
        weights = row_weights(sample_weight, len(y))
        self.classes_, classes = np.unique(y, return_inverse=True)
        if len(np.unique(classes[weights > 0])) < 2:
            raise InvalidInput(f"y needs at least 2 classes with some weight, but has one class: {y[weights > 0][0]!r}")
        class_weights = np.ones(len(self.classes_))
        if self.class_weight is not None:
            class_weights = compute_class_weight(self.class_weight, classes=self.classes_, y=y, sample_weight=weights)
        scaling = number(self.intercept_scaling, "intercept_scaling", closed="right")
        return _Labelled(X, classes, weights, class_weights, scaling if penalized_intercept else np.inf)

    def _design(self, data: _Labelled) -> Design:
        if self.fit_intercept and data.scaling < np.inf:
            return Design(with_ones(canonical_matrix(data.X, "X")), np.zeros(self.n_features_in_), True)
        return Design.of(data.X, data.weights, self.fit_intercept)

    def _penalties(self, data: _Labelled, penalty: Term, models: int) -> list[Term]:
        if not (self.fit_intercept and data.scaling < np.inf):
            return [penalty]
        first = models * self.n_features_in_
        return [
            penalty,
            Term("abs", c=penalty.c / data.scaling, e=penalty.e / data.scaling**2, range=(first, first + models)),
        ]

    def _keep(self, design: Design, x: Floats, iterations: int) -> None:
        self.coef_, intercept = design.split(x)
        self.intercept_ = intercept + np.zeros(len(x))
        self.n_iter_: Any = iterations

    def _fit_each(self, data: _Labelled, loss: Term, penalty: Term) -> None:
        """Each class against the rest, or of two classes the second. `loss` is that of a row of the class."""
        design = self._design(data)
        fitter = Fitter(design.A, self._constraints(), self._effort(1 if penalty.c else 2))
        count = len(self.classes_)
        models = [1] if count == 2 else list(range(count))
        fits = []
        for k, earlier in zip(models, self._earlier(len(models)), strict=True):
            inside = data.classes == k
            weights = data.weights * np.where(inside, data.class_weights[k], data.class_weights[0] if count == 2 else 1)
            signed = replace(loss, a=np.where(inside, loss.a, -loss.a), c=loss.c * weights)
            fits.append(fitter.solve(signed, self._penalties(data, penalty, 1), start=design.start(earlier)))
        self._keep(design, np.array([fit.x for fit in fits]), max(fit.iterations for fit in fits))

    def _fit_together(self, data: _Labelled, hinge: bool, penalty: Term) -> None:
        kept = data.weights > 0
        data = replace(data, X=data.X[kept], classes=data.classes[kept], weights=data.weights[kept])
        design = self._design(data)
        count = len(self.classes_)
        rows, columns = data.X.shape
        each = sp.eye_array(count)
        blocks = [sp.kron(each, sp.csr_array(design.A[:, :columns]))]
        blocks += [sp.kron(each, np.ones((rows, 1)))] * design.ones
        blocks.append(sp.kron(-np.ones((count, 1)), sp.eye_array(rows)))
        A = canonical_matrix(sp.hstack(blocks, format="csr"))
        own = (data.classes == np.arange(count)[:, None]).ravel().astype(np.float64)
        weights = np.tile(data.weights * data.class_weights[data.classes], count)
        loss = Term("ind_le0", b=own - 1, d=-weights * own) if hinge else Term("exp", c=weights, d=-weights * own)
        penalties = self._penalties(data, penalty, count)
        if design.ones and data.scaling == np.inf:  # adding the same to every intercept changes nothing
            penalties.append(Term("ind_eq0", range=(count * columns, count * columns + 1)))
        constraints = self._constraints()
        fit = Fitter(A, constraints.repeated(count), self._effort(2.5)).solve(loss, penalties)
        intercepts = fit.x[count * columns :][: count * design.ones].reshape(count, int(design.ones))
        self._keep(design, np.hstack([fit.x[: count * columns].reshape(count, columns), intercepts]), fit.iterations)
        if data.scaling == np.inf:
            self.intercept_ -= self.intercept_.mean()
        if not (penalty.c or penalty.e or constraints.bounded or constraints.rows):
            self.coef_ -= self.coef_.mean(axis=0)

    def decision_function(self, X: Any) -> Any:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]


@dataclass(eq=False, repr=False)
class LogisticRegression(_Classifier):
    """minimize C times the log loss + l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2. Three classes or more are multinomial.

    With `solver="liblinear"` the intercept is penalized, as it is there. Any solver takes any penalty.
    """

    penalty: Any = "deprecated"
    _: KW_ONLY
    l1_ratio: Any = 0.0
    dual: bool = False
    solver: str = "lbfgs"
    max_iter: int = 100
    warm_start: bool = False
    n_jobs: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        kind = choice(self.penalty, "penalty", "deprecated", "l1", "l2", "elasticnet", None)
        ratio = {"l1": 1.0, "l2": 0.0}.get(kind, number(self.l1_ratio or 0.0, "l1_ratio", high=1, closed="both"))
        strength = 0.0 if kind is None else 1 / number(self.C, "C", closed="right")
        penalty = Term("abs", c=strength * ratio, e=strength * (1 - ratio))
        data = self._labelled(X, y, sample_weight, self.solver == "liblinear")
        if len(self.classes_) == 2:
            self._fit_each(data, Term("logistic", a=-1.0), penalty)
        else:
            self._fit_together(data, False, penalty)
        self.n_iter_ = np.array([self.n_iter_])
        return self

    def predict_proba(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return expit(np.outer(scores, [-1, 1])) if scores.ndim == 1 else softmax(scores, axis=1)

    def predict_log_proba(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return log_softmax(np.outer(scores, [0, 1]) if scores.ndim == 1 else scores, axis=1)


@dataclass(eq=False, repr=False)
class LinearSVC(_Classifier):
    """minimize C times the hinge loss, or its square, + |w|^2 / 2 or |w|_1.

    The intercept is penalized as in scikit-learn; `intercept_scaling=numpy.inf` leaves it free.
    """

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    dual: Any = "auto"
    multi_class: str = "ovr"
    max_iter: int = 1000

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        strength = 1 / number(self.C, "C", closed="neither")
        sparse = choice(self.penalty, "penalty", "l1", "l2") == "l1"
        squared = choice(self.loss, "loss", "hinge", "squared_hinge") == "squared_hinge"
        data = self._labelled(X, y, sample_weight, True)
        if choice(self.multi_class, "multi_class", "ovr", "crammer_singer") == "ovr":
            loss = Term("square_neg0", b=1.0, c=2.0) if squared else Term("max_neg0", b=1.0)
            self._fit_each(data, loss, Term("abs", c=strength * sparse, e=strength * (not sparse)))
            return self
        self._fit_together(data, True, Term("abs", c=0.0, e=strength))
        if len(self.classes_) == 2:
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)
        return self
