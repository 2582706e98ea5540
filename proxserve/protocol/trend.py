"""How far a sweep's step goes on in the direction of the step before, so that its solution can be extrapolated."""

import numpy as np

from proxserve.solver import ConeProblem, GraphProblem
from proxserve.solver.arrays import Floats
from proxserve.solver.problem.forms import Problem

PARALLEL = 0.9  # the least cosine between the two steps
LONGEST = 3.0  # further out, the errors of the two solutions would grow past the gain


def _numbers(problem: Problem) -> list[Floats]:
    if isinstance(problem, ConeProblem):
        return [problem.b, problem.c]
    assert isinstance(problem, GraphProblem)
    terms = [*problem.f, *problem.g]  # type: ignore[misc]
    return [getattr(term, name) for term in terms for name in ("a", "b", "c", "d", "e", "lower", "upper")]


def trend(first: Problem, second: Problem, third: Problem) -> float:
    """The step from `second` to `third` as a multiple of that from `first` to `second`; 0 if it is not near one."""
    before = after = across = 0.0
    numbers = [_numbers(problem) for problem in (first, second, third)]
    if len(set(map(len, numbers))) > 1:  # a plan has gained or lost a line
        return 0.0
    for one, two, three in zip(*numbers, strict=True):
        if one is two is three:
            continue
        if len({array.shape for array in (one, two, three)} - {()}) > 1:
            return 0.0
        with np.errstate(all="ignore"):
            old, new = np.broadcast_arrays(np.where(two == one, 0, two - one), np.where(three == two, 0, three - two))
            before, after, across = before + np.vdot(old, old), after + np.vdot(new, new), across + np.vdot(old, new)
    if not (0 < before < np.inf and 0 < after <= LONGEST**2 * before):
        return 0.0
    return float(across / before) if abs(across) >= PARALLEL * np.sqrt(before) * np.sqrt(after) else 0.0
