"""The usual problems, in their users' terms. Each names its terms, so that `Result.resolve` can change them.

No builder adds an intercept or standardises columns; append a column of ones for an intercept.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.client.planning import treatment_plan
from proxserve.client.problem import Problem
from proxserve.errors import InvalidInput
from proxserve.solver.arrays import Floats, canonical_matrix, vector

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


def _signs(A: Any, labels: Any) -> Floats:
    """The larger of two labels is +1."""
    classes, which = np.unique(np.ravel(labels), return_inverse=True)
    if len(classes) != 2:
        raise InvalidInput(f"labels must take two values, but take {len(classes)}: {classes[:5].tolist()}")
    return _per_row(A, 2.0 * which - 1, "labels")


def _stacked(top: Any, bottom: Any) -> Any:
    top, bottom = canonical_matrix(top), canonical_matrix(bottom)
    if top.shape[1] != bottom.shape[1]:
        raise InvalidInput(f"the two matrices have {top.shape[1]} and {bottom.shape[1]} columns")
    return (
        sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], "csr")
        if sp.issparse(top) or sp.issparse(bottom)
        else np.vstack([top, bottom])
    )


def _with_total(A: Any, rows: dict[str, Any], name: str, total: float) -> tuple[Any, list[dict[str, Any]]]:
    """A with a last row of ones, and the terms for both."""
    (m, n), A = _shape(A), canonical_matrix(A)
    terms = [rows | {"range": [0, m]}, {"name": name, "h": "ind_eq0", "b": total, "range": [m, m + 1]}]
    return _stacked(A, np.ones((1, n), A.dtype)), terms


def _fit(A: Any, b: Any, g: dict[str, Any]) -> Problem:
    return Problem(A, [{"name": "fit", "h": "square", "b": _per_row(A, b)}], [g])


def least_squares(A: Any, b: Any) -> Problem:
    """minimize |A x - b|^2 / 2."""
    return _fit(A, b, {"h": "zero"})


def nnls(A: Any, b: Any) -> Problem:
    """minimize |A x - b|^2 / 2, subject to x >= 0."""
    return _fit(A, b, {"h": "ind_ge0"})


def lasso(A: Any, b: Any, penalty: Any = 1.0) -> Problem:
    """minimize |A x - b|^2 / 2 + penalty |x|_1."""
    return _fit(A, b, {"name": "penalty", "h": "abs", "c": penalty})


def ridge(A: Any, b: Any, penalty: Any = 1.0) -> Problem:
    """minimize |A x - b|^2 / 2 + penalty |x|^2 / 2."""
    return _fit(A, b, {"name": "penalty", "h": "square", "c": penalty})


def elastic_net(A: Any, b: Any, l1: Any = 1.0, l2: Any = 1.0) -> Problem:
    """minimize |A x - b|^2 / 2 + l1 |x|_1 + l2 |x|^2 / 2. The term `penalty` has l1 as c and l2 as e."""
    return _fit(A, b, {"name": "penalty", "h": "abs", "c": l1, "e": l2})


def huber(A: Any, b: Any, threshold: float = 1.0) -> Problem:
    """Fit with a loss of r^2 / 2 up to |r| = threshold, and linear beyond."""
    if not threshold > 0:
        raise InvalidInput(f"threshold is {threshold}, but must be positive")
    return Problem(
        A, [{"name": "fit", "h": "huber", "a": 1 / threshold, "b": _per_row(A, b) / threshold, "c": threshold**2}]
    )


def basis_pursuit(A: Any, b: Any) -> Problem:
    """minimize |x|_1, subject to A x = b."""
    return Problem(A, [{"name": "measurements", "h": "ind_eq0", "b": _per_row(A, b)}], [{"h": "abs"}])


def logistic(A: Any, labels: Any, l1: Any = 1.0, l2: Any = 0.0) -> Problem:
    """minimize sum log(1 + exp(-label * a'x)) + l1 |x|_1 + l2 |x|^2 / 2."""
    return Problem(
        A,
        [{"name": "loss", "h": "logistic", "a": -_signs(A, labels)}],
        [{"name": "penalty", "h": "abs", "c": l1, "e": l2}],
    )


def svm(A: Any, labels: Any, C: float = 1.0) -> Problem:
    """minimize |x|^2 / 2 + C sum max(0, 1 - label * a'x)."""
    return Problem(
        A,
        [{"name": "loss", "h": "max_neg0", "a": _signs(A, labels), "b": 1.0, "c": C}],
        [{"name": "penalty", "h": "square"}],
    )


def entropy(A: Any, b: Any) -> Problem:
    """The distribution x of the greatest entropy with A x <= b. The objective is minus its entropy."""
    return Problem(
        *_with_total(A, {"name": "limits", "h": "ind_le0", "b": _per_row(A, b)}, "total", 1.0), [{"h": "neg_entr"}]
    )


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
    return Problem(matrix, f, [{"name": "cost", "h": "zero", "d": costs, "lower": lower, "upper": upper}])


def portfolio(
    returns: Any, loadings: Any, specific_variance: Any, risk_aversion: float = 1.0, max_weight: Any = None
) -> Problem:
    """maximize returns'x - risk_aversion x'(F F' + D) x over long-only weights that add up to 1.

    `loadings` is F, one row for each asset, and `specific_variance` the diagonal of D. The objective is the negative.
    """
    F = canonical_matrix(loadings, "loadings")
    gain, own = _per_row(F, returns, "returns"), _per_row(F, specific_variance, "specific_variance")
    matrix, f = _with_total(F.T, {"name": "factor_risk", "h": "square", "c": 2 * risk_aversion}, "budget", 1.0)
    return Problem(
        matrix, f, [{"name": "assets", "h": "ind_ge0", "d": -gain, "e": 2 * risk_aversion * own, "upper": max_weight}]
    )
