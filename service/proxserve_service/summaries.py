"""How each named term's coordinates are distributed: for a treatment plan, the dose-volume histograms."""

from typing import Any

import numpy as np

from proxserve.protocol.tasks import Task
from proxserve.solver.arrays import Floats

LEVELS = 201


def summarize(task: Task, vectors: dict[str, Floats]) -> dict[str, Any]:
    terms = []
    for side, vector in (("f", "y"), ("g", "x")):
        for term in task.terms(side):
            if term.name is None or not (values := np.sort(vectors[vector][term.where(len(vectors[vector]))])).size:
                continue
            levels = np.interp(np.linspace(0, len(values) - 1, LEVELS), np.arange(len(values)), values)
            terms.append(
                {
                    "name": term.name,
                    "side": side,
                    "h": term.h,
                    "count": len(values),
                    "parameters": {key: float(np.mean(getattr(term, key))) for key in "abcde"},
                    "varying": [key for key in "abcde" if np.ptp(getattr(term, key))],
                    "mean": float(values.mean()),
                    "minimum": float(values[0]),
                    "maximum": float(values[-1]),
                    "d95": float(levels[(LEVELS - 1) // 20]),
                    "levels": levels,
                }
            )
    return {"offset": task.problem.offset, "terms": terms}
