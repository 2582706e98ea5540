"""Which of the user's terms, or rows, a certificate of infeasibility uses."""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.problem.forms import ConeProblem, Problem
from proxserve.solver.problem.model import Model
from proxserve.solver.problem.terms import Term, domain_bounds

MOST_LISTED = 1000
UNUSED = 1e-9  # of the heaviest: a lighter one is the certificate's rounding


def conflict(problem: Problem, model: Model, natural: Floats, dual: Floats) -> list[str] | list[int]:
    """The heaviest first, by the certificate's entries under equilibration. `dual` is its mu and then its nu.

    A term goes by its name, or else by its place, such as "f[2]". Cone form has the numbers of rows.
    """
    n = model.columns
    weights = abs(dual) * natural
    if isinstance(problem, ConeProblem):
        return _heaviest(weights[n:])
    labels = []
    totals = []
    for side, part in (("f", slice(n, None)), ("g", slice(n))):
        costs = model.costs[part]
        terms: list[Term] = getattr(problem, side)
        for k, term in enumerate(terms):
            at = term.where(len(costs))
            low, high = domain_bounds(term)
            binds = np.where(
                dual[part][at] > 0,
                np.isfinite(high) & (high <= costs.upper[at]),
                np.isfinite(low) & (low >= costs.lower[at]),
            )
            labels.append(term.name or f"{side}[{k}]")
            totals.append(weights[part][at] @ binds)
    return [labels[k] for k in _heaviest(np.array(totals))]


def _heaviest(weights: Floats) -> list[int]:
    order = np.argsort(-weights, kind="stable")[:MOST_LISTED]
    return order[weights[order] > UNUSED * weights.max(initial=0)].tolist()
