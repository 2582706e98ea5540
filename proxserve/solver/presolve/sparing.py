"""Terms that spare their worst coordinates, as a dose-volume objective does, by a series of convex problems.

The cost is the least over every choice of the spared. So solving with one choice, and then choosing again from the
answer, can only lower it. That ends at a local minimum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.problem.forms import GraphProblem
from proxserve.solver.problem.result import Result, WarmStart
from proxserve.solver.problem.terms import Term

MOST_CHOICES = 12
WORTHWHILE = 3e-3  # of the objective: a new choice that promises less is not solved for
ADVICE = "Every bound holds. Sparing coordinates is not convex, so a better x may exist."

Solve = Callable[[GraphProblem, WarmStart | None], Result]


def spares_any(problem: GraphProblem) -> bool:
    return any(term.spare for term in (*problem.f, *problem.g))  # type: ignore[misc]


def _excess(term: Term, t: Floats) -> Floats:
    """How far each coordinate is on the costly side of its kink."""
    return (term.a * t[term.where(len(t))] - term.b) * (1 if term.h.endswith("pos0") else -1)


def _costs(term: Term, t: Floats) -> Floats:
    past = np.maximum(_excess(term, t), 0)
    return term.c * (past**2 / 2 if term.h.startswith("square") else past)


def _chosen(term: Term, t: Floats | None) -> Term:
    """The convex term that spares the worst at t, or with no t none."""
    if not term.spare or t is None:
        return replace(term, spare=0)
    weights = np.broadcast_to(term.c, term.count(len(t))).copy()
    weights[np.lexsort((_excess(term, t), _costs(term, t)))[-term.spare :]] = 0
    return replace(term, c=weights, spare=0)


def solve_sparing(
    problem: GraphProblem, start: WarmStart | None, solve: Solve, product: Callable[[Result], Floats]
) -> Result:
    """Of a checked problem. `product` gives a result's A x."""
    sides: dict[str, list[Term]] = {"f": problem.f, "g": problem.g}  # type: ignore[dict-item]
    at: dict[str, Any] = {"f": start and start.y, "g": start and start.x}
    choice = {side: [_chosen(term, at[side]) for term in terms] for side, terms in sides.items()}
    for number in range(MOST_CHOICES):
        result = solve(GraphProblem(choice["f"], choice["g"], problem.offset), start)
        if (start := result.warm_start()) is None:
            return result
        at = {"f": product(result), "g": result.x}
        gain = 0.0
        for side, terms in sides.items():
            for k, term in enumerate(terms):
                if term.spare:
                    better = _chosen(term, at[side])
                    gain += float(_costs(choice[side][k], at[side]).sum() - _costs(better, at[side]).sum())
                    choice[side][k] = better
        result = replace(result, objective=result.objective - gain, lower_bound=None)
        if result.status not in ("solved", "feasible"):
            return result
        if gain <= WORTHWHILE * abs(result.objective) and (number or not gain):
            break
    return replace(result, status="feasible", advice=ADVICE)
