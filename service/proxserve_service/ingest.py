"""Turning an uploaded file into a stored matrix, without holding up other requests.

A .npy file is read a block at a time in a thread. Every other format must be loaded whole, some by native code that a
broken file can crash, so those are read in a helper process.
"""

import asyncio
import multiprocessing
import signal
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

from proxserve.errors import InvalidInput
from proxserve.formats.cases import CaseFiles, read_case
from proxserve.formats.content import Content
from proxserve.formats.matrices import is_npy, read_matrix
from proxserve.formats.options import ReadOptions
from proxserve.lifeline import watch_parent
from proxserve.planning.anatomy import Anatomy
from proxserve.store.matrix_file import write_matrix

HELPERS = 2
Value = TypeVar("Value")


def convert(source: Path, target: Path, options: ReadOptions) -> tuple[dict[str, Any], list[str]]:
    content = read_matrix(source, source.parent, options)
    return write_matrix(content, target), content.skipped


def convert_case(files: CaseFiles, folder: Path, options: ReadOptions) -> tuple[Anatomy, list[dict[str, Any]]]:
    """Each scenario's matrix goes into `folder`, under its number."""
    case = read_case(files, folder, options)
    infos = [write_matrix(Content.of(matrix), folder / str(k)) for k, matrix in enumerate(case.matrices)]
    return case.anatomy, infos


def _start_helper() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    watch_parent()


class Ingester:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    async def convert(self, source: Path, target: Path, options: ReadOptions) -> tuple[dict[str, Any], list[str]]:
        if is_npy(source):
            return await asyncio.to_thread(convert, source, target, options)
        return await self.in_helper(convert, source, target, options)

    async def in_helper(self, read: Callable[..., Value], *arguments: Any) -> Value:
        self._pool = shared = self._pool or _new_pool()
        try:
            return await asyncio.wrap_future(shared.submit(read, *arguments))
        except BrokenProcessPool:
            self._pool = None if self._pool is shared else self._pool
        own = _new_pool()  # the crash may have been another upload's
        try:
            return await asyncio.wrap_future(own.submit(read, *arguments))
        except BrokenProcessPool:
            raise InvalidInput("the file is broken, or too large for memory: reading it crashed the reader") from None
        finally:
            own.shutdown(wait=False)

    def close(self) -> None:
        for helper in multiprocessing.active_children():
            helper.kill()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


def _new_pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(HELPERS, multiprocessing.get_context("spawn"), _start_helper)
