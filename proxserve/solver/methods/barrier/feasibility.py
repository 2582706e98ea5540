"""The search for a certificate of infeasibility: minimize by how much the bounds are broken.

The duals of that problem are duals of the one with no costs, where any positive lower bound is a certificate.
"""

from collections.abc import Callable

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.dense_rows import DenseRows
from proxserve.solver.methods.barrier.iterate import Iterate
from proxserve.solver.methods.barrier.start import WHOLE_ENTRIES, lay_out
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.termination.block_bound import best_balanced
from proxserve.solver.termination.certificates import CLEAR
from proxserve.solver.termination.violation import Floor, violation

FEASIBLE = 1e-9  # a point that misses no bound by more ends the search
NEARLY_DONE = 1e-2  # of the first gap: from here on the duals are worth balancing
DONE = 1e-12
USED = 1e-3  # of the certificate's margin: the gap under which the bounds that it hardly uses have faded from it
SHARPENING_STEPS = 6  # to get there, where the steps are cheap


def seek_certificate(
    model: Model, natural: Floats, blocked: Iterate, copies: DenseRows, step: Callable[[Iterate], bool]
) -> Point | None:
    """Duals scaled to a margin of 1. `step` advances an iterate, and returns whether the budget allowed that."""
    bare = model.feasibility()
    if _is_feasible(bare, natural, blocked.v):
        return None
    iterate = Iterate(bare, lay_out(bare, natural, None, elastic=True), copies)
    first_gap = iterate.gap
    best = None
    cheap = model.A.entries <= WHOLE_ENTRIES
    spare_steps = SHARPENING_STEPS
    while iterate.gap > DONE * first_gap and spare_steps and step(iterate):
        if best is None and _is_feasible(bare, natural, iterate.v):
            return None
        spare_steps -= best is not None
        points = iterate.ever_better_balanced() if iterate.gap < NEARLY_DONE * first_gap else [iterate.point()]
        bound = best_balanced(bare, natural, points)
        if bound.value > CLEAR * bound.size:
            dual, *block_duals = (dual / bound.value for dual in (bound.point.dual, *bound.point.block_duals))
            best = Point(bound.point.t, dual, tuple(block_duals))
            if not cheap or iterate.gap < USED * bound.value:
                break
    return best


def _is_feasible(bare: Model, natural: Floats, v: Floats) -> bool:
    n = bare.columns
    x = v[:n].clip(bare.g.lower, bare.g.upper)
    return violation(bare, x, bare.A.dot(x), FEASIBLE, Floor(0.0, natural[n:], 0.0)).worst <= FEASIBLE
