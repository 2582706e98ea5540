"""Sparse fits in-process, at equal duality gap, against scikit-learn, celer, skglm and adelie."""

import json
import math
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

from benchmarks.fit_cases import GAPS, SHAPES, TASKS


def _timings(python: str, solver: str, shape: str) -> dict[str, list[float | None]]:
    """In a process of its own, so that no solver's idle threads slow another."""
    command = [python, "-m", "benchmarks.fit_peers", solver, shape]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent.parent).splitlines()[-1])


def measure(adelie_python: Path | None) -> None:
    pythons = dict.fromkeys(("proxserve", "sklearn", "celer", "skglm"), sys.executable)
    pythons |= {"adelie": str(adelie_python)} if adelie_python else {}
    print(f"\nMilliseconds to a gap of {' / '.join(map(str, GAPS))}\n")
    print(f"| data | task | {' | '.join(pythons)} |\n|{' --- |' * (len(pythons) + 2)}")
    to_sklearn, to_best = [], []
    for shape in SHAPES:
        table = [_timings(python, solver, shape) for solver, python in pythons.items()]
        for task in TASKS:
            cells = [" / ".join(f"{1e3 * it:.0f}" if it else "never" for it in row[task]) for row in table]
            print(f"| {shape} | {task} | {' | '.join(cells)} |", flush=True)
            for times in zip(*(row[task] for row in table), strict=True):
                ours, sklearn, *others = (seconds or math.inf for seconds in times)
                to_sklearn.append(ours / sklearn)
                to_best.append(ours / min(others))
    print(f"\nOur time is at most {max(to_sklearn):.2f} of scikit-learn's,", end=" ")
    print(f"and {geometric_mean(to_best):.2f} of the best other peer's in the geometric mean.")
