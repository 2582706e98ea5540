"""The PDOS paper's portfolio and lasso families, beside SCS."""

import time
from typing import Any

import numpy as np

from benchmarks.peers import run_scs
from benchmarks.problems import pdos_lasso, pdos_portfolio
from proxserve import Problem

TARGET = 1e-3


def outside(cones: dict[str, Any], s: Any, dual: bool = False) -> float:
    """The worst violation of s in the cones, or in their duals."""
    zero = cones.get("zero", 0)
    at = zero + cones.get("nonneg", 0)
    worst = [0 if dual else abs(s[:zero]).max(initial=0), -s[zero:at].min(initial=0)]
    for size in cones.get("soc", ()):
        worst.append(np.linalg.norm(s[at + 1 : at + size]) - s[at])
        at += size
    for side in cones.get("psd", ()):
        size = side * (side + 1) // 2
        upper = np.zeros((side, side))
        upper[np.triu_indices(side)] = s[at : at + size] / np.sqrt(2)
        upper[np.diag_indices(side)] *= np.sqrt(2)
        worst.append(-np.linalg.eigvalsh(upper, "U")[0])
        at += size
    return float(max(worst))


def cone_error(problem: Problem, x: Any, optimum: float) -> float:
    violation = outside(problem.cones, problem.b - problem.matrix @ x) / max(1, abs(problem.b).max())
    return max(abs(problem.c @ x - optimum) / max(1, abs(optimum)), violation)


def certified_optimum(problem: Problem, device: str = "cpu") -> float:
    """A tight solve, believed only because its dual proves it."""
    tight = problem.solve(device, rel_tol=1e-6)
    dual_miss = abs(problem.matrix.T @ tight.y + problem.c).max() / abs(problem.c).max()
    assert (
        max(dual_miss, outside(problem.cones, tight.y, True), cone_error(problem, tight.x, -problem.b @ tight.y)) < 1e-5
    )
    return tight.objective


def measure(device: str, limit: float) -> None:
    print(
        f"\n## The PDOS families: seconds to an error of {TARGET}\n\n| problem | proxserve | scs |\n| --- | --- | --- |"
    )
    problems = {
        f"portfolio, {m} factors, {n} assets": pdos_portfolio(m, n) for m, n in ((10, 100), (30, 1000), (100, 10_000))
    }
    problems |= {f"lasso, {m} by {n}": pdos_lasso(m, n) for m, n in ((250, 5000), (1250, 10_000))}
    for name, problem in problems.items():
        optimum, began = certified_optimum(problem, device), time.perf_counter()
        result = problem.solve(device, rel_tol=TARGET)
        ours = time.perf_counter() - began
        assert result.status == "solved" and cone_error(problem, result.x, optimum) <= 2 * TARGET
        for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
            _, x, _, theirs = run_scs(problem, tolerance, allowed := max(limit, 1.5 * ours))
            if (right := cone_error(problem, x, optimum) <= TARGET) or theirs >= allowed:
                break
        print(f"| {name} | {ours:.3g} | {'' if right else '>'}{theirs:.3g} |", flush=True)
