"""The routes for whoever runs the service."""

import asyncio
from typing import Any

import orjson
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from proxserve.errors import ProxserveError, Unavailable
from proxserve.protocol import replies
from proxserve.store.blobs import check_blobs
from proxserve_service.metrics import render_metrics
from proxserve_service.replies import reply
from proxserve_service.routes.common import refusals, state_of

router = APIRouter(tags=["operations"])
READY_SECONDS = 3


async def _workers(request: Request) -> list[dict[str, Any]]:
    workers, mine = [], f"{request.scope.get('tenant')}:"
    for (info, size), busy, holds in await state_of(request).queue.call("workers"):
        names = {name for key in holds for name in key.decode().split() if name.startswith(mine)}
        workers.append(
            {key: value for key, value in orjson.loads(info).items() if key in replies.Worker.model_fields}
            | {
                "busy": bool(busy),
                "cache_bytes": int(float(size or 0)),
                "matrices": sorted(name.removeprefix(mine) for name in names),
            }
        )
    return workers


@router.get("/healthz", response_model=replies.Health)
async def alive() -> Response:
    return reply({"status": "alive"})


@router.get("/readyz", response_model=replies.Health, responses=refusals(503, guarded=False))
async def ready(request: Request) -> Response:
    """Whether a job could be solved now: Redis takes writes, so does the storage, and a worker is ready."""
    state = state_of(request)
    try:
        async with asyncio.timeout(READY_SECONDS):
            await state.check_format()
            await state.check_storage()
            if not await _workers(request):
                raise Unavailable("no worker is ready")
            await asyncio.to_thread(check_blobs, state.blobs)
    except TimeoutError:
        raise Unavailable(f"Redis or the storage did not answer within {READY_SECONDS} seconds") from None
    except ProxserveError as error:
        raise Unavailable(str(error)) from None
    return reply({"status": "ready"})


@router.get("/workers", response_model=replies.WorkerList, responses=refusals())
async def list_workers(request: Request) -> Response:
    return reply({"workers": await _workers(request)})


@router.get("/metrics", response_class=PlainTextResponse, responses=refusals())
async def metrics(request: Request) -> Response:
    """Prometheus text, for the whole service: every front end gives the same figures."""
    text = render_metrics(await state_of(request).queue.call("statistics"), await _workers(request))
    return PlainTextResponse(text, media_type="text/plain; version=0.0.4")
