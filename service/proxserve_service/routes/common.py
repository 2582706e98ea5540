"""What the routes share: their parameters, and their place in the OpenAPI spec."""

from typing import Annotated, Any

from fastapi import Query, Request

from proxserve_service.job_store import JobStore
from proxserve_service.matrix_store import MatrixStore
from proxserve_service.state import State

Wait = Annotated[float, Query(ge=0, le=60, description="Seconds to wait for the job to end.")]
Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[str | None, Query(pattern=r"^[0-9]{1,15}$", description="The `next` of the page before.")]

_MEANINGS = {
    401: "The API key is missing or wrong.",
    403: "A page from another origin.",
    404: "Unknown.",
    409: "No solution yet, or still in use.",
    410: "Damaged in storage.",
    413: "Past a size limit.",
    422: "Invalid; `detail` names the field and the cause.",
    429: "Too many requests, or a full queue.",
    503: "Redis or the storage cannot be used now.",
}


def refusals(*statuses: int, guarded: bool = True) -> dict[int | str, dict[str, Any]]:
    content = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/ErrorReply"}}}
    every = sorted({*statuses, *((401, 403, 422, 429, 503) if guarded else ())})
    return {status: {"description": _MEANINGS[status], "content": content} for status in every}


def state_of(request: Request) -> State:
    return request.app.state.shared


def job_store_of(request: Request) -> JobStore:
    return JobStore(state_of(request), request.scope["tenant"])


def matrix_store_of(request: Request) -> MatrixStore:
    return MatrixStore(state_of(request), request.scope["tenant"])
