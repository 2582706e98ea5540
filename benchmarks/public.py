"""Public test sets of cone programs, through HTTP and beside SCS. The sets are not shipped: see docs/performance.md."""

import csv
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cones import outside
from benchmarks.peers import run_scs
from proxserve import Client, Problem
from proxserve.cli.loading import Loaded, Modelling, load_problem
from proxserve.formats.options import ReadOptions

TOLERANCE = 1e-4  # that both solvers are asked for
SECONDS = 10
RIGHT = 1e-3  # the largest miss of a right answer
FALSE = 1e-2  # the miss from which a final status is a false claim
FINAL = ("solved", "infeasible", "unbounded")


def miss(loaded: Loaded, expected: str, status: str, x: Any, y: Any) -> float:
    """The larger of the objective's error and the violation; for a certificate, its residual."""
    problem = loaded.problem
    if status != (expected if expected in FINAL else "solved"):
        return np.inf
    if status == "infeasible":
        residual = max(abs(problem.matrix.T @ y).max(), outside(problem.cones, y, dual=True))
        return residual / max(-problem.b @ y, 1e-300)
    Ax = problem.matrix @ x
    if status == "unbounded":
        return outside(problem.cones, -Ax) / max(-problem.c @ x, 1e-300)
    objective = problem.c @ x + problem.offset + (0 if problem.P is None else x @ (problem.P @ x) / 2)
    error = abs(loaded.sign * objective - float(expected)) / max(1, abs(float(expected)))
    return max(error, outside(problem.cones, problem.b - Ax) / max(1, abs(Ax).max(), abs(problem.b).max()))


def _ours(client: Client, problem: Problem) -> tuple[str, Any, Any, float]:
    began = time.perf_counter()
    result = client.solve(problem, rel_tol=TOLERANCE, abs_tol=TOLERANCE, time_limit=SECONDS, max_iter=10**7)
    return result.status, result.x, result.y, time.perf_counter() - began


def measure(url: str, root: Path) -> None:
    """Each folder of `root` with an optima.csv, whose columns are `file` and `optimum`, is one set."""
    print("\n## Public sets\n\n| set | problems | solver | right | false | median s | total s |\n|" + " --- |" * 7)
    client = Client(url)
    for listing in sorted(root.glob("*/optima.csv")):
        entries = list(csv.DictReader(listing.read_text().splitlines()))
        if any(entry["optimum"] == "error" for entry in entries):
            continue  # a set of faulty files, not of problems
        rows: dict[str, list[tuple[bool, bool, float]]] = {"proxserve": [], "scs": []}
        for entry in entries:
            loaded = load_problem(listing.parent / entry["file"], Modelling(None, None, None, None), ReadOptions())
            answers = {"proxserve": _ours(client, loaded.problem), "scs": run_scs(loaded.problem, TOLERANCE, SECONDS)}
            for solver, (status, x, y, seconds) in answers.items():
                off = miss(loaded, entry["optimum"], status, x, y)
                rows[solver].append((off <= RIGHT, status in FINAL and not off <= FALSE, seconds))
        for solver, found in rows.items():
            right, false, seconds = np.transpose(found)
            cells = f"{right.sum():.0f} | {false.sum():.0f} | {np.median(seconds):.2f} | {seconds.sum():.0f}"
            print(f"| {listing.parent.name} | {len(found)} | {solver} | {cells} |", flush=True)
