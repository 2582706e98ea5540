"""How each named term's coordinates are distributed: for a treatment plan, the dose-volume histograms."""

from typing import Any

import numpy as np

from proxserve.protocol.tasks import Task
from proxserve.solver.arrays import Floats
from proxserve.solver.problem.terms import Term, domain_bounds

LEVELS = 201


def _statistic(term: Term, t: Floats) -> float | None:
    """Of several groups: the lowest if the term holds them up, and else the highest."""
    if (statistic := term.statistic) is None:
        return None
    low, high = domain_bounds(term)
    held_up = statistic.sign < 0 or (np.isfinite(low).any() and not np.isfinite(high).any())
    covered = t[term.where(len(t))]
    groups = term.grouping(len(t))
    if statistic.name == "quantile":
        values = statistic.quantiles(covered, groups, -1 if held_up else 1)
    else:
        values = statistic.values(covered, groups)
    return float(values.min() if held_up else values.max())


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
                    "of": term.of,
                    "statistic": _statistic(term, vectors[vector]),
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
