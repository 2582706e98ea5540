"""A solver's result as it is stored: the vectors apart from the few numbers that the job shows."""

from dataclasses import dataclass
from typing import Any

from proxserve.solver import Result, WarmStart
from proxserve.solver.arrays import Floats
from proxserve.store import codec

_SHOWN = (
    "status",
    "message",
    "objective",
    "iterations",
    "newton_steps",
    "primal_residual",
    "dual_residual",
    "gap",
    "factorization",
    "refactorizations",
    "warm_started",
    "device",
    "projector",
    "precision",
)


@dataclass(frozen=True)
class StoredSolution:
    vectors: dict[str, Floats]
    start: WarmStart | None


def result_fields(result: Result, waited: float = 0.0) -> dict[str, Any]:
    return {name: getattr(result, name) for name in _SHOWN} | {"timings": {"queue": waited, **result.timings}}


def pack_solution(result: Result) -> bytes:
    resume = result.warm_start() and {"rho": result.rho, "rows": result.rows}
    return codec.pack({"vectors": result.vectors, "resume": resume})


def unpack_solution(blob: bytes) -> StoredSolution:
    data = codec.unpack(blob, "the job's solution")
    return StoredSolution(data["vectors"], data["resume"] and WarmStart(**data["vectors"], **data["resume"]))
