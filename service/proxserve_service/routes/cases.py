"""The routes for cases, and for what their plans' jobs report."""

import asyncio
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from proxserve.errors import InvalidInput
from proxserve.formats.cases import CaseFiles
from proxserve.planning.anatomy import LONGEST_NAME, Anatomy
from proxserve.planning.exports import EXPORTS, export
from proxserve.planning.report import Planned
from proxserve.planning.slices import slice_of
from proxserve.protocol import parsing, plans
from proxserve.store.blobs import scratch_folder
from proxserve.store.matrix_key import MatrixKey
from proxserve_service.bodies import limited, read_json, save, save_form
from proxserve_service.replies import reply
from proxserve_service.request_matrices import RequestMatrix
from proxserve_service.routes.common import (
    Cursor,
    Limit,
    Reading,
    case_store_of,
    job_store_of,
    matrix_store_of,
    refusals,
    schema_named,
    state_of,
)

router = APIRouter(tags=["planning"])
MOST_MEASURES = 32
_BINARY = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": {"files": {"type": "array", "items": _BINARY}, "structures": _BINARY}}
_BODIES = {
    "multipart/form-data": {"schema": _FORM},
    "application/octet-stream": {"schema": _BINARY},
    "application/json": {"schema": schema_named("CaseRequest")},
}


async def _add_described(request: Request, body: plans.CaseRequest) -> dict[str, Any]:
    matrix_store = matrix_store_of(request)
    matrix = await RequestMatrix.read(body.matrix, "matrix", matrix_store, state_of(request).config.limits, True)
    fields: dict[str, Any] = body.given() | {
        "structures": {name: entry.given() for name, entry in body.structures.items()},
        "grid": body.grid and body.grid.given(),
    }
    del fields["matrix"]
    anatomy = await asyncio.to_thread(Anatomy.of, matrix.shape, **fields)
    return await case_store_of(request).add(anatomy, MatrixKey(await matrix.store(matrix_store)).hashes)


async def _saved(request: Request, folder: Path, name: str | None) -> CaseFiles:
    if not request.headers.get("content-type", "").startswith("multipart/"):
        await save(limited(request, "max_upload_bytes"), folder / "upload")
        return CaseFiles({"case": folder / "upload"}, None, name)
    files: dict[str, Path] = {}
    structures = None
    for field, given_name, path in await save_form(request, folder):
        if field == "structures":
            structures = path
        elif files.setdefault(given_name, path) != path:
            raise InvalidInput(f"the form has two files named {given_name!r:.60}")
    return CaseFiles(files, structures, name)


@router.post(
    "/cases",
    response_model=plans.CaseInfo,
    responses=refusals(404, 413),
    openapi_extra={"requestBody": {"required": True, "content": _BODIES}},
)
async def open_case(
    request: Request, options: Reading, name: Annotated[str | None, Query(max_length=LONGEST_NAME)] = None
) -> Response:
    """A matRad workspace, a CORT folder's files or a zip of them, or a matrix file with `structures`."""
    if request.headers.get("content-type", "").startswith("application/json"):
        info = await _add_described(request, await read_json(request, parsing.CASE))
    else:
        with scratch_folder(state_of(request).blobs) as folder:
            info = await case_store_of(request).add_files(await _saved(request, folder, name), folder, options)
    return reply(info, headers={"Location": f"/cases/{info['id']}"})


@router.get("/cases", response_model=plans.CaseList, responses=refusals())
async def list_cases(request: Request, limit: Limit = 100, cursor: Cursor = None) -> Response:
    """Newest first."""
    return reply(await case_store_of(request).page(limit, cursor))


@router.get("/cases/{case}", response_model=plans.CaseInfo, responses=refusals(404))
async def get_case(request: Request, case: str) -> Response:
    return reply(await case_store_of(request).describe(case))


@router.delete("/cases/{case}", status_code=204, responses=refusals(404))
async def delete_case(request: Request, case: str) -> None:
    """Also deletes its matrices, unless another case or a live job needs them."""
    await case_store_of(request).delete(case)


async def _planned(request: Request, job: str) -> Planned:
    job_store = job_store_of(request)
    task = (await job_store.parent(job)).task
    if task.case is None:
        raise InvalidInput(f"job {job} is not the plan of a case; ask for its summary or its solution")
    anatomy = (await case_store_of(request).open(task.case)).anatomy
    result = (await job_store.get(job))["result"]
    x, Ax = await job_store.product(job)
    plan = anatomy.read_plan(task.plan)
    return Planned(anatomy, plan, result["status"], result["conflict"] or (), task.settings.rel_tol, x, Ax)


@router.get("/jobs/{id}/report", response_model=plans.Report, responses=refusals(404, 409, 410))
async def get_report(
    request: Request,
    id: str,
    measure: Annotated[
        list[str] | None, Query(description="Such as `D95%` or `V20Gy`.", max_length=MOST_MEASURES)
    ] = None,
) -> Response:
    """How each line of the plan came out, and each structure's dose and histogram."""
    planned = await _planned(request, id)
    return reply((await asyncio.to_thread(planned.report, measure or ())).model_dump())


@router.get("/jobs/{id}/slice", response_model=plans.Slice, responses=refusals(404, 409, 410))
async def get_slice(
    request: Request, id: str, axis: Literal["x", "y", "z"] = "z", index: int | None = None
) -> Response:
    """The dose on one plane, by default through the targets, with the structures' outlines."""
    planned = await _planned(request, id)
    return reply((await asyncio.to_thread(slice_of, planned, axis, index)).model_dump())


@router.get(
    "/jobs/{id}/export/{name}",
    response_class=Response,
    responses={200: {"content": {kind: {} for kind, _ in EXPORTS.values()}}} | refusals(404, 409, 410),
)
async def get_export(request: Request, id: str, name: str) -> Response:
    """One of weights.mat, weights.csv, histograms.csv, goals.csv, dose.npy and plan.txt."""
    content = await asyncio.to_thread(export, await _planned(request, id), name)
    return Response(
        content, media_type=EXPORTS[name][0], headers={"Content-Disposition": f"attachment; filename={name}"}
    )
