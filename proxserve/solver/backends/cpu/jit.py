"""Compiling with numba: the options, the cache folder, and the portable code."""

import fcntl
import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable

from proxserve.solver.backends import portable
from proxserve.solver.backends.compiling import COMPILING

# Free to reorder sums, but not to assume that values are finite: bounds are infinite.
REORDER = {"reassoc", "contract"}
THREADS = numba.config.NUMBA_NUM_THREADS


# The files whose helpers are compiled into the kernels of other files.
_SHARED = (
    "backends/cpu/jit.py",
    "backends/cpu/simd.py",
    "backends/cpu/products.py",
    "functions/scalar.py",
    "functions/table.py",
    "functions/ramps.py",
    "methods/coordinate_descent/columns.py",
    "methods/coordinate_descent/penalty.py",
    "methods/admm/kernels.py",
)


def _cache_folder() -> str:
    """numba notices edits only in a function's own file, so the shared arithmetic names the folder."""
    digest = hashlib.sha256()
    for name in _SHARED:
        digest.update((Path(__file__).parents[2] / name).read_bytes())
    root = numba.config.CACHE_DIR or platformdirs.user_cache_dir("proxserve")
    return str(Path(root, f"kernels-{digest.hexdigest()[:16]}"))


CACHE_FOLDER = _cache_folder()


class _SharedCache(FunctionCache):
    """numba's own is not safe for two writers, so each write holds a lock."""

    def load_overload(self, *arguments: Any) -> Any:
        if (found := super().load_overload(*arguments)) is None:
            COMPILING.begin()
        return found

    def save_overload(self, *arguments: Any) -> None:
        COMPILING.end()
        with suppress(OSError), Path(self.cache_path, "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            super().save_overload(*arguments)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        before = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = CACHE_FOLDER
        try:
            dispatcher._cache = _SharedCache(function)
        except RuntimeError:
            pass  # nowhere to write: each process compiles for itself
        finally:
            numba.config.CACHE_DIR = before
        return dispatcher

    return decorate


def helper(**options: Any) -> Callable[[portable.Function], portable.Function]:
    """For functions that only compiled code calls. Without reference counts, passing them arrays is free."""
    return register_jitable(_nrt=False, error_model="numpy", **options)


def _chain_of_cases(chooser: Callable[..., float]) -> Callable[..., float]:
    """A switch as a chain of `if`, which numba can compile."""
    cases = portable.SWITCHES[chooser]
    selector, *names = inspect.signature(chooser).parameters
    lines = [f"def {chooser.__name__}({selector}, {', '.join(names)}):"]
    lines += [f"    if {selector} == {code}: return case{code}({', '.join(names)})" for code in cases]
    scope: dict[str, Any] = {f"case{code}": case for code, case in cases.items()} | {"__name__": __name__}
    exec("\n".join([*lines, "    return 0.0"]), scope)
    return scope[chooser.__name__]


def _register(function: Callable[..., Any]) -> None:
    if function in portable.SWITCHES:
        overload(function, strict=False, jit_options={"_nrt": False})(lambda *_: _chain_of_cases(function))
    else:
        helper(forceinline=function in portable.INLINED)(function)


portable.for_each_helper(_register)


@cache
def compiled_kernel(kernel: Callable[..., None]) -> Any:
    """A portable kernel for the CPU. It is compiled, or loaded, on its first call."""
    return compiled(_nrt=False)(kernel)
