"""How each named term's coordinates are distributed: for a treatment plan, the dose-volume histograms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from proxserve.planning.report import LEVELS, levels_of
from proxserve.protocol.tasks import Task
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.problem.terms import Term, domain_bounds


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


def summarize(task: Task, x: Floats, Ax: Floats, wholes: Mapping[str, Ints | None]) -> dict[str, Any]:
    """`wholes` has the rows of each term of f that is a structure."""
    terms = []
    for side, t in (("f", Ax), ("g", x)):
        for term in task.terms(side):
            if term.name is None:
                continue
            whole = wholes.get(term.name) if side == "f" else None
            if not (values := np.sort(t[term.where(len(t)) if whole is None else whole])).size:
                continue
            levels = levels_of(values)
            terms.append(
                {
                    "name": term.name,
                    "side": side,
                    "h": term.h,
                    "of": term.of,
                    "statistic": _statistic(term, t),
                    "count": len(values),
                    "is_structure": side == "f" and term.name in wholes,
                    "parameters": {key: float(np.mean(getattr(term, key))) for key in "abcde"},
                    "varying": [key for key in "abcde" if np.ptp(getattr(term, key))],
                    "mean": float(values.mean()),
                    "minimum": float(levels[0]),
                    "maximum": float(levels[-1]),
                    "d95": float(levels[(LEVELS - 1) // 20]),
                    "levels": levels,
                }
            )
    return {"offset": task.problem.offset, "terms": terms}
