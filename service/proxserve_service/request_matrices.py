"""The matrices that a request names or brings: checked first, and stored only once the whole request is valid."""

from dataclasses import dataclass
from typing import Any

from proxserve.errors import InvalidInput
from proxserve.limits import Limits
from proxserve.protocol import requests
from proxserve.protocol.tasks import inline_matrix
from proxserve.solver.arrays import Matrix, check_quadratic
from proxserve.solver.stacks import joined, parts_of, stacked_shape
from proxserve.store.matrix_file import stored_bytes
from proxserve_service.job_store import run_off_loop
from proxserve_service.matrix_store import MatrixStore


@dataclass(frozen=True)
class RequestMatrix:
    """`matrix` or `P`. Each part, under its field's name, is a stored matrix's hash or a matrix that came inline."""

    parts: dict[str, str | Matrix]
    shape: tuple[int, int]

    @staticmethod
    async def read(source: Any, field: str, store: MatrixStore, limits: Limits, large: bool) -> "RequestMatrix":
        parts: dict[str, str | Matrix] = {}
        shapes = {}
        size = 0
        for name, part in parts_of(requests.unwrapped(source), field).items():
            if isinstance(part, requests.StoredMatrix):
                info = await store.describe(part.hash)
                parts[name] = part.hash
                shapes[name] = info["shape"]
                size += stored_bytes(info)
            else:
                matrix = await run_off_loop(large or not isinstance(part, list), inline_matrix, part, name, limits)
                parts[name] = matrix
                shapes[name] = matrix.shape
            shape = stacked_shape(shapes)
            if len(parts) > 1:
                limits.check_shape(shape, size, field)
        return RequestMatrix(parts, shape)

    def check_as_quadratic(self, columns: int) -> None:
        """The symmetry of a stored P is left to the worker, which reads it anyway."""
        if self.shape != (columns, columns):
            raise InvalidInput(f"P has shape {self.shape} but the matrix has {columns} columns")
        if not any(isinstance(part, str) for part in self.parts.values()):
            check_quadratic(joined(self.parts), columns)

    async def store(self, store: MatrixStore) -> tuple[str, ...]:
        """Returns the name of each part."""
        hashes = [part if isinstance(part, str) else (await store.add(part))["hash"] for part in self.parts.values()]
        return tuple(map(store.name, hashes))
