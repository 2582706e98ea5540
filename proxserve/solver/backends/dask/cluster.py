"""Running tasks on a Dask cluster, and noticing when it is gone."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import dask
import distributed

from proxserve.solver.errors import ClusterLost, DeviceError

POLL_SECONDS = 2.0
SILENT_SECONDS = 30.0  # for which the scheduler may not answer, or have no worker
BLOCK_BYTES = 128 << 20
FAN_IN = 4  # of a sum that is made on the workers


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = client.scheduler.address if client.scheduler else "its address"
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})  # a product carries its vector

    @staticmethod
    def at(address: str) -> "Cluster":
        try:
            return Cluster(distributed.Client(address, timeout=SILENT_SECONDS / 3, set_as_default=False))
        except (OSError, ValueError) as error:
            raise ClusterLost(f"the Dask scheduler at {address} cannot be reached: {error}") from None

    @property
    def connected(self) -> bool:
        return bool(self._client.status == "running")

    def close(self) -> None:
        self._client.close(timeout=POLL_SECONDS)

    def _lost(self, cause: str) -> ClusterLost:
        return ClusterLost(f"the Dask scheduler at {self._address} {cause}; start it again, and repeat the job")

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            if not self.connected:
                raise self._lost("was lost")
            yield
        except distributed.KilledWorker:
            raise DeviceError("Dask's workers keep dying on this matrix; give them more memory, or add some") from None
        except (CancelledError, OSError, distributed.client.ClosedClientError) as error:
            raise self._lost("was lost") from error

    def workers(self) -> dict[str, Any]:
        """Each one's description, by its address. It waits for there to be one."""
        deadline = time.monotonic() + SILENT_SECONDS
        while time.monotonic() < deadline:
            with self._watching():
                ask = self._client.scheduler.identity
                if found := self._client.sync(ask, n_workers=-1, callback_timeout=SILENT_SECONDS)["workers"]:
                    return found
            time.sleep(0.2)
        raise DeviceError(f"the Dask scheduler at {self._address} has had no worker for {SILENT_SECONDS:g} s")

    def block_count(self, size: int, rows: int) -> int:
        """As many for each of the workers' threads, for a matrix of `size` bytes."""
        threads = sum(worker["nthreads"] for worker in self.workers().values())
        return min(threads * max(-(-size // (BLOCK_BYTES * threads)), 1), rows)

    def deal(self, make: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """Futures, dealt evenly to the workers' threads. One that is lost with its worker is made again elsewhere."""
        seats = [address for address, worker in sorted(self.workers().items()) for _ in range(worker["nthreads"])]
        with self._watching():
            return [
                self._client.submit(make, argument, workers=[seat], allow_other_workers=True, pure=False)
                for argument, seat in zip(arguments, cycle(seats))
            ]

    def map(self, work: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        with self._watching():
            return self._client.map(work, *arguments, pure=False) if arguments[0] else []

    def together(self, futures: list[Any]) -> list[list[int]]:
        """Their numbers, in a group for each thread of the workers that hold them."""
        workers = self.workers()
        with self._watching():
            holders = self._client.who_has(futures)
        held: dict[str, list[int]] = {}
        for number, future in enumerate(futures):
            held.setdefault(min(holders.get(future.key) or [f"lost {number}"]), []).append(number)
        threads = {address: workers.get(address, {"nthreads": 1})["nthreads"] for address in held}
        groups = (held[address][k :: threads[address]] for address in held for k in range(threads[address]))
        return sorted(filter(None, groups))

    def added(self, futures: list[Any]) -> list[Any]:
        """A few futures with the same sum."""
        while len(futures) > FAN_IN:
            futures = self.map(sum, [futures[first : first + FAN_IN] for first in range(0, len(futures), FAN_IN)])
        return futures

    def results(self, futures: list[Any]) -> list[Any]:
        """While it waits, it asks now and then whether the cluster is still there."""
        client = self._client

        async def gather() -> list[Any]:
            return await client.gather(futures, direct=True)

        with self._watching():
            pending = asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop)
            try:
                while not wait([pending], POLL_SECONDS).done:
                    self.workers()
                return pending.result()
            finally:
                pending.cancel()
