"""What each solve of the clinical plans asks of a GPU, counted on the stand-in, and an estimate of its time on a card.

The estimate adds the host's measured time to the card's, with no overlap. It is no measurement.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.clinical_plans import BEAMS, Case, changed, terms
from proxserve.solver import GraphProblem, Result, Solver
from tests.cuda_stand_in import StandIn

CARD = "GeForce RTX 4090"
SECONDS_EACH = {  # half of the card's rated speeds: 1,008 GB/s, 82.6 and 1.29 TFLOPS, and PCIe 4.0's 32 GB/s
    "device_bytes": 2 / 1008e9,
    "float32 flops": 2 / 82.6e12,
    "float64 flops": 2 / 1.29e12,
    "uploaded_bytes": 2 / 32e9,
    "downloaded_bytes": 2 / 32e9,
    "launches": 10e-6,  # these two are assumed
    "waits": 20e-6,
}


@dataclass(frozen=True)
class Counted:
    result: Result
    counts: Counter[str]
    transfers: Any  # the size of each, in vectors of float64 and length m
    host_seconds: float

    @property
    def estimate(self) -> float:
        return self.host_seconds + sum(self.counts[name] * seconds for name, seconds in SECONDS_EACH.items())


def session(case: Case, kind: str) -> Iterator[Counted]:
    """The first solve, without the matrix's upload, and then a re-solve."""
    gpu = StandIn(capacity=24 * 2**30)
    first, steps = case.sessions()[kind]
    vector = 8 * case.dose.shape[0]
    with mock.patch.dict(sys.modules, gpu.modules()):
        solver = Solver(case.dose, device="cuda")
    result = None
    for plan in (first, changed(first, steps[0])):
        gpu.counts.clear()
        gpu.transfers.clear()
        began = time.perf_counter() - gpu.seconds
        result = solver.solve(GraphProblem(terms(plan), BEAMS), warm_start=result)
        host_seconds = time.perf_counter() - gpu.seconds - began
        yield Counted(result, gpu.counts.copy(), np.array(gpu.transfers) / vector, host_seconds)


def measure(folder: Path) -> None:
    counts = "steps | launches | waits | transfers of length m | all bytes, in such vectors"
    print(f"\n| plan | solve | {counts} | host, s | estimate on a {CARD}, s |")
    print(f"|{' --- |' * 9}")
    for name in ("photons", "protons"):
        case = Case.load(folder / name)
        for kind in case.sessions() if name == "photons" else ["squares"]:
            for which, it in zip(("first", "re-solve"), session(case, kind), strict=True):
                assert it.result.status in ("solved", "feasible")
                work = f"{it.result.iterations} | {it.counts['launches']:,} | {it.counts['waits']:,}"
                moved = f"{np.count_nonzero(it.transfers > 0.5)} | {it.transfers.sum():.0f}"
                times = f"{it.host_seconds:.2f} | {it.estimate:.2f}"
                print(f"| {name}, {kind} | {which} | {work} | {moved} | {times} |", flush=True)
