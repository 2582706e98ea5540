"""JSON replies, and errors as RFC 9457 problems."""

import logging
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from proxserve import errors
from proxserve.logs import log
from proxserve.protocol.parsing import describe
from proxserve.store.codec import Corrupt

_STATUSES: list[tuple[type[Exception], int]] = [
    (errors.InvalidInput, 422),
    (errors.NotFound, 404),
    (errors.Conflict, 409),
    (errors.TooLarge, 413),
    (errors.Unauthorized, 401),
    (errors.Busy, 429),
    (errors.Unavailable, 503),
    (Corrupt, 410),
]


def reply(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    """orjson writes NaN and Infinity as null."""
    return Response(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY), status, headers, "application/json")


def problem(status: int, detail: str, headers: Any = None) -> Response:
    extra = {429: {"Retry-After": "1"}, 503: {"Retry-After": "2"}, 401: {"WWW-Authenticate": "Bearer"}}.get(status, {})
    body = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail.encode(errors="replace").decode(),
    }
    return Response(orjson.dumps(body), status, extra | dict(headers or {}), "application/problem+json")


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return problem(error.status_code, str(error.detail), error.headers)
    if isinstance(error, RequestValidationError):
        return problem(422, "; ".join(describe(one | {"loc": one["loc"][1:]}) for one in error.errors()[:3]))
    if isinstance(error, ClientDisconnect):
        return problem(400, "the connection closed before the body was complete")
    if isinstance(error, MemoryError):
        return problem(413, "the request needs more memory than this front end has")
    for kind, status in _STATUSES:
        if isinstance(error, kind):
            return problem(status, str(error))
    log("request failed", logging.ERROR, trace=True, path=request.url.path)
    return problem(500, "internal error; the front end's log has details")


def explain_errors(app: FastAPI) -> None:
    for kind in (
        errors.ProxserveError,
        HTTPException,
        RequestValidationError,
        ClientDisconnect,
        MemoryError,
        Exception,
    ):
        app.add_exception_handler(kind, _explain)
