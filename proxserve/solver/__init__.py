"""The solver, usable in-process: numerics only, with no HTTP, Redis or files.

Describing a problem does not load numba; asking for `Solver` or `solve` does.
"""

from typing import TYPE_CHECKING, Any

from proxserve.solver.problem import ConeProblem, Cones, GraphProblem
from proxserve.solver.result import Progress, Result, WarmStart
from proxserve.solver.settings import Settings
from proxserve.solver.terms import Term

if TYPE_CHECKING:
    from proxserve.solver.api import Solver, solve

__all__ = [
    "ConeProblem",
    "Cones",
    "GraphProblem",
    "Progress",
    "Result",
    "Settings",
    "Solver",
    "Term",
    "WarmStart",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in ("Solver", "solve"):
        from proxserve.solver import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
