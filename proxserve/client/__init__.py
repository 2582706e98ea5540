"""The Python client. Each name is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from proxserve.client import builders
    from proxserve.client.asynchronous import AsyncClient
    from proxserve.client.planning import Structure
    from proxserve.client.problem import Problem
    from proxserve.client.result import Result
    from proxserve.client.session import Client

__all__ = ["AsyncClient", "Client", "Problem", "Result", "Structure", "builders"]
_MODULES = {
    "AsyncClient": "asynchronous",
    "Client": "session",
    "Problem": "problem",
    "Result": "result",
    "Structure": "planning",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    if name == "builders" or name in _MODULES.values():
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
