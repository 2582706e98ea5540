"""Radiation planning in a clinic's words. It is a research tool, and not a medical device."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from proxserve.planning.anatomy import Grid
    from proxserve.planning.case import Case
    from proxserve.planning.results import PlanResult

__all__ = ["Case", "Grid", "PlanResult", "open_case"]
_MODULES = {"Case": "case", "Grid": "anatomy", "PlanResult": "results"}


def open_case(path: str | os.PathLike[str], structures: Any = None, **options: Any) -> "Case":
    """A matRad workspace, a CORT folder, or a matrix file with `structures`: a file of index lists, or a mapping.

    The options are those of a matrix file: variable, header, index and decimal.
    """
    from proxserve.formats.cases import open_path

    return open_path(path, structures, options)


def __getattr__(name: str) -> Any:
    from importlib import import_module

    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
