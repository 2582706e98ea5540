"""A' diag(curvatures) A in scaled columns, updated by the rows whose curvature changes, and damped."""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.sampling import draw
from proxserve.solver.tall.kinks import SCALE, Kinks

SAME = 0.2  # a curvature that changes by less than this share is left as it was
MOST_DAMPING = 1e4


class Hessian:
    def __init__(self, A: HostMatrix, unit: Floats) -> None:
        self._A, self._unit, self._gram = A, unit, np.zeros((len(unit), len(unit)))
        self._rows, self._curvatures = np.empty(0, np.int64), np.empty(0)  # what is in the Gram matrix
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
        curvatures, n = rows.curvatures(smoothing), len(self._unit)
        band = np.flatnonzero(curvatures != 0)
        places, curvatures = band if isinstance(rows.places, slice) else rows.places[band], curvatures[band]
        if rough and len(band) > 1.3 * tuning.HESSIAN_ROWS * n:
            stake = np.sqrt(curvatures) / rows.costs[SCALE, band]
            drawn = draw(chance := np.minimum(stake * (tuning.HESSIAN_ROWS * n / stake.sum()), 1))
            places, curvatures = places[drawn], curvatures[drawn] / chance[drawn]
        self._update(places, curvatures)
        hessian = np.tril(self._gram) + np.tril(self._gram, -1).T if rows.A.sparse else self._gram
        hessian = hessian / (2 * smoothing)
        self._level = max(hessian.trace() / n, self._level / 10)  # the band may have emptied
        self._damping = max(self._damping, 1e-6 if rows.A.dtype == np.float32 else 1e-12)  # to cover the rounding
        hessian.flat[:: n + 1] += self._damping * self._level
        return hessian

    def _update(self, places: Ints, curvatures: Floats) -> None:
        rows, where = np.unique(np.concatenate([self._rows, places]), return_inverse=True)
        old, new = np.zeros((2, len(rows)))
        old[where[: len(self._rows)]], new[where[len(self._rows) :]] = self._curvatures, curvatures
        same = abs(new - old) <= SAME * new
        if np.count_nonzero(~same) >= len(places):
            self._gram[:], old[:] = 0, 0
        else:
            new[same] = old[same]
        for sign in (1, -1):
            some = np.flatnonzero((change := sign * (new - old)) > 0)
            for gram in self._A.select(rows[some]).scaled_grams(np.sqrt(change[some]), self._unit):
                self._gram += sign * gram
        self._rows, self._curvatures = rows[new > 0], new[new > 0]
