"""One tenant's matrices: their files in the blob store, and their records in Redis."""

import asyncio
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import Any

import orjson

from proxserve.errors import Conflict, NotFound
from proxserve.formats.content import Content
from proxserve.formats.options import ReadOptions
from proxserve.solver.arrays import Matrix
from proxserve.store.blobs import new_name, scratch_folder
from proxserve.store.matrix_file import write_matrix
from proxserve_service.bodies import save
from proxserve_service.state import State


def unknown_matrix(digest: str) -> NotFound:
    return NotFound(f"matrix {digest:.64} is not stored; upload it with POST /matrices")


async def add_record(
    state: State, kind: str, record: dict[str, Any], info: dict[str, Any], write: Callable[[str], None]
) -> None:
    """Store a matrix or a case. Its blob's name is reserved first, so that a crash leaves no file for good."""
    limits = state.config.limits
    call: Any = partial(state.queue.call, **record, max_key_bytes=limits.max_key_bytes)
    if not await call("matrix_fits"):
        raise limits.no_room()
    await call("reserve", blob=(blob := new_name(kind)))
    await asyncio.to_thread(write, blob)
    if await call("add_matrix", blob=blob, info=orjson.dumps(info).decode()):
        raise limits.no_room()


class MatrixStore:
    def __init__(self, state: State, tenant: str) -> None:
        self._state = state
        self._call = state.queue.call
        self._tenant = tenant

    def name(self, digest: str) -> str:
        """The matrix's key in Redis, which keeps tenants apart."""
        return f"{self._tenant}:{digest}"

    async def describe(self, digest: str, touch: bool = False) -> dict[str, Any]:
        """Its hash, shape and type. `touch` also puts off its expiry."""
        info, _ = await self._call("matrix", name=self.name(digest), touch=touch)
        if info is None:
            raise unknown_matrix(digest)
        return orjson.loads(info)

    async def page(self, limit: int, cursor: str | None) -> dict[str, Any]:
        infos, following = await self._call("matrices", tenant=self._tenant, limit=limit, before=cursor)
        return {"matrices": list(map(orjson.loads, infos)), "next": following and following.decode()}

    async def delete(self, digest: str) -> None:
        refusal = await self._call("delete_matrix", name=self.name(digest))
        if refusal == b"unknown":
            raise unknown_matrix(digest)
        if refusal:
            raise Conflict("a queued or running job needs this matrix; cancel it or wait for it")

    async def upload(self, body: AsyncIterator[bytes], options: ReadOptions) -> dict[str, Any]:
        """Stream a matrix file to disk, convert it to the stored format, and store it."""
        with scratch_folder(self._state.blobs) as folder:
            await save(body, folder / "upload")
            info, skipped = await self._state.ingester.convert(folder / "upload", folder / "matrix", options)
            await asyncio.to_thread((folder / "upload").unlink)
            await self.publish(info, folder / "matrix")
        return info | {"skipped": skipped}

    async def add(self, matrix: Matrix) -> dict[str, Any]:
        """Store a matrix that came inside a request, unless it is stored already."""
        content = Content.of(matrix)
        try:
            return await self.describe((await asyncio.to_thread(content.describe))["hash"], touch=True)
        except NotFound:
            with scratch_folder(self._state.blobs) as folder:
                info = await asyncio.to_thread(write_matrix, content, folder / "matrix")
                await self.publish(info, folder / "matrix")
            return info

    async def publish(self, info: dict[str, Any], path: Path) -> None:
        await self._state.check_storage()  # or the new copy would replace a good one
        record = {"tenant": self._tenant, "hash": info["hash"], "bytes": path.stat().st_size}
        await add_record(self._state, "matrices", record, info, lambda blob: self._state.blobs.take_file(blob, path))
