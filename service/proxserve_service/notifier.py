"""One subscription to Redis wakes every request that waits for a job."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import orjson
from redis.exceptions import RedisError

from proxserve.store.connection import AsyncConnection

PING_AFTER = 5.0


class Bell(asyncio.Event):
    ended: list[Any] | None = None  # the job's last view, once it has come


class Notifier:
    def __init__(self, connection: AsyncConnection) -> None:
        self._redis = connection.redis
        self._watchers: dict[str, set[Bell]] = {}

    @contextmanager
    def watch(self, job: str) -> Iterator[Bell]:
        """Enter this before reading or submitting the job, so that no change falls between the two."""
        self._watchers.setdefault(job, set()).add(bell := Bell())
        try:
            yield bell
        finally:
            self._watchers[job].discard(bell)
            if not self._watchers[job]:
                del self._watchers[job]

    def _ring(self, job: str, view: str = "") -> None:
        for bell in self._watchers.get(job, ()):
            if view:
                bell.ended = [field.encode() if field else None for field in orjson.loads(view)]
            bell.set()

    async def listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async with self._redis.pubsub() as subscription:
                    await subscription.subscribe("ps:events")
                    while True:
                        if (message := await subscription.get_message(timeout=PING_AFTER)) is None:
                            await subscription.ping()
                        elif message["type"] == "message":
                            self._ring(*message["data"].decode().split(" ", 1))
                        elif message["type"] == "subscribe":  # anew after each break, in which anything was missed
                            for job in self._watchers:
                                self._ring(job)
            await asyncio.sleep(0.2)


async def changed(bell: Bell, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await bell.wait()
    bell.clear()
