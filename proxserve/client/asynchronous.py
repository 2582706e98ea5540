"""The client for asyncio. It is no second copy: each call is the plain client's, made in a thread."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from proxserve.client.result import Result
from proxserve.client.session import BRIEF_SECONDS, Client
from proxserve.errors import ProxserveError
from proxserve.protocol.replies import LIVE, Job

THREADS = 64  # calls under way at once; more wait their turn
POLL_SECONDS = 1.0  # the longest that waiting for a job holds a thread


def _complete(value: Any) -> Any:
    """With nothing left to fetch, since that would block the event loop."""
    if isinstance(value, Result):
        value.vectors()
    return [_complete(entry) for entry in value] if isinstance(value, Iterator | list) else value


class AsyncClient:
    """Takes what `Client` takes, and has each of its methods as a coroutine. Listings are lists.

    A result comes with its vectors. Re-solve it with `await client.resolve(result, changes)`.
    Cancelling a task that awaits `solve` or `resolve` cancels its job.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, **options: Any) -> None:
        self._client = Client(url, api_key, **{"progress": False} | options)
        self._threads = ThreadPoolExecutor(THREADS, "proxserve")

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await asyncio.to_thread(self._threads.shutdown)
        self._client.close()

    def _call(self, method: Callable[..., Any], /, *arguments: Any, **named: Any) -> "asyncio.Future[Any]":
        return asyncio.wrap_future(self._threads.submit(lambda: _complete(method(*arguments, **named))))

    def __getattr__(self, name: str) -> Callable[..., Awaitable[Any]]:
        if name.startswith("_") or not hasattr(Client, name):
            raise AttributeError(f"AsyncClient has no attribute {name!r}")

        async def call(*arguments: Any, **named: Any) -> Any:
            return await self._call(getattr(self._client, name), *arguments, **named)

        return call

    async def _ended(self, job: Job) -> Job:
        while job.status in LIVE:
            job = await self._call(self._client.job, job, POLL_SECONDS)
        return job

    async def _finish(self, submit: Callable[[], Job], origin: Any, verbose: bool) -> Result:
        submitted = self._call(submit)
        try:
            job = await asyncio.shield(submitted)
            job = job if verbose else await self._ended(job)
            return await self._call(self._client.wait, job, verbose=verbose, origin=origin)
        except asyncio.CancelledError:
            with suppress(ProxserveError):
                await self._call(self._client.cancel, await submitted)
            raise

    async def solve(
        self, problem: Any, f: Any = None, g: Any = None, *, verbose: bool = False, **fields: Any
    ) -> Result:
        return await self._finish(partial(self._client.submit, problem, f, g, **fields), problem, verbose)

    async def resolve(self, job: str | Job | Result, changes: Mapping[str, Any], *, verbose: bool = False) -> Result:
        return await self._finish(partial(self._client.submit_changes, job, changes, BRIEF_SECONDS), job, verbose)
