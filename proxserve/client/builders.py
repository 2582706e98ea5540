"""The usual problems, in their users' terms. A re-solve takes a builder's own words: `result.resolve(l1=3)`.

`intercept=True` fits a free constant, which is the last of x; a result has `coef`, `intercept` and `predict`.
The labels of a DataFrame are kept, and a Series of values for its columns is matched to them.
No builder standardises columns.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from proxserve.client.planning import treatment_plan
from proxserve.client.problem import Problem
from proxserve.client.vocabulary import Effect, Vocabulary, in_order, is_series
from proxserve.errors import InvalidInput
from proxserve.solver.arrays import Floats, canonical_matrix, is_frame, is_sparse, is_spread, vector, with_ones
from proxserve.solver.stacks import joined

__all__ = [
    "basis_pursuit",
    "elastic_net",
    "entropy",
    "huber",
    "lasso",
    "least_squares",
    "linear_program",
    "logistic",
    "nnls",
    "portfolio",
    "ridge",
    "svm",
    "treatment_plan",
]


def _shape(A: Any) -> tuple[int, ...]:
    return A.shape if hasattr(A, "shape") else canonical_matrix(A).shape


def _per_row(A: Any, values: Any, name: str = "b") -> Floats:
    return vector(np.ravel(values), name, _shape(A)[0], "rows")


def _two_classes(A: Any, labels: Any) -> tuple[Any, Floats]:
    """The classes, and each row's sign: the larger of two labels is +1."""
    try:
        classes, which = np.unique(np.ravel(labels), return_inverse=True)
    except TypeError:
        raise InvalidInput("labels must be of one type, with none missing") from None
    if len(classes) != 2 or (classes != classes).any():
        raise InvalidInput(f"labels must take two values, but take {len(classes)}: {classes[:5].tolist()}")
    return classes, _per_row(A, 2.0 * which - 1, "labels")


def _stacked(top: Any, bottom: Any) -> Any:
    top, bottom = canonical_matrix(top), canonical_matrix(bottom)
    if top.shape[1] != bottom.shape[1]:
        raise InvalidInput(f"the two matrices have {top.shape[1]} and {bottom.shape[1]} columns")
    return joined({"top": top, "bottom": bottom}) if is_sparse(top) or is_sparse(bottom) else np.vstack([top, bottom])


def _labels(A: Any) -> Any:
    return A.columns if is_frame(A) else None


def _with_total(A: Any, rows: dict[str, Any], name: str, total: float) -> tuple[Any, list[dict[str, Any]]]:
    """A with a last row of ones, and the terms for both."""
    (m, n), A = _shape(A), canonical_matrix(A)
    terms = [rows | {"range": [0, m]}, {"name": name, "h": "ind_eq0", "b": total, "range": [m, m + 1]}]
    return _stacked(A, np.ones((1, n), A.dtype)), terms


def _with_words(problem: Problem, **words: tuple[Effect, ...]) -> Problem:
    return replace(problem, vocabulary=replace(problem.vocabulary, words=words))


def _model(
    A: Any, loss: dict[str, Any], penalty: dict[str, Any] | None, intercept: bool, classes: Any = None
) -> Problem:
    labels = _labels(A)
    g = None
    if penalty is not None:
        g = [{name: in_order(value, labels, name) for name, value in penalty.items()}]
        g[0] |= {"range": [0, _shape(A)[1]]} if intercept else {}
    if intercept and hasattr(A, "hash"):
        raise InvalidInput(
            "intercept needs the matrix itself; upload it with a column of ones, and penalize the others"
        )
    matrix = with_ones(A if is_spread(A) else canonical_matrix(A)) if intercept else A
    return Problem(matrix, [loss], g, vocabulary=Vocabulary({}, labels, intercept, classes))


def _squares(A: Any, b: Any) -> dict[str, Any]:
    return {"name": "fit", "h": "square", "b": _per_row(A, b)}


_C = (Effect("penalty", "c"),)
_E = (Effect("penalty", "e"),)


def least_squares(A: Any, b: Any, *, intercept: bool = False) -> Problem:
    """minimize |A x - b|^2 / 2."""
    return _model(A, _squares(A, b), {"h": "zero"}, intercept)


def nnls(A: Any, b: Any, *, intercept: bool = False) -> Problem:
    """minimize |A x - b|^2 / 2, subject to x >= 0."""
    return _model(A, _squares(A, b), {"h": "ind_ge0"}, intercept)


def lasso(A: Any, b: Any, penalty: Any = 1.0, *, intercept: bool = False) -> Problem:
    """minimize |A x - b|^2 / 2 + penalty |x|_1. A re-solve may also call the penalty l1."""
    problem = _model(A, _squares(A, b), {"name": "penalty", "h": "abs", "c": penalty}, intercept)
    return _with_words(problem, penalty=_C, l1=_C)


def ridge(A: Any, b: Any, penalty: Any = 1.0, *, intercept: bool = False) -> Problem:
    """minimize |A x - b|^2 / 2 + penalty |x|^2 / 2. A re-solve may also call the penalty l2."""
    problem = _model(A, _squares(A, b), {"name": "penalty", "h": "square", "c": penalty}, intercept)
    return _with_words(problem, penalty=_C, l2=_C)


def elastic_net(A: Any, b: Any, l1: Any = 1.0, l2: Any = 1.0, *, intercept: bool = False) -> Problem:
    """minimize |A x - b|^2 / 2 + l1 |x|_1 + l2 |x|^2 / 2. The term `penalty` has l1 as c and l2 as e."""
    problem = _model(A, _squares(A, b), {"name": "penalty", "h": "abs", "c": l1, "e": l2}, intercept)
    return _with_words(problem, l1=_C, l2=_E)


def huber(A: Any, b: Any, threshold: float = 1.0, *, intercept: bool = False) -> Problem:
    """Fit with a loss of r^2 / 2 up to |r| = threshold, and linear beyond."""
    if not threshold > 0:
        raise InvalidInput(f"threshold is {threshold}, but must be positive")
    effects = (Effect("fit", "a", 1.0, -1), Effect("fit", "b", _per_row(A, b), -1), Effect("fit", "c", 1.0, 2))
    loss = {"name": "fit", "h": "huber"} | {effect.field: effect.of(threshold, "threshold") for effect in effects}
    return _with_words(_model(A, loss, None, intercept), threshold=effects)


def basis_pursuit(A: Any, b: Any) -> Problem:
    """minimize |x|_1, subject to A x = b."""
    return _model(A, {"name": "measurements", "h": "ind_eq0", "b": _per_row(A, b)}, {"h": "abs"}, False)


def logistic(A: Any, labels: Any, l1: Any = None, l2: Any = 0.0, *, intercept: bool = False) -> Problem:
    """minimize sum log(1 + exp(-label * a'x)) + l1 |x|_1 + l2 |x|^2 / 2. l1 is 1 unless it is given."""
    if l1 is None and np.any(l2):
        warnings.warn("logistic has l1=1 beside your l2; give l1=0 for l2 alone, or l1=1 to keep both", stacklevel=2)
    classes, signs = _two_classes(A, labels)
    penalty = {"name": "penalty", "h": "abs", "c": 1.0 if l1 is None else l1, "e": l2}
    problem = _model(A, {"name": "loss", "h": "logistic", "a": -signs}, penalty, intercept, classes)
    return _with_words(problem, l1=_C, l2=_E)


def svm(A: Any, labels: Any, C: float = 1.0, *, intercept: bool = False) -> Problem:
    """minimize |x|^2 / 2 + C sum max(0, 1 - label * a'x)."""
    classes, signs = _two_classes(A, labels)
    loss = {"name": "loss", "h": "max_neg0", "a": signs, "b": 1.0, "c": C}
    problem = _model(A, loss, {"name": "penalty", "h": "square"}, intercept, classes)
    return _with_words(problem, C=(Effect("loss", "c"),))


def entropy(A: Any, b: Any) -> Problem:
    """The distribution x of the greatest entropy with A x <= b. The objective is minus its entropy."""
    matrix, f = _with_total(A, {"name": "limits", "h": "ind_le0", "b": _per_row(A, b)}, "total", 1.0)
    return Problem(matrix, f, [{"h": "neg_entr"}], vocabulary=Vocabulary(labels=_labels(A)))


def linear_program(
    cost: Any, A: Any = None, b: Any = None, A_eq: Any = None, b_eq: Any = None, lower: Any = None, upper: Any = None
) -> Problem:
    """minimize cost'x, subject to A x <= b, A_eq x = b_eq and lower <= x <= upper. x is free by default."""
    matrix, f = None, []
    for rows, values, name, h in ((A, b, "limits", "ind_le0"), (A_eq, b_eq, "equalities", "ind_eq0")):
        if rows is not None:
            first = 0 if matrix is None else _shape(matrix)[0]
            f.append({"name": name, "h": h, "b": _per_row(rows, values), "range": [first, first + _shape(rows)[0]]})
            matrix = rows if matrix is None else _stacked(matrix, rows)
    if matrix is None:
        raise InvalidInput("a linear program needs A and b, or A_eq and b_eq")
    costs = vector(np.ravel(cost), "cost", _shape(matrix)[1], "columns")
    g = [{"name": "cost", "h": "zero", "d": costs, "lower": lower, "upper": upper}]
    labels = cost.index if is_series(cost) else _labels(A_eq if A is None else A)
    return Problem(matrix, f, g, vocabulary=Vocabulary(labels=labels))


def portfolio(
    returns: Any, loadings: Any, specific_variance: Any, risk_aversion: float = 1.0, max_weight: Any = None
) -> Problem:
    """maximize returns'x - risk_aversion x'(F F' + D) x over long-only weights that add up to 1.

    `loadings` is F, one row for each asset, and `specific_variance` the diagonal of D. The objective is the negative.
    """
    F = canonical_matrix(loadings, "loadings")
    labels = loadings.index if is_frame(loadings) else returns.index if is_series(returns) else None
    gain = _per_row(F, in_order(returns, labels, "returns"), "returns")
    own = _per_row(F, in_order(specific_variance, labels, "specific_variance"), "specific_variance")
    matrix, f = _with_total(F.T, {"name": "factor_risk", "h": "square", "c": 2 * risk_aversion}, "budget", 1.0)
    upper = in_order(max_weight, labels, "max_weight")
    g = [{"name": "assets", "h": "ind_ge0", "d": -gain, "e": 2 * risk_aversion * own, "upper": upper}]
    words = {
        "risk_aversion": (Effect("factor_risk", "c", 2.0), Effect("assets", "e", 2 * own)),
        "returns": (Effect("assets", "d", -1.0),),
        "max_weight": (Effect("assets", "upper"),),
    }
    return Problem(matrix, f, g, vocabulary=Vocabulary(words, labels))
