"""Take Newton steps until the verdict is `solved`, a certificate appears, or they stop helping."""

import math
from typing import Protocol

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.certificates import find_certificate
from proxserve.solver.model import Model, Point
from proxserve.solver.newton.conic import ConicNewton
from proxserve.solver.newton.semidefinite import schur_flops
from proxserve.solver.newton.separable import SeparableNewton
from proxserve.solver.outcome import Outcome
from proxserve.solver.prepared import Prepared
from proxserve.solver.settings import Settings
from proxserve.solver.verdict import ExactJudge
from proxserve.solver.watch import OutOfTime, Watch

MOST_STEPS = 200
SPARE_STEPS, SPARE_SCORE = 3, 0.02  # once solved, cheap steps go on a little: they buy a margin of safety
CHEAP_SECONDS = 2.0
SETTLED = 2.0  # times the tolerance: the most that the last step may have moved the objective


class Newton(Protocol):
    def step(self) -> bool:
        """Whether a step could be taken."""

    def point(self) -> Point: ...

    def rays(self) -> list[Point]:
        """Candidates for a certificate."""


def newton_seconds(model: Model, prepared: Prepared) -> float:
    """A rough time for the whole finish."""
    if prepared.kind == "cg":
        return math.inf
    if prepared.pattern:
        factor = prepared.pattern.analysis.seconds
    else:
        speed = 5e10 if model.cones is None else 3e9  # cone form's factorization is sparse whatever A is
        factor = (prepared.gram_flops + min(prepared.shape) ** 3 / 3) / speed
    if model.cones is not None:
        factor += schur_flops(model) / 2e10
    return tuning.NEWTON_STEPS * (1e-3 + factor + 12 * prepared.pass_seconds + 4e-7 * len(prepared.unit))


def finish(
    model: Model, prepared: Prepared, settings: Settings, judge: ExactJudge, best: Outcome, watch: Watch
) -> Outcome:
    """Returns `best`, the outcome of splitting, if the steps find nothing better."""
    spare = SPARE_STEPS if newton_seconds(model, prepared) < CHEAP_SECONDS else 0
    before = best.verdict.objective
    try:
        newton: Newton = (
            SeparableNewton(model, prepared, judge.sizes, best.point, watch.pulse)
            if model.cones is None
            else ConicNewton(
                model, prepared.natural, watch.pulse, prepared.pattern.analysis.order if prepared.pattern else None
            )
        )
        for _ in range(MOST_STEPS):
            if not newton.step():
                break
            watch.newton_steps += 1
            verdict = judge.examine(point := newton.point())
            watch.latest = (verdict.objective, verdict.primal, verdict.dual, verdict.gap)
            # On an ill-posed problem the residuals can be tiny while the objective still creeps a long way.
            settled = abs(verdict.objective - before) <= SETTLED * settings.rel_tol * max(abs(before), settings.floor)
            before = verdict.objective
            if verdict.score < best.verdict.score and (settled or not verdict.solved):
                best = Outcome("solved" if verdict.solved else "max_iter", point, verdict, best.natural, rho=best.rho)
            if best.final:
                spare -= 1
                if spare < 0 or best.verdict.score <= SPARE_SCORE:
                    break
                continue
            for ray in newton.rays():
                if certificate := find_certificate(model, prepared.natural, ray):
                    return Outcome(certificate.status, best.point, best.verdict, best.natural, certificate.ray)
            watch.pulse()
    except np.linalg.LinAlgError:
        pass  # the steps have reached the limit of float64
    except OutOfTime:
        best.status = best.status if best.final else "time_limit"
    return best
