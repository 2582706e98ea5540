"""Sharing the cores between BLAS and numba.

Idle BLAS threads spin for tens of milliseconds after a call, and halve the speed of numba's. So BLAS runs on one thread
during a solve, and large products are split over Python threads instead.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

from proxserve.solver.backends.cpu.jit import THREADS

Item = TypeVar("Item")

_BLAS = ThreadpoolController().select(user_api="blas").lib_controllers


class _Threads:
    """What a fork leaves broken. A child has none of its parent's threads, and inherits any lock that they held."""

    def __init__(self, forked: bool) -> None:
        self.one_solve = threading.RLock()  # a solve uses every core, and the BLAS setting is global
        self.pool = ThreadPoolExecutor(THREADS, thread_name_prefix="blas")
        self.forked = forked
        self.count = THREADS


_threads = _Threads(forked=False)
_own = threading.local()


def _start_afresh() -> None:
    global _threads
    _threads = _Threads(forked=True)


os.register_at_fork(after_in_child=_start_afresh)


def use_threads(count: int) -> None:
    """Of the THREADS. The work is still cut into as many lanes, so sums are added in the same order."""
    _threads.count = count
    numba.set_num_threads(count)


def numba_threads_usable() -> bool:
    """GNU OpenMP, under numba's parallel loops, does not survive a fork. A child runs lanes by `in_parallel`."""
    return not _threads.forked


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _threads.one_solve:
        before = {library: threads for library in _BLAS if (threads := library.get_num_threads()) != count}
        for library in before:
            library.set_num_threads(count)
        try:
            yield
        finally:
            for library, threads in before.items():
                library.set_num_threads(threads)


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For a task of someone else's pool, which has a thread for each core already. It takes no lock."""
    _own.alone = True
    try:
        yield
    finally:
        _own.alone = False


def _alone() -> bool:
    return getattr(_own, "alone", False)


def factor_threads(side: int) -> Any:
    """All threads for a factorization that outlasts their spinning afterwards."""
    return nullcontext() if _alone() else blas_threads(_threads.count if side >= 1200 else 1)


def in_parallel(work: Callable[[Item], Any], items: Sequence[Item]) -> list[Any]:
    """`work` must release the GIL to gain anything, as NumPy's products and our kernels do."""
    if len(items) == 1:
        return [work(items[0])]
    each = -(-len(items) // _threads.count)

    def run(first: int) -> list[Any]:
        return [work(item) for item in items[first : first + each]]

    others = [_threads.pool.submit(run, first) for first in range(each, len(items), each)]
    return run(0) + [result for other in others for result in other.result()]


def lanes_for(entries: int) -> int:
    """Waking the other threads costs as much as streaming some 50,000 entries."""
    return 1 if _alone() else max(1, min(THREADS, entries // 50_000))
