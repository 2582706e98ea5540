"""What a front end's requests share, and its chores in the background."""

import asyncio
import logging
import shutil
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from proxserve.errors import ProxserveError, Unavailable
from proxserve.logs import log
from proxserve.store.blobs import open_blobs
from proxserve.store.codec import FORMAT_VERSION, check_version
from proxserve.store.connection import AsyncConnection
from proxserve.store.marker import check_marker, write_marker
from proxserve_service.config import ServiceConfig
from proxserve_service.ingest import Ingester
from proxserve_service.notifier import Notifier
from proxserve_service.recent import RecentCases, RecentJobs

CHORES_EVERY = 1.0
SCRATCH_SECONDS = 86400  # after which an upload's folder is a crash's leftover


class State:
    def __init__(self, config: ServiceConfig) -> None:
        self.config, self.queue = config, AsyncConnection(config.redis_url)
        self.blobs = open_blobs(config.blob_url, config.data)
        self.notifier, self.ingester, self.recent = Notifier(self.queue), Ingester(), RecentJobs()
        self.recent_cases = RecentCases()
        self._marker: bytes | None = None  # the last that was found here

    async def check_format(self) -> None:
        check_version(int(await self.queue.call("open", version=FORMAT_VERSION)), "the queue's data")

    async def check_storage(self) -> None:
        """Raises unless the blobs here are the queue's own. The first front end to ask makes them so."""
        marker = await self.queue.call("marker")
        if marker is None:
            marker = await self.queue.call("marker", offer=await asyncio.to_thread(write_marker, self.blobs))
        if marker != self._marker:
            await asyncio.to_thread(check_marker, self.blobs, marker.decode())
            self._marker = marker

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with suppress(Unavailable):  # /readyz says so until Redis is there
            await self.check_format()
            await self.check_storage()
        tasks = [asyncio.create_task(work) for work in (self.notifier.listen(), self._do_chores())]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)
            self.ingester.close()

    async def _do_chores(self) -> None:
        limits = self.config.limits
        while True:
            try:
                for job in await self.queue.call("reap"):
                    log("job lost its worker", logging.WARNING, job=job.decode())
                await self.check_storage()
                trash = await self.queue.call("tidy", job_ttl=limits.job_ttl, matrix_ttl=limits.matrix_ttl)
                await asyncio.to_thread(self._delete, names := [name.decode() for name in trash])
                if names:
                    await self.queue.call("deleted", blobs=names)
            except (ProxserveError, OSError) as error:
                log("chores put off", logging.WARNING, detail=str(error))
            await asyncio.sleep(CHORES_EVERY)

    def _delete(self, names: list[str]) -> None:
        for name in names:
            self.blobs.delete(name)
        for folder in self.blobs.scratch.iterdir():
            with suppress(FileNotFoundError):
                if folder.stat().st_mtime < time.time() - SCRATCH_SECONDS:
                    shutil.rmtree(folder, ignore_errors=True)
