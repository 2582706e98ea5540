"""The routes for matrices."""

from fastapi import APIRouter, Request, Response

from proxserve.errors import InvalidInput
from proxserve.protocol import replies
from proxserve_service.bodies import limited
from proxserve_service.replies import reply
from proxserve_service.routes.common import Cursor, Limit, Reading, matrix_store_of, refusals

router = APIRouter(tags=["matrices"])
_FILE = {"schema": {"type": "string", "format": "binary"}, "examples": {"csv": {"value": "1,2\n3,4\n"}}}


@router.post(
    "/matrices",
    response_model=replies.MatrixInfo,
    responses=refusals(413),
    openapi_extra={"requestBody": {"required": True, "content": {"application/octet-stream": _FILE}}},
)
async def upload_matrix(request: Request, options: Reading) -> Response:
    """The body is a .npy, .npz, .mat, Matrix Market or text table, gzipped or not, recognised from its content."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise InvalidInput("the body must be the file itself, not a form: with curl, use --data-binary @FILE")
    info = await matrix_store_of(request).upload(limited(request, "max_upload_bytes"), options)
    return reply(info, headers={"Location": f"/matrices/{info['hash']}"})


@router.get("/matrices", response_model=replies.MatrixList, responses=refusals())
async def list_matrices(request: Request, limit: Limit = 100, cursor: Cursor = None) -> Response:
    """Newest first."""
    return reply(await matrix_store_of(request).page(limit, cursor))


@router.get("/matrices/{hash}", response_model=replies.MatrixInfo, responses=refusals(404))
async def get_matrix(request: Request, hash: str) -> Response:
    return reply(await matrix_store_of(request).describe(hash))


@router.head(
    "/matrices/{hash}",
    response_class=Response,
    responses={status: {"description": entry["description"]} for status, entry in refusals(404).items()},
)
async def has_matrix(request: Request, hash: str) -> Response:
    """Whether it is stored. Asking counts as a use, so it will not expire before the solve that follows."""
    await matrix_store_of(request).describe(hash, touch=True)
    return Response()


@router.delete("/matrices/{hash}", status_code=204, responses=refusals(404, 409))
async def delete_matrix(request: Request, hash: str) -> None:
    await matrix_store_of(request).delete(hash)
