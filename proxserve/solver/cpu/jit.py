"""Compiling with numba: the options, the cache folder, and the portable code."""

import fcntl
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import event
from numba.extending import overload, register_jitable

from proxserve.solver.kernels import cones, functions, iteration, portable, residuals, separable

# Free to reorder sums, but not to assume that values are finite: bounds are infinite.
REORDER = {"reassoc", "contract"}
THREADS = numba.config.NUMBA_NUM_THREADS


def _cache_folder() -> str:
    """numba notices edits only in a function's own file, so the shared arithmetic names the folder."""
    digest = hashlib.sha256()
    shared = [Path(inspect.getfile(module)) for module in (cones, functions, iteration, residuals, separable)]
    for path in [*shared, *(Path(__file__).with_name(name) for name in ("jit.py", "simd.py", "products.py"))]:
        digest.update(path.read_bytes())
    root = numba.config.CACHE_DIR or platformdirs.user_cache_dir("proxserve")
    return str(Path(root, f"kernels-{digest.hexdigest()[:16]}"))


_CACHE_FOLDER = _cache_folder()


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
        try:
            dispatcher.enable_caching()
        except RuntimeError:
            pass  # nowhere to write: each process compiles for itself
        finally:
            numba.config.CACHE_DIR = before
        return dispatcher

    return decorate


def helper(**options: Any) -> Callable[[portable.Function], portable.Function]:
    """For functions that only compiled code calls. Without reference counts, passing them arrays is free."""
    return register_jitable(_nrt=False, error_model="numpy", **options)


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever something is compiled, and not loaded from the cache."""

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            notify()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def sole_compiler() -> Iterator[None]:
    """numba's cache is not safe for two writers. A process that must compile waits for any other that does, and then
    finds most kernels ready."""
    with ExitStack() as held:

        @cache
        def lock() -> None:
            with suppress(OSError):  # nowhere to write, so nothing to share
                fcntl.flock(held.enter_context(Path(_CACHE_FOLDER, "lock").open("a")), fcntl.LOCK_EX)

        with on_compile(lock):
            yield


def _register_switch(chooser: Callable[..., float], cases: dict[int, Callable[..., float]]) -> None:
    selector, *names = inspect.signature(chooser).parameters
    lines = [f"def choose({selector}, {', '.join(names)}):"]
    lines += [f"    if {selector} == {code}: return case{code}({', '.join(names)})" for code in cases]
    scope: dict[str, Any] = {f"case{code}": case for code, case in cases.items()} | {"__name__": __name__}
    exec("\n".join([*lines, "    return 0.0"]).replace("choose", chooser.__name__), scope)
    overload(chooser, strict=False, jit_options={"_nrt": False})(lambda *_: scope[chooser.__name__])


_INLINE = ("prox", "inside", "value", "slope", "nearest_subgradient")  # so that only smooth costs pay for a call
_INLINED = {iteration.scaled_prox, *(getattr(separable, name) for name in _INLINE)}
for _function in portable.HELPERS:
    helper(forceinline=_function in _INLINED)(_function)
for _chooser, _cases in portable.SWITCHES.items():
    _register_switch(_chooser, _cases)

KERNELS = {function: compiled(_nrt=False)(function) for function in portable.KERNELS}
