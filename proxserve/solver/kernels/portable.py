"""The registry of portable code.

Portable code may use annotated `float`, `int` and flat array arguments, arithmetic, comparisons, `if`, `for` over a
`range`, `break`, `continue`, `abs`, `min`, `max`, the `math` module, numeric constants and other portable functions.

A *kernel* takes `(first, last, stride, ...)` and handles the items in that range: the CPU calls it with `(0, count,
1)`, and each CUDA thread with its own `first`. One that sums takes a last array `out`, and writes its lane's sums at
`out[first * width + k]`, so that the order of addition never varies.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

HELPERS: list[Callable[..., Any]] = []
KERNELS: list[Callable[..., None]] = []
SWITCHES: dict[Callable[..., float], dict[int, Callable[..., float]]] = {}


def portable(function: Function) -> Function:
    HELPERS.append(function)
    return function


def kernel(function: Function) -> Function:
    KERNELS.append(function)
    return function


def switch(function: Function) -> Function:
    """`function(code, ...)` is compiled to a call of the case `SWITCHES[function][code]` on its other arguments."""
    SWITCHES[function] = {}
    return function
