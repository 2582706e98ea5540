"""One host against a local Dask cluster on the same cores, at 500 million coefficients, in-process."""

import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from proxserve.solver import GraphProblem, Solver, Term

ROWS, COLUMNS = 250_000, 2_000
CHUNK = 15_625  # rows: 125 MB
TARGET = 3_000  # rows


def _chunk(number: int) -> Any:
    """Like doses: positive, and mostly small."""
    return np.random.default_rng(number).random((CHUNK, COLUMNS), np.float32) ** 8


def _problems(A: Any) -> Iterator[tuple[str, list[Term], Term]]:
    """The re-solve doubles the weight of the first term."""
    rng = np.random.default_rng(0)
    b = A @ (rng.standard_normal(COLUMNS) * (rng.random(COLUMNS) < 0.05)).astype(np.float32) + rng.standard_normal(ROWS)
    b -= b.mean()
    pull = float(abs(b.astype(np.float32) @ A).max())
    plan = [Term("square", b=50, range=(0, TARGET)), Term("square_pos0", b=52, range=(TARGET, ROWS))]
    yield "plan", plan, Term("ind_ge0")
    yield "lasso", [Term("square", b=b)], Term("abs", c=pull / 20)
    yield "logistic", [Term("logistic", a=-np.sign(b))], Term("abs", c=pull / 100)
    yield "nonnegative least squares", [Term("square", b=b + 10)], Term("ind_ge0")


def _session(solver: Solver, f: list[Term], g: Term) -> Iterator[tuple[Any, float]]:
    solver.forget()
    result = None
    for weight in (1, 2):
        began = time.perf_counter()
        result = solver.solve(GraphProblem([replace(f[0], c=weight), *f[1:]], g), warm_start=result)
        yield result, time.perf_counter() - began


def measure() -> None:
    import dask
    import dask.array as da
    import distributed

    A = np.vstack([_chunk(number) for number in range(ROWS // CHUNK)])
    chunks = [da.from_delayed(dask.delayed(_chunk)(k), (CHUNK, COLUMNS), np.float32) for k in range(ROWS // CHUNK)]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    print("\n| problem | method | one host, s | on Dask, s | ratio |\n| --- | --- | --- | --- | --- |")
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.Client(n_workers=os.cpu_count(), threads_per_worker=1, local_directory=Path(folder), **options),
    ):
        solvers = Solver(A), Solver(da.vstack(chunks))
        for name, f, g in _problems(A):
            here, there = (list(_session(solver, f, g)) for solver in solvers)
            for (one, _), (other, _) in zip(here, there, strict=True):
                assert one.status == other.status == "solved" and abs(one.objective / other.objective - 1) < 2e-3
            cells = [" / ".join(f"{seconds:.1f}" for _, seconds in runs) for runs in (here, there)]
            ratios = " / ".join(f"{other / one:.2f}" for (_, one), (_, other) in zip(here, there, strict=True))
            print(f"| {name} | {there[0][0].method} | {' | '.join(cells)} | {ratios} |", flush=True)
