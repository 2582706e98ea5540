"""The application, its OpenAPI spec, and the server that runs it."""

import socket
from functools import cache
from importlib.resources import files
from typing import Any

import uvicorn
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from pydantic.json_schema import models_json_schema

from proxserve import __version__
from proxserve.protocol import plans, replies, requests
from proxserve_service.config import ServiceConfig
from proxserve_service.guard import Guard
from proxserve_service.replies import explain_errors
from proxserve_service.routes import cases, jobs, matrices, operations, problems
from proxserve_service.state import State

_STATIC = files(__package__) / "static"
_ROUTERS = (problems.router, jobs.router, matrices.router, cases.router, operations.router)
_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


def openapi_spec() -> dict[str, Any]:
    bare = FastAPI()
    for router in _ROUTERS:
        bare.include_router(router)
    spec = get_openapi(
        title="Proxserve",
        version=__version__,
        routes=bare.routes,
        summary="Solves convex problems, and re-solves them from a cached factorization.",
    )
    bodies = (
        requests.GraphRequest,
        requests.ConeRequest,
        requests.PlanRequest,
        requests.Changes,
        requests.Sweep,
        requests.Renaming,
        plans.CaseRequest,
        replies.ErrorReply,
    )
    _, schemas = models_json_schema(
        [(body, "validation") for body in bodies], ref_template="#/components/schemas/{model}"
    )
    spec["components"]["schemas"] |= schemas["$defs"]
    spec["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    return spec | {"security": [{}, {"key": []}]}


def create_app(config: ServiceConfig) -> FastAPI:
    state = State(config)
    app = FastAPIOffline(
        title="Proxserve",
        redoc_url=None,
        lifespan=lambda _: state.running(),
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.shared = state
    app.openapi = cache(openapi_spec)  # type: ignore[method-assign]
    for router in _ROUTERS:
        app.include_router(router)

    @app.get("/", include_in_schema=False)
    async def page() -> HTMLResponse:
        return HTMLResponse((_STATIC / "index.html").read_bytes(), headers={"Content-Security-Policy": _POLICY})

    app.mount("/static", StaticFiles(directory=str(_STATIC)))
    explain_errors(app)
    app.add_middleware(Guard, config=config)
    return app


def run_service(config: ServiceConfig, listener: socket.socket) -> None:
    options = uvicorn.Config(
        create_app(config),
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        timeout_graceful_shutdown=2,
        timeout_keep_alive=75,
        proxy_headers=False,
    )
    uvicorn.Server(options).run([listener])
