"""One tenant's cases. A case is a blob with its anatomy, and names its matrices, which are stored as any others are.

Its record in Redis is that of a matrix, under a tenant of its own, so it is listed, expires and is collected likewise.
"""

import asyncio
import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from proxserve.errors import Conflict, NotFound
from proxserve.formats.cases import CaseFiles
from proxserve.formats.options import ReadOptions
from proxserve.planning.anatomy import Anatomy
from proxserve.planning.neighbours import differences
from proxserve.planning.report import describe_case
from proxserve.solver.arrays import canonical_matrix
from proxserve.store import codec
from proxserve.store.matrix_key import MatrixKey
from proxserve_service.ingest import convert_case
from proxserve_service.matrix_store import MatrixStore, add_record
from proxserve_service.recent import OpenCase
from proxserve_service.state import State


def _unknown(case: str) -> NotFound:
    return NotFound(f"case {case!r:.80} is not stored; open it with POST /cases")


class CaseStore:
    def __init__(self, state: State, tenant: str) -> None:
        self._state = state
        self._call = state.queue.call
        self._owner = f"{tenant}/cases"
        self._matrices = MatrixStore(state, tenant)

    async def _record(self, case: str) -> tuple[dict[str, Any], str]:
        info, blob = await self._call("matrix", name=f"{self._owner}:{case}", touch=True)
        if info is None:
            raise _unknown(case)
        return orjson.loads(info), blob.decode()

    async def describe(self, case: str) -> dict[str, Any]:
        return (await self._record(case))[0]

    async def open(self, case: str) -> OpenCase:
        info, blob = await self._record(case)
        if not (found := self._state.recent_cases.get(blob)):
            packed = await asyncio.to_thread(self._state.blobs.get, blob)
            data = await asyncio.to_thread(codec.unpack, packed, "the case")
            key = MatrixKey(tuple(map(self._matrices.name, info["matrices"])))
            found = OpenCase(Anatomy.from_data(data["anatomy"]), key, len(packed))
            self._state.recent_cases.add(blob, found)
        return found

    async def page(self, limit: int, cursor: str | None) -> dict[str, Any]:
        infos, following = await self._call("matrices", tenant=self._owner, limit=limit, before=cursor)
        return {"cases": list(map(orjson.loads, infos)), "next": following and following.decode()}

    async def add_files(self, files: CaseFiles, folder: Path, options: ReadOptions) -> dict[str, Any]:
        anatomy, infos = await self._state.ingester.in_helper(convert_case, files, folder, options)
        for number, info in enumerate(infos):
            await self._matrices.publish(info, folder / str(number))
        return await self.add(anatomy, [info["hash"] for info in infos])

    async def add(self, anatomy: Anatomy, hashes: list[str]) -> dict[str, Any]:
        """`hashes` are of the stored matrices that hold its scenarios."""
        if len(anatomy.neighbours):
            smoothing = canonical_matrix(differences(anatomy.neighbours, anatomy.beamlets))
            hashes = [*hashes, (await self._matrices.add(smoothing))["hash"]]
        packed = await asyncio.to_thread(codec.pack, {"anatomy": anatomy.to_data(), "matrices": hashes})
        info = describe_case(anatomy, hashlib.sha256(packed).hexdigest(), hashes)
        record = {"tenant": self._owner, "hash": info.id, "bytes": len(packed)}
        await add_record(
            self._state, "cases", record, info.model_dump(), lambda blob: self._state.blobs.put(blob, packed)
        )
        return info.model_dump()

    async def delete(self, case: str) -> None:
        """And its matrices, but for those that another case or a live job needs."""
        unused = set((await self.describe(case))["matrices"])
        await self._call("delete_matrix", name=f"{self._owner}:{case}")
        listing: dict[str, Any] = {}
        while not listing or listing["next"]:
            listing = await self.page(1000, listing.get("next"))
            unused -= {digest for other in listing["cases"] for digest in other["matrices"]}
        for digest in unused:
            with suppress(NotFound, Conflict):
                await self._matrices.delete(digest)
