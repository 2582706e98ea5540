"""One tenant's jobs in Redis: submitting, reading, waiting for and deleting them."""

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
from proxserve.limits import UNLIMITED
from proxserve.protocol.replies import LIVE
from proxserve.protocol.tasks import Task
from proxserve.solver.arrays import Floats
from proxserve.store import codec
from proxserve.store.blobs import new_name
from proxserve.store.connection import INLINE_BYTES
from proxserve.store.matrix_key import MatrixKey
from proxserve.store.solutions import unpack_product, unpack_vectors
from proxserve_service.matrix_store import unknown_matrix
from proxserve_service.notifier import Bell, changed
from proxserve_service.recent import ParentJob
from proxserve_service.state import State

Value = TypeVar("Value")
Job = dict[str, Any]
KEEP_ALIVE = 15.0


async def run_off_loop(large: bool, work: Callable[..., Value], *arguments: Any) -> Value:
    """Call `work` on a thread if it is `large`. For small work the hop would cost more than it saves."""
    return await asyncio.to_thread(work, *arguments) if large else work(*arguments)


def _job(view: list[Any]) -> Job:
    """The job as a reply shows it, from the fields that the Lua script returns."""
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
class Idempotency:
    """What makes a POST with an Idempotency-Key recognisable."""

    key: str
    fingerprint: str


@dataclass(frozen=True)
class PostOptions:
    """How a POST is to be handled: whether it may be a repeat, how long to wait, and whether to use a thread."""

    idempotency: Idempotency | None
    wait: float
    large: bool


class JobStore:
    """Each method is one or a few calls of the Lua script, on behalf of the tenant."""

    def __init__(self, state: State, tenant: str) -> None:
        self._state = state
        self._tenant = tenant
        self._limits = state.config.limits

    async def _call(self, operation: str, *payloads: bytes, **arguments: Any) -> Any:
        return await self._state.queue.call(operation, *payloads, tenant=self._tenant, **arguments)

    def _idempotency_fields(self, idempotency: Idempotency | None) -> dict[str, str]:
        if idempotency is None:
            return {}
        digest = hashlib.sha256(idempotency.key.encode()).hexdigest()
        return {"idempotency": f"ps:repeat:{self._tenant}:{digest}", "fingerprint": idempotency.fingerprint}

    def _accepted(self, answer: list[Any]) -> list[Job]:
        """The jobs in the script's answer to a submission, or its refusal as an error."""
        if answer[0] == b"other request":
            raise InvalidInput("Idempotency-Key was already used for a different request")
        if answer[0] == b"full":
            raise Busy(f"the queue would hold more than {self._limits.max_queue} jobs (max_queue)")
        if answer[0] == b"key full":
            raise Busy(f"this key would have more than {self._limits.max_key_jobs} jobs waiting (max_key_jobs)")
        if answer[0] == b"no room":
            raise self._limits.no_room()
        if answer[0] == b"no start":
            raise _unknown(answer[1].decode())
        if answer[0] == b"no matrix":
            raise unknown_matrix(answer[1].decode().split(":")[1])
        return [_job(view) for view in answer[1] if view[0]]

    async def repeated(self, options: PostOptions) -> list[Job] | None:
        """The jobs of an earlier, equal POST. They are due even if its matrix or parent has gone since."""
        answer = options.idempotency and await self._call("repeated", **self._idempotency_fields(options.idempotency))
        return await self._wait_for_last(self._accepted(answer), options.wait) if answer else None

    async def submit(
        self, tasks: list[Task], matrices: MatrixKey, warm: str | None, parent: str | None, options: PostOptions
    ) -> list[Job]:
        """Several tasks run in turn, each from the solution of the one before."""
        jobs = []
        payloads = []
        for task, payload in zip(
            tasks, await run_off_loop(options.large, lambda: [codec.pack(t.to_data()) for t in tasks]), strict=True
        ):
            names = {side: [term.name for term in task.terms(side) if term.name] for side in "fg"}
            name = secrets.token_hex(12)
            head: Job = {"id": name, "form": task.form, "matrix": matrices.hashes[0], "parent": parent, "terms": names}
            if len(matrices.A) > 1:
                head["stack"] = matrices.hashes
            head |= {key: value for key, value in (("name", task.name), ("case", task.case)) if value}
            job: Job = {
                "id": name,
                "head": orjson.dumps(head).decode(),
                "named": bool(task.name),
                "bytes": len(payload),
            }
            job |= {"warm": warm} if warm else {}
            if len(payload) > INLINE_BYTES:
                await self._call("reserve", blob=job.setdefault("blob", new_name("tasks")))
                await asyncio.to_thread(self._state.blobs.put, job["blob"], payload)
            jobs.append(job)
            payloads.append(b"" if "blob" in job else payload)
            warm = parent = name
        self._state.recent.add(self._tenant, ParentJob(name, task, matrices, len(payload)))
        rules = {
            "max_queue": self._limits.max_queue,
            "max_key_jobs": self._limits.max_key_jobs,
            "max_key_bytes": self._limits.max_key_bytes,
            "bytes": sum(job["bytes"] for job in jobs),
            "seconds": self._limits.max_job_seconds if self._limits.max_job_seconds < UNLIMITED else None,
            "ttl": self._limits.job_ttl,
            **self._idempotency_fields(options.idempotency),
        }
        with self._state.notifier.watch(name) as bell:
            answer = await self._call("submit", *payloads, jobs=jobs, matrices=str(matrices), **rules)
            if answer[0] != b"ok" and (blobs := [job["blob"] for job in jobs if "blob" in job]):
                await self._call("discard", blobs=blobs)
            made = self._accepted(answer)
            if len(made) == 1 and made[0]["id"] == name:
                return [await self._until_ended(made[0], bell, options.wait)]
        return await self._wait_for_last(made, options.wait)

    async def continue_from(self, job: str, submit: Callable[[ParentJob], Awaitable[list[Job]]]) -> list[Job]:
        """Call `submit` with this job as the parent.

        A remembered job spares a call to Redis. If the submission is then refused, it is made again with the stored
        job, so that the error is the one that the stored state calls for.
        """
        if known := self._state.recent.get(self._tenant, job):
            with suppress(InvalidInput, NotFound, TooLarge):
                return await submit(known)
        return await submit(await self.parent(job))

    async def _wait_for_last(self, jobs: list[Job], seconds: float) -> list[Job]:
        if not seconds:
            return jobs
        await self.wait(jobs[-1]["id"], seconds)
        return await self.get_many([job["id"] for job in jobs])

    async def get_many(self, names: list[str]) -> list[Job]:
        return [_job(view) for view in await self._call("views", ids=names) if view]

    async def get(self, job: str) -> Job:
        if not (found := await self.get_many([job])):
            raise _unknown(job)
        return found[0]

    async def wait(self, job: str, seconds: float) -> Job:
        """The job as soon as it has ended, or as it is after `seconds`."""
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
            shown = None
            quiet_until = 0.0
            while shown is None or shown["status"] in LIVE:
                latest = await self.get(job)
                if latest != shown or time.monotonic() >= quiet_until:  # a change can be read before its bell rings
                    yield None if latest == shown else latest
                    quiet_until = time.monotonic() + KEEP_ALIVE
                if (shown := latest)["status"] in LIVE:
                    await changed(event, quiet_until - time.monotonic())

    async def page(self, limit: int, cursor: str | None, named: bool) -> dict[str, Any]:
        """Up to `limit` jobs, newest first, and the cursor of the next page."""
        views, following = await self._call("jobs", limit=limit, before=cursor, named=named)
        return {"jobs": list(map(_job, views)), "next": following and following.decode()}

    async def rename(self, job: str, name: str | None) -> Job:
        if found := await self._call("parts", id=job, fields=["head"]):
            head = orjson.dumps(orjson.loads(found[0]) | {"name": name}).decode()
            if view := await self._call("rename", id=job, head=head, named=bool(name)):
                return _job(view)
        raise _unknown(job)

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

    async def parent(self, job: str) -> ParentJob:
        """A finished job's problem and matrices, for a re-solve or a summary."""
        packed, matrices = await self._part(job, "task")
        data = await run_off_loop(len(packed) > INLINE_BYTES, codec.unpack, packed, "the job's problem")
        self._state.recent.add(
            self._tenant, found := ParentJob(job, Task.from_data(data), MatrixKey.parse(matrices), len(packed))
        )
        return found

    async def solution(self, job: str) -> dict[str, Floats]:
        packed, _ = await self._part(job, "solution")
        return await run_off_loop(len(packed) > INLINE_BYTES, unpack_vectors, packed)

    async def product(self, job: str) -> tuple[Floats, Floats]:
        """Its x and A x."""
        packed, _ = await self._part(job, "solution")
        return await run_off_loop(len(packed) > INLINE_BYTES, unpack_product, packed)
