"""One tenant's jobs."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import orjson

from proxserve.errors import Busy, Conflict, InvalidInput, NotFound, TooLarge
from proxserve.protocol.replies import LIVE
from proxserve.protocol.tasks import Task
from proxserve.solver.arrays import Floats
from proxserve.store import codec
from proxserve.store.blobs import new_name
from proxserve.store.connection import INLINE_BYTES
from proxserve.store.solutions import unpack_vectors
from proxserve_service.notifier import Bell, changed
from proxserve_service.recent import Earlier
from proxserve_service.shelf import unknown_matrix
from proxserve_service.state import State

Value = TypeVar("Value")
Job = dict[str, Any]
KEEP_ALIVE = 15.0


async def beside(large: bool, work: Callable[..., Value], *arguments: Any) -> Value:
    """Large work goes to a thread; for small work the hop would cost more than it saves."""
    return await asyncio.to_thread(work, *arguments) if large else work(*arguments)


def _job(view: list[Any]) -> Job:
    head, status, created, worker, attempts, progress, result, error = view
    job = orjson.loads(head) | {
        "status": status.decode(),
        "worker": worker and worker.decode(),
        "created": float(created),
        "attempts": int(attempts),
    }
    if status == b"running":
        job["progress"] = orjson.loads(progress) if progress else {"iteration": 0}
    job["result"] = result and orjson.loads(result)
    return job | {"error": error.decode()} if error else job


def _unknown(job: str) -> NotFound:
    return NotFound(f"job {job!r:.80} is unknown; it may have expired or been deleted")


@dataclass(frozen=True)
class Repeat:
    """What makes a POST with an Idempotency-Key recognisable."""

    key: str
    fingerprint: str


@dataclass(frozen=True)
class Manner:
    """How a POST is to be handled."""

    repeat: Repeat | None
    wait: float
    large: bool


class Desk:
    def __init__(self, state: State, tenant: str) -> None:
        self._state, self._tenant, self._limits = state, tenant, state.config.limits

    async def _call(self, operation: str, *payloads: bytes, **arguments: Any) -> Any:
        return await self._state.queue.call(operation, *payloads, tenant=self._tenant, **arguments)

    def _repeat(self, repeat: Repeat | None) -> dict[str, str]:
        if repeat is None:
            return {}
        digest = hashlib.sha256(repeat.key.encode()).hexdigest()
        return {"idempotency": f"ps:repeat:{self._tenant}:{digest}", "fingerprint": repeat.fingerprint}

    def _accepted(self, answer: list[Any]) -> list[Job]:
        if answer[0] == b"other request":
            raise InvalidInput("Idempotency-Key was already used for a different request")
        if answer[0] == b"full":
            raise Busy(f"the queue would hold more than {self._limits.max_queue} jobs (max_queue)")
        if answer[0] == b"no start":
            raise _unknown(answer[1].decode())
        if answer[0] == b"no matrix":
            raise unknown_matrix(answer[1].decode().split(":")[1])
        return [_job(view) for view in answer[1] if view[0]]

    async def repeated(self, manner: Manner) -> list[Job] | None:
        """The jobs of an earlier, equal POST. They are due even if its matrix or parent has gone since."""
        answer = manner.repeat and await self._call("repeated", **self._repeat(manner.repeat))
        return await self._awaited(self._accepted(answer), manner.wait) if answer else None

    async def submit(
        self, tasks: list[Task], matrices: list[str], warm: str | None, parent: str | None, manner: Manner
    ) -> list[Job]:
        """Several tasks run in turn, each from the solution of the one before."""
        jobs, payloads = [], []
        for task, payload in zip(
            tasks, await beside(manner.large, lambda: [codec.pack(t.to_data()) for t in tasks]), strict=True
        ):
            names = {side: [term.name for term in task.terms(side) if term.name] for side in "fg"}
            name = secrets.token_hex(12)
            head = {
                "id": name,
                "form": task.form,
                "matrix": matrices[0].split(":")[1],
                "parent": parent,
                "terms": names,
            }
            job = {"id": name, "head": orjson.dumps(head).decode()} | ({"warm": warm} if warm else {})
            if len(payload) > INLINE_BYTES:
                await self._call("reserve", blob=job.setdefault("blob", new_name("tasks")))
                await asyncio.to_thread(self._state.blobs.put, job["blob"], payload)
            jobs.append(job)
            payloads.append(b"" if "blob" in job else payload)
            warm = parent = name
        self._state.recent.add(self._tenant, Earlier(name, task, matrices, len(payload)))
        rules = {"max_queue": self._limits.max_queue, "ttl": self._limits.job_ttl, **self._repeat(manner.repeat)}
        with self._state.notifier.watch(name) as bell:
            answer = await self._call("submit", *payloads, jobs=jobs, matrices=" ".join(matrices), **rules)
            made = self._accepted(answer)
            if len(made) == 1 and made[0]["id"] == name:
                return [await self._until_ended(made[0], bell, manner.wait)]
        return await self._awaited(made, manner.wait)

    async def continue_from(self, job: str, submit: Callable[[Earlier], Awaitable[list[Job]]]) -> list[Job]:
        """A remembered job spares a call to Redis. If it is refused, the stored one decides with which error."""
        if known := self._state.recent.get(self._tenant, job):
            with suppress(InvalidInput, NotFound, TooLarge):
                return await submit(known)
        return await submit(await self.earlier(job))

    async def _awaited(self, jobs: list[Job], seconds: float) -> list[Job]:
        if not seconds:
            return jobs
        await self.wait(jobs[-1]["id"], seconds)
        return await self.refreshed([job["id"] for job in jobs])

    async def refreshed(self, names: list[str]) -> list[Job]:
        return [_job(view) for view in await self._call("views", ids=names) if view]

    async def get(self, job: str) -> Job:
        if not (found := await self.refreshed([job])):
            raise _unknown(job)
        return found[0]

    async def wait(self, job: str, seconds: float) -> Job:
        with self._state.notifier.watch(job) as bell:
            return await self._until_ended(await self.get(job), bell, seconds)

    async def _until_ended(self, job: Job, bell: Bell, seconds: float) -> Job:
        deadline = time.monotonic() + seconds
        while job["status"] in LIVE and (left := deadline - time.monotonic()) > 0:
            await changed(bell, left)
            job = _job(bell.ended) if bell.ended else await self.get(job["id"])
        return job

    async def follow(self, job: str) -> AsyncIterator[Job | None]:
        """The job each time that it changes, to its end; None now and then, to keep the connection open."""
        with self._state.notifier.watch(job) as event:
            shown, quiet_until = None, 0.0
            while shown is None or shown["status"] in LIVE:
                latest = await self.get(job)
                if latest != shown or time.monotonic() >= quiet_until:  # a change can be read before its bell rings
                    yield None if latest == shown else latest
                    quiet_until = time.monotonic() + KEEP_ALIVE
                if (shown := latest)["status"] in LIVE:
                    await changed(event, quiet_until - time.monotonic())

    async def page(self, limit: int, cursor: str | None) -> dict[str, Any]:
        views, following = await self._call("jobs", limit=limit, before=cursor)
        return {"jobs": list(map(_job, views)), "next": following and following.decode()}

    async def cancel(self, job: str) -> Job:
        if not (view := await self._call("cancel", id=job)):
            raise _unknown(job)
        return _job(view)

    async def delete(self, job: str) -> None:
        if await self._call("delete_job", id=job):
            raise _unknown(job)

    async def _part(self, job: str, part: str) -> tuple[bytes, str]:
        """The task or the solution of a finished job, and its matrices."""
        if not (found := await self._call("parts", id=job, fields=["status", "matrices", part, f"{part}_blob"])):
            raise _unknown(job)
        status, matrices, inline, blob = found
        if status != b"finished":
            raise Conflict(f"job {job} is {status.decode()}, so it has no solution{' yet' * (status.decode() in LIVE)}")
        return inline or await asyncio.to_thread(self._state.blobs.get, blob.decode()), matrices.decode()

    async def earlier(self, job: str) -> Earlier:
        packed, matrices = await self._part(job, "task")
        data = await beside(len(packed) > INLINE_BYTES, codec.unpack, packed, "the job's problem")
        self._state.recent.add(self._tenant, found := Earlier(job, Task.from_data(data), matrices.split(), len(packed)))
        return found

    async def solution(self, job: str) -> dict[str, Floats]:
        packed, _ = await self._part(job, "solution")
        return await beside(len(packed) > INLINE_BYTES, unpack_vectors, packed)
