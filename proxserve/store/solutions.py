"""A solver's result as it is stored: the vectors apart from the few numbers that the job shows."""

from typing import Any

import numpy as np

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
    "lower_bound",
    "conflict",
    "method",
    "factorization",
    "refactorizations",
    "warm_started",
    "device",
    "projector",
    "precision",
)


def result_fields(result: Result, waited: float = 0.0) -> dict[str, Any]:
    return {name: getattr(result, name) for name in _SHOWN} | {"timings": {"queue": waited, **result.timings}}


def pack_solution(result: Result) -> bytes:
    """A list of all the rows would be a third of a tall solution, so it is only flagged."""
    every = result.rows is not None and len(result.rows) == len(result.y)
    resume = result.warm_start() and {
        "rho": result.rho,
        "rows": None if every else result.rows,
        "shares": result.shares,
    }
    return codec.pack({"vectors": result.vectors, "resume": resume, "all_rows": every, "Ax": _difference(result)})


def _difference(result: Result) -> dict[str, Any] | None:
    """A x, where it is not y. In a plan that is a few rows in a hundred."""
    if result.Ax is None:
        return None
    rows = np.flatnonzero(result.Ax != result.y)
    return {"rows": rows, "values": result.Ax[rows]} if 2 * len(rows) < len(result.y) else {"values": result.Ax}


def unpack_product(blob: bytes) -> tuple[Floats, Floats]:
    """x and A x of a job in graph form. A job of format 1 kept only y, which stands in for it."""
    data = codec.unpack(blob, "the job's solution", copy=False)
    Ax = data["vectors"]["y"].copy()
    if difference := data.get("Ax"):
        Ax[difference.get("rows", slice(None))] = difference["values"]
    return data["vectors"]["x"], Ax


def unpack_vectors(blob: bytes) -> dict[str, Floats]:
    """Read-only views of `blob`."""
    return codec.unpack(blob, "the job's solution", copy=False)["vectors"]


def unpack_start(blob: bytes) -> WarmStart | None:
    data = codec.unpack(blob, "the job's solution")
    vectors, resume = data["vectors"], data["resume"]
    if resume and data.get("all_rows"):
        resume["rows"] = np.arange(len(vectors["y"]))
    return resume and WarmStart(**vectors, **resume)
