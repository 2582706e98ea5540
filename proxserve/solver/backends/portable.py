"""The registry of portable code.

Portable code may use annotated `float`, `int` and flat array arguments, arithmetic, comparisons, `if`, `for` over a
`range`, `break`, `continue`, `abs`, `min` and `max` of two values, the `math` functions that `cuda/translate.py` lists,
numeric constants and other portable functions. `//` and `%` are for integers only. Anything else is refused.

A *kernel* takes `(first, last, stride, ...)` and handles the items in that range: the CPU calls it with `(0, count,
1)`, and each CUDA thread with its own `first`. One that sums takes a last array `out`, and writes its lane's sums at
`out[first * width + k]`, so that the order of addition never varies.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

HELPERS: list[Callable[..., Any]] = []
INLINED: set[Callable[..., Any]] = set()
KERNELS: list[Callable[..., None]] = []
SWITCHES: dict[Callable[..., float], dict[int, Callable[..., float]]] = {}
_LISTENERS: list[Callable[[Callable[..., Any]], None]] = []


def for_each_helper(listener: Callable[[Callable[..., Any]], None]) -> None:
    """Call `listener` with every helper and switch: those that are registered, and each later one as it comes."""
    _LISTENERS.append(listener)
    for function in (*HELPERS, *SWITCHES):
        listener(function)


def _announce(function: Function) -> Function:
    for listener in _LISTENERS:
        listener(function)
    return function


def portable(function: Function) -> Function:
    """A helper, which kernels and other helpers may call."""
    HELPERS.append(function)
    return _announce(function)


def inlined(function: Function) -> Function:
    """A helper so short, or so often called, that the CPU should not pay for a call."""
    INLINED.add(function)
    return portable(function)


def kernel(function: Function) -> Function:
    KERNELS.append(function)
    return function


def switch(function: Function) -> Function:
    """`function(code, ...)` is compiled to a call of the case `SWITCHES[function][code]` on its other arguments."""
    SWITCHES[function] = {}
    return _announce(function)
