"""The routes that read and end jobs."""

import io
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

import numpy as np
import orjson
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from proxserve.errors import InvalidInput, ProxserveError
from proxserve.planning.terms import whole_structures
from proxserve.protocol import parsing, replies
from proxserve_service.bodies import read_json
from proxserve_service.job_store import run_off_loop
from proxserve_service.replies import reply
from proxserve_service.routes.common import Cursor, Limit, Wait, case_store_of, job_store_of, json_body, refusals
from proxserve_service.summaries import summarize

router = APIRouter(tags=["jobs"])
NPZ = "application/x-npz"


@router.get("/jobs", response_model=replies.JobList, responses=refusals())
async def list_jobs(request: Request, limit: Limit = 100, cursor: Cursor = None, named: bool = False) -> Response:
    """Newest first. With `named`, only those that have a name."""
    return reply(await job_store_of(request).page(limit, cursor, named))


@router.patch(
    "/jobs/{id}", response_model=replies.Job, responses=refusals(404, 413), openapi_extra=json_body("Renaming")
)
async def rename_job(request: Request, id: str) -> Response:
    renaming = await read_json(request, parsing.RENAMING)
    return reply(await job_store_of(request).rename(id, renaming.name))


@router.get("/jobs/{id}", response_model=replies.Job, responses=refusals(404))
async def get_job(request: Request, id: str, wait: Wait = 0) -> Response:
    return reply(await job_store_of(request).wait(id, wait))


@router.get(
    "/jobs/{id}/solution",
    response_model=replies.Solution,
    responses={200: {"content": {NPZ: {}}}} | refusals(404, 409, 410),
)
async def get_solution(
    request: Request, id: str, fields: Annotated[str | None, Query(description="Such as `x,y`.")] = None
) -> Response:
    """The vectors: JSON, or an .npz with `Accept: application/x-npz`."""
    vectors = await job_store_of(request).solution(id)
    names = [name.strip() for name in fields.split(",")] if fields else list(vectors)
    if unknown := [name for name in names if name not in vectors]:
        raise InvalidInput(f"fields has {unknown[0]!r:.40}, but this job's solution has {', '.join(vectors)}")
    picked = {name: vectors[name] for name in names}

    def render() -> Response:
        if NPZ not in request.headers.get("accept", ""):
            return reply(picked)
        np.savez(file := io.BytesIO(), allow_pickle=False, **picked)
        return Response(file.getvalue(), media_type=NPZ)

    return await run_off_loop(sum(map(len, picked.values())) > 20_000, render)


@router.get("/jobs/{id}/summary", response_model=replies.Summary, responses=refusals(404, 409, 410))
async def get_summary(request: Request, id: str) -> Response:
    """Each named term's weights, and the distribution of its coordinates."""
    job_store = job_store_of(request)
    task = (await job_store.parent(id)).task
    wholes = task.structures
    if task.case:
        anatomy = (await case_store_of(request).open(task.case)).anatomy
        wholes = whole_structures(anatomy, anatomy.read_plan(task.plan), task.terms("f"))
    return reply(await run_off_loop(True, summarize, task, *await job_store.product(id), wholes))


@router.get(
    "/jobs/{id}/events",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/event-stream": {}}}} | refusals(404),
)
async def get_events(request: Request, id: str) -> Response:
    """Server-sent events that each hold the job: `progress` while it lives, and then `job`."""
    job_store = job_store_of(request)
    await job_store.get(id)

    async def events() -> AsyncIterator[bytes]:
        with suppress(ProxserveError):  # the stream ends without `job`, and asking again says why
            async for job in job_store.follow(id):
                if job is None:
                    yield b": waiting\n\n"
                else:
                    name = b"progress" if job["status"] in replies.LIVE else b"job"
                    yield b"event: %s\ndata: %s\n\n" % (name, orjson.dumps(job))

    return StreamingResponse(events(), media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})


@router.post("/jobs/{id}/cancel", response_model=replies.Job, responses=refusals(404))
async def cancel_job(request: Request, id: str) -> Response:
    """Also cancels the later steps of its sweep. A job that has ended stays as it is."""
    return reply(await job_store_of(request).cancel(id))


@router.delete("/jobs/{id}", status_code=204, responses=refusals(404))
async def delete_job(request: Request, id: str) -> None:
    """Cancel the job if it lives, and forget it."""
    await job_store_of(request).delete(id)
