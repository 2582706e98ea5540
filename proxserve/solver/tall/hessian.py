"""A' diag(curvatures) A in scaled columns, updated by the rows whose curvature changes, and damped."""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats
from proxserve.solver.sampling import draw
from proxserve.solver.tall.kinks import Kinks

SAME = 0.2  # a curvature that changes by less than this share is left as it was
MOST_DAMPING = 1e4


class Hessian:
    def __init__(self, unit: Floats) -> None:
        self._unit, self._gram = unit, np.zeros((len(unit), len(unit)))
        self._rows: Kinks | None = None
        self._damping, self._level = tuning.DAMPING, 0.0

    @property
    def hopeless(self) -> bool:
        return self._damping > MOST_DAMPING

    def learn(self, length: float) -> None:
        """From the share of the last step that could be taken."""
        factor = tuning.DAMP_DOWN if length == 1 else min(max(tuning.DAMP_BELOW / length, 1), 30)
        self._damping *= factor

    def of(self, rows: Kinks, smoothing: float, rough: bool) -> Floats:
        """If `rough`, a sample will do for a wide band."""
        if rows is not self._rows:
            self._rows, self._curvatures = rows, np.zeros(len(rows.u))
        curvatures, n = rows.curvatures(smoothing), len(self._unit)
        if rough and np.count_nonzero(curvatures) > 1.3 * tuning.HESSIAN_ROWS * n:
            curvatures = _thinned(curvatures, rows.natural, tuning.HESSIAN_ROWS * n)
        change = curvatures - self._curvatures
        changed = np.flatnonzero(abs(change) > SAME * curvatures)
        if len(changed) >= np.count_nonzero(curvatures):
            self._gram[:], self._curvatures[:], change, changed = 0, 0, curvatures, np.flatnonzero(curvatures)
        self._curvatures[changed] = curvatures[changed]
        for sign in (1, -1):
            some = changed[sign * change[changed] > 0]
            for gram in rows.A.select(some).scaled_grams(np.sqrt(sign * change[some]), self._unit):
                self._gram += sign * gram
        hessian = np.tril(self._gram) + np.tril(self._gram, -1).T if rows.A.sparse else self._gram
        hessian = hessian / (2 * smoothing)
        self._level = max(hessian.trace() / n, self._level / 10)  # the band may have emptied
        self._damping = max(self._damping, 1e-6 if rows.A.dtype == np.float32 else 1e-12)  # to cover the rounding
        hessian.flat[:: n + 1] += self._damping * self._level
        return hessian


def _thinned(curvatures: Floats, natural: Floats, count: int) -> Floats:
    stake = np.sqrt(curvatures) * natural
    chance = np.minimum(stake * (count / stake.sum()), 1)
    drawn, thin = draw(chance), np.zeros(len(chance))
    thin[drawn] = curvatures[drawn] / chance[drawn]
    return thin
