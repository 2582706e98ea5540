"""Proxserve: a service that solves convex problems, its Python client, and the solver itself.

Importing this loads neither numba nor the server.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from proxserve.errors import (
    Busy,
    Conflict,
    DeviceError,
    InvalidInput,
    JobFailed,
    NotFound,
    ProxserveError,
    TooLarge,
    Unauthorized,
    Unavailable,
)

if TYPE_CHECKING:
    from proxserve.client import AsyncClient, Client, Problem, Result, Structure, builders
    from proxserve.client.pogs import (
        solve_elastic_net,
        solve_huber,
        solve_lasso,
        solve_logistic,
        solve_nonneg_ls,
        solve_ridge,
        solve_svm,
    )

__version__ = "0.1.0"
__all__ = [
    "AsyncClient",
    "Busy",
    "Client",
    "Conflict",
    "DeviceError",
    "InvalidInput",
    "JobFailed",
    "NotFound",
    "Problem",
    "ProxserveError",
    "Result",
    "Structure",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "builders",
    "solve_elastic_net",
    "solve_huber",
    "solve_lasso",
    "solve_logistic",
    "solve_nonneg_ls",
    "solve_ridge",
    "solve_svm",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(
            import_module("proxserve.client.pogs" if name.startswith("solve_") else "proxserve.client"), name
        )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
