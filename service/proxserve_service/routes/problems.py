"""The routes that make jobs."""

import hashlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Request, Response
from pydantic import TypeAdapter

from proxserve.errors import InvalidInput, NotFound, ProxserveError, TooLarge
from proxserve.planning.anatomy import Anatomy
from proxserve.protocol import parsing, replies, requests
from proxserve.protocol.tasks import Task
from proxserve.protocol.trend import trend
from proxserve.store.matrix_key import MatrixKey
from proxserve_service import examples
from proxserve_service.bodies import limited
from proxserve_service.job_store import Idempotency, Job, PostOptions, run_off_loop
from proxserve_service.recent import ParentJob
from proxserve_service.replies import reply
from proxserve_service.request_matrices import RequestMatrix
from proxserve_service.routes.common import (
    Wait,
    case_store_of,
    job_store_of,
    matrix_store_of,
    refusals,
    schema_named,
    state_of,
)

router = APIRouter(tags=["solve"])
Key = Annotated[str | None, Header(max_length=255, description="Makes a repeated POST return the same job.")]
LARGE = 20_000  # bytes of JSON, or stored bytes, from which work leaves the event loop


def _documented(model: Any, schema: dict[str, Any], shown: dict[str, Any]) -> dict[str, Any]:
    body = {"required": True, "content": {"application/json": {"schema": schema, "examples": shown}}}
    unfinished = {202: {"model": model, "description": "Accepted, and not yet ended."}}
    return {
        "response_model": model,
        "responses": unfinished | refusals(404, 409, 410, 413),
        "openapi_extra": {"requestBody": body},
    }


async def _accept(
    request: Request,
    adapter: TypeAdapter[Any],
    key: str | None,
    wait: float,
    submit: Callable[[Any, PostOptions], Awaitable[list[Job]]],
) -> list[Job]:
    limits, job_store = state_of(request).config.limits, job_store_of(request)
    body = b"".join([chunk async for chunk in limited(request, "max_json_bytes")])
    idempotency = Idempotency(key, hashlib.sha256(request.url.path.encode() + body).hexdigest()) if key else None

    def parse() -> Any:
        value = parsing.load_json(body, limits.max_json_depth)
        steps = value.get("steps") if isinstance(value, dict) and adapter is parsing.SWEEP else None
        if isinstance(steps, list) and len(steps) > limits.max_sweep_steps:
            raise TooLarge(f"steps has {len(steps)} entries; max_sweep_steps is {limits.max_sweep_steps}")
        return parsing.validate(adapter, value)

    options = PostOptions(idempotency, wait, len(body) > LARGE)
    try:
        return await submit(await run_off_loop(options.large, parse), options)  # which also recognises a repeat
    except ProxserveError:
        if jobs := await job_store.repeated(options):
            return jobs
        raise


def _answer(value: Any, last: Job) -> Response:
    return reply(value, 202 if last["status"] in replies.LIVE else 200, {"Location": f"/jobs/{last['id']}"})


@router.post(
    "/problems",
    **_documented(
        replies.Job,
        {"anyOf": [schema_named("GraphRequest"), schema_named("ConeRequest"), schema_named("PlanRequest")]},
        examples.PROBLEMS,
    ),
)
async def solve(request: Request, wait: Wait = 0, idempotency_key: Key = None) -> Response:
    """Validate and enqueue a problem, in graph form or cone form, or a plan for a case."""
    matrix_store, job_store, limits = matrix_store_of(request), job_store_of(request), state_of(request).config.limits

    async def submit(problem: Any, options: PostOptions) -> list[Job]:
        if isinstance(problem, requests.PlanRequest):
            case = await case_store_of(request).open(problem.case)
            task = await run_off_loop(True, Task.of_plan, problem, case.anatomy)
            return await job_store.submit([task], case.matrices, None, None, replace(options, large=True))
        read = partial(RequestMatrix.read, store=matrix_store, limits=limits, large=options.large)
        matrices = [await read(problem.matrix, "matrix")]
        if getattr(problem, "P", None) is not None:
            matrices.append(await read(problem.P, "P"))
        task = await run_off_loop(options.large, Task.of, problem, matrices[0].shape)
        for P in matrices[1:]:
            await run_off_loop(True, P.check_as_quadratic, task.shape[1])
        if warm := problem.warm_start and problem.warm_start.job:
            try:
                earlier = (await job_store.parent(warm)).task
            except NotFound as error:
                raise NotFound(f"warm_start.job: {error}") from None
            if (earlier.form, earlier.shape) != (task.form, task.shape):
                raise InvalidInput(
                    f"warm_start.job is a {earlier.form} problem of shape {earlier.shape}, "
                    f"but this is a {task.form} problem of shape {task.shape}"
                )
        key = MatrixKey(*[await matrix.store(matrix_store) for matrix in matrices])
        return await job_store.submit([task], key, warm, None, options)

    [job] = await _accept(request, parsing.PROBLEM, idempotency_key, wait, submit)
    return _answer(job, job)


async def _anatomy(request: Request, parent: ParentJob) -> Anatomy | None:
    return (await case_store_of(request).open(parent.task.case)).anatomy if parent.task.case else None


@router.post("/jobs/{id}/resolve", **_documented(replies.Job, schema_named("Changes"), examples.CHANGES))
async def resolve(request: Request, id: str, wait: Wait = 0, idempotency_key: Key = None) -> Response:
    """A new job: this job's problem with changes, warm-started from its solution."""
    job_store = job_store_of(request)

    async def submit(changes: requests.Changes, options: PostOptions, parent: ParentJob) -> list[Job]:
        options = replace(options, large=options.large or parent.size > LARGE)
        task = await run_off_loop(options.large, parent.task.changed, changes, await _anatomy(request, parent))
        return await job_store.submit([task], parent.matrices, id, id, options)

    [job] = await _accept(
        request,
        parsing.CHANGES,
        idempotency_key,
        wait,
        lambda *given: job_store.continue_from(id, partial(submit, *given)),
    )
    return _answer(job, job)


def _chain(parent: ParentJob, steps: list[requests.Changes], anatomy: Anatomy | None) -> list[Task]:
    tasks = [parent.task]
    for number, changes in enumerate(steps):
        try:
            tasks.append(tasks[-1].changed(changes, anatomy))
        except InvalidInput as error:
            raise InvalidInput(f"steps[{number}]{': ' if anatomy else '.'}{error}") from None
        if number:
            tasks[-1] = replace(tasks[-1], trend=trend(*(task.problem for task in tasks[-3:])))
    return tasks[1:]


@router.post("/jobs/{id}/sweep", **_documented(replies.JobList, schema_named("Sweep"), examples.SWEEPS))
async def sweep(request: Request, id: str, wait: Wait = 0, idempotency_key: Key = None) -> Response:
    """One job for each step, each changing the problem of the one before and starting from its solution."""
    job_store, limits = job_store_of(request), state_of(request).config.limits

    async def submit(body: requests.Sweep, options: PostOptions) -> list[Job]:
        parent = await job_store.parent(id)
        if (size := parent.size * len(body.steps)) > 4 * limits.max_json_bytes:
            raise TooLarge(f"the steps' problems would take {size} bytes, over 4 times max_json_bytes; split the sweep")
        return await job_store.submit(
            await run_off_loop(True, _chain, parent, body.steps, await _anatomy(request, parent)),
            parent.matrices,
            id,
            id,
            replace(options, large=True),
        )

    jobs = await _accept(request, parsing.SWEEP, idempotency_key, wait, submit)
    return _answer({"jobs": jobs}, jobs[-1])
