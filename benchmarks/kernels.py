"""How near an iteration and the set-up come to what the hardware allows."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver import GraphProblem, Settings, Solver, Term

STEPS = 60


def median_seconds(work: Callable[[], Any], count: int = 9) -> float:
    times = []
    for _ in range(count):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    time.sleep(0.2)  # BLAS threads stop spinning
    return float(np.median(times))


def one_pass(A: Any) -> float:
    return median_seconds(partial(A.__matmul__, np.ones(A.shape[1], np.float32)))


def measure(device: str) -> None:
    print(
        "\n## Near the limit\n\n| matrix | reference, ms | iteration | in a solve | Gram, s | set-up |\n|"
        + " --- |" * 6
    )
    rng = np.random.default_rng(0)
    for shape, density in (((360_000, 360), 1), ((20_000, 2_000), 1), ((2_000, 20_000), 1), ((200_000, 1_000), 0.05)):
        if density == 1:
            A = rng.standard_normal(shape, np.float32)
            long = A if shape[0] > shape[1] else A.T
            reference, gram = partial(one_pass, A), median_seconds(partial(np.matmul, long.T, long), 3)
        else:
            A = sp.random_array(shape, density=density, rng=rng, dtype=np.float32, format="csr")
            reference, gram = partial(median_seconds, lambda A=A: A.T @ (A @ np.ones(A.shape[1], np.float32))), np.nan
        problem = GraphProblem(Term("huber", b=10 * rng.normal(size=shape[0])), Term("abs"))
        solver, settings = (
            Solver(A, device=device),
            Settings(rel_tol=1e-15, max_iter=STEPS, precision="float32", newton=False),
        )
        setup = solver.solve(problem, settings).timings["setup"]
        [system] = solver._cache.entries.values()

        def step(iterates: Any = system.iterates) -> None:
            iterates.step(2.0, 2.0, 0.1)
            iterates.residual()

        # In turns, since a shared machine's speed drifts.
        rounds = [
            (reference(), median_seconds(step), solver.solve(problem, settings).timings["solve"] / STEPS)
            for _ in range(5)
        ]
        bare, checked = np.median([(one / unit, other / unit) for unit, one, other in rounds], axis=0)
        kind = "dense" if density == 1 else f"{density:.0%} full"
        print(
            f"| {shape[0]} by {shape[1]}, {kind} | {1e3 * np.median(rounds, axis=0)[0]:.1f} | "
            f"{bare:.2f} | {checked:.2f} | "
            f"{gram:.2f} | {setup / gram:.2f} |",
            flush=True,
        )
