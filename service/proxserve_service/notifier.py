"""One subscription to Redis wakes every request that waits for a job."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis.exceptions import RedisError

from proxserve.store.connection import AsyncConnection

PING_AFTER = 5.0


class Notifier:
    def __init__(self, connection: AsyncConnection) -> None:
        self._redis = connection.redis
        self._watchers: dict[str, set[asyncio.Event]] = {}

    @contextmanager
    def watch(self, job: str) -> Iterator[asyncio.Event]:
        """Enter this before reading the job, so that no change falls between the two."""
        self._watchers.setdefault(job, set()).add(event := asyncio.Event())
        try:
            yield event
        finally:
            self._watchers[job].discard(event)
            if not self._watchers[job]:
                del self._watchers[job]

    async def listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async with self._redis.pubsub() as subscription:
                    await subscription.subscribe("ps:events")
                    while True:
                        if (message := await subscription.get_message(timeout=PING_AFTER)) is None:
                            await subscription.ping()
                        elif message["type"] in ("message", "subscribe"):
                            # On subscribing, which happens anew after each break, anything may have been missed.
                            jobs = [message["data"].decode()] if message["type"] == "message" else self._watchers
                            for event in (event for job in jobs for event in self._watchers.get(job, ())):
                                event.set()
            await asyncio.sleep(0.2)


async def changed(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    happened = event.is_set()
    event.clear()
    return happened
