"""The solver, usable in-process: numerics only, with no HTTP, Redis or files.

Describing a problem does not load numba; asking for `Solver` or `solve` does.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from proxserve.solver.errors import missing_package
from proxserve.solver.problem.forms import ConeProblem, Cones, GraphProblem
from proxserve.solver.problem.result import Progress, Result, WarmStart
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.terms import Term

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

# Programs and pickles may name these modules by their released paths.
for _name in ("result", "settings", "terms"):
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.problem.{_name}"]


def __getattr__(name: str) -> Any:
    if name in ("Solver", "solve"):
        try:
            api = import_module(f"{__name__}.api")
        except ModuleNotFoundError as error:
            raise missing_package(error) from None
        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
