"""Cases and plans on a service."""

import io
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import orjson

from proxserve.client.result import Result
from proxserve.client.transport import Transport, job_path, to_json
from proxserve.errors import InvalidInput
from proxserve.planning.case import Case
from proxserve.planning.folders import files_of, name_of
from proxserve.planning.plan import Words, text_of
from proxserve.planning.results import PlanResult
from proxserve.protocol.plans import CaseInfo, Report, Slice
from proxserve.solver.arrays import Floats

if TYPE_CHECKING:
    from proxserve.client.session import Client


def send_case(transport: Transport, case: Case, hashes: list[str], name: str | None) -> CaseInfo:
    """`hashes` are of its uploaded matrices."""
    anatomy = case.anatomy
    body = {
        "name": name or anatomy.name,
        "matrix": {"stack": [{"hash": digest} for digest in hashes]},
        "structures": {
            name: {"voxels": region.rows, "priority": region.priority, "target": region.is_target}
            for name, region in anatomy.structures.items()
        },
        "grid": anatomy.grid and vars(anatomy.grid),
        "neighbours": anatomy.neighbours.ravel(),
    }
    same = ("scenarios", "probabilities", "fractions", "beams", "plan", "lacking", "notes")
    text = to_json(body | {field: getattr(anatomy, field) for field in same})
    reply = transport.send("POST", "/cases", lambda: text, headers={"Content-Type": "application/json"})
    return CaseInfo(**reply.json())


def send_files(transport: Transport, path: Path, structures: Any, options: Mapping[str, Any]) -> CaseInfo:
    """The service reads them, so this machine needs no reader."""
    with ExitStack() as stack:
        files: list[Any] = [
            ("files", (name, stack.enter_context(file.open("rb")))) for name, file in files_of(path).items()
        ]
        if isinstance(structures, str | os.PathLike):
            files.append(("structures", ("structures", Path(structures).read_bytes())))
        elif structures is not None:
            entries = {name: dict(it) if isinstance(it, Mapping) else {"voxels": it} for name, it in structures.items()}
            files.append(("structures", ("structures", to_json(entries))))
        given = {key: value for key, value in options.items() if value is not None}
        return CaseInfo(**transport.send("POST", "/cases", files=files, params={"name": name_of(path)} | given).json())


class RemotePlan(PlanResult):
    def __init__(self, client: "Client", result: Result) -> None:
        if result.job.case is None:
            raise InvalidInput(f"job {result.id} is not the plan of a case")
        self._client = client
        self.result = result
        self.id = result.id

    def _get(self, rest: str, **query: Any) -> bytes:
        given = {key: value for key, value in query.items() if value is not None}
        return self._client.transport.send("GET", job_path(self.id, rest), params=given).content

    def report(self, *measures: str) -> Report:
        return Report(**orjson.loads(self._get("/report", measure=measures)))

    def slice(self, axis: str = "z", index: int | None = None) -> Slice:
        return Slice(**orjson.loads(self._get("/slice", axis=axis, index=index)))

    def export(self, name: str) -> bytes:
        return self._get(f"/export/{quote(name, safe='')}")

    def resolve(
        self, *lines: Words, plan: Words | None = None, name: str | None = None, **settings: Any
    ) -> "RemotePlan":
        changes = {"amend": text_of(lines), "plan": plan and text_of(plan), "name": name, "settings": settings}
        return RemotePlan(self._client, self._client.resolve(self.result.job, changes))

    def sweep(self, steps: Iterable[Words]) -> list["RemotePlan"]:
        results = self._client.sweep(self.result.job, ({"amend": text_of(step)} for step in steps))
        return [RemotePlan(self._client, result) for result in results]

    @property
    def dose(self) -> Floats:
        return np.load(io.BytesIO(self.export("dose.npy")), allow_pickle=False)
