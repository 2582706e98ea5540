"""One call for each usual fit, under the names and arguments that POGS's Python users know.

Each returns a dict of x, y, l (the rows' duals), optval, iterations and status, which is 0 if it was solved.
`result` is Proxserve's own result. The keywords are settings, `verbose`, and `service`: a URL or a Client.
"""

from dataclasses import replace
from typing import Any

from proxserve.client import builders
from proxserve.client.problem import Problem
from proxserve.client.session import Client

_STATUS_CODES = {"solved": 0, "infeasible": 1, "unbounded": 2, "max_iter": 3, "time_limit": 3, "numerical_error": 4}
_REL_TOL = 1e-4  # POGS's default


def _solve(problem: Problem, service: str | Client | None = None, verbose: Any = 0, **settings: Any) -> dict[str, Any]:
    settings.pop("gap_stop", None)  # the gap is always checked
    settings.setdefault("rel_tol", _REL_TOL)
    result: Any
    if service is None:
        result = problem.solve(verbose=bool(verbose), **settings)
    else:
        client = service if isinstance(service, Client) else Client(service)
        result = client.solve(problem, verbose=bool(verbose), **settings)
    vectors = {"x": result.x, "y": result.y, "l": result.nu}
    facts = {"optval": result.objective, "iterations": result.iterations, "status": _STATUS_CODES[result.status]}
    return vectors | facts | {"result": result}


def solve_lasso(A: Any, b: Any, lambd: float, **options: Any) -> dict[str, Any]:
    """minimize |A x - b|^2 / 2 + lambd |x|_1."""
    return _solve(builders.lasso(A, b, lambd), **options)


def solve_ridge(A: Any, b: Any, lambd: float, **options: Any) -> dict[str, Any]:
    """minimize |A x - b|^2 / 2 + lambd |x|^2 / 2."""
    return _solve(builders.ridge(A, b, lambd), **options)


def solve_elastic_net(A: Any, b: Any, lambda1: float, lambda2: float, **options: Any) -> dict[str, Any]:
    """minimize |A x - b|^2 / 2 + lambda1 |x|_1 + lambda2 |x|^2 / 2."""
    return _solve(builders.elastic_net(A, b, lambda1, lambda2), **options)


def solve_logistic(A: Any, b: Any, lambd: float = 0.0, **options: Any) -> dict[str, Any]:
    """minimize sum log(1 + exp(-b a'x)) + lambd |x|_1, for labels b of -1 and 1."""
    return _solve(builders.logistic(A, b, lambd), **options)


def solve_huber(A: Any, b: Any, delta: float = 1.0, lambd: float = 0.0, **options: Any) -> dict[str, Any]:
    """minimize sum huber(a'x - b) + lambd |x|_1, where huber is r^2 / 2 up to |r| = delta, and linear beyond."""
    return _solve(replace(builders.huber(A, b, delta), g=[{"name": "penalty", "h": "abs", "c": lambd}]), **options)


def solve_svm(A: Any, b: Any, lambd: float = 1.0, **options: Any) -> dict[str, Any]:
    """minimize sum max(0, 1 - b a'x) + lambd |x|^2 / 2, for labels b of -1 and 1."""
    return _solve(replace(builders.svm(A, b), g=[{"name": "penalty", "h": "square", "c": lambd}]), **options)


def solve_nonneg_ls(A: Any, b: Any, **options: Any) -> dict[str, Any]:
    """minimize |A x - b|^2 / 2, subject to x >= 0."""
    return _solve(builders.nnls(A, b), **options)
