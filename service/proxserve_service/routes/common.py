"""What the routes share: their parameters, and their place in the OpenAPI spec."""

from typing import Annotated, Any, Literal

from fastapi import Depends, Query, Request

from proxserve.formats.options import ReadOptions
from proxserve_service.case_store import CaseStore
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


def case_store_of(request: Request) -> CaseStore:
    return CaseStore(state_of(request), request.scope["tenant"])


def schema_named(name: str) -> dict[str, Any]:
    return {"$ref": f"#/components/schemas/{name}"}


def json_body(name: str) -> dict[str, Any]:
    """Bodies are parsed by hand, for their limits and their speed, so the spec must be told about them."""
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema_named(name)}}}}


def _read_options(
    request: Request,
    variable: Annotated[str | None, Query(description="Which matrix of a .mat or .npz file with several.")] = None,
    header: Annotated[bool | None, Query(description="Whether a table's first row of numbers is a header.")] = None,
    index: Annotated[bool | None, Query(description="Whether a table's first column labels its rows.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Query(description="A table's decimal mark.")] = None,
) -> ReadOptions:
    return ReadOptions(variable, header, index, decimal, state_of(request).config.limits)


Reading = Annotated[ReadOptions, Depends(_read_options)]
