"""A' diag(curvatures) A in scaled columns, updated by the rows whose curvature changes, and damped."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.methods.smoothing_newton.kinks import SCALE, Kinks
from proxserve.solver.presolve.sampling import draw

SAME = 0.2  # a curvature that changes by less than this share is left as it was
HESSIAN_ROWS = 12  # for each column: a sample of a wider band
DAMPING = 2e-3  # of the Hessian's mean diagonal, at first
DAMP_DOWN = 0.3  # its factor after a whole step
DAMP_BELOW = 0.7  # the length of step under which it rises
MOST_DAMPING = 1e4  # beyond which the steps are too short to be worth taking


class Hessian:
    def __init__(self, A: RowMatrix, unit: Floats) -> None:
        self._A = A
        self._unit = unit
        self._gram = np.zeros((len(unit), len(unit)))
        self._rows = np.empty(0, np.int64)
        self._curvatures = np.empty(0)  # what is in the Gram matrix
        self._damping = DAMPING
        self._level = 0.0

    @property
    def hopeless(self) -> bool:
        return self._damping > MOST_DAMPING

    def learn(self, length: float) -> None:
        """From the share of the last step that could be taken."""
        factor = DAMP_DOWN if length == 1 else min(max(DAMP_BELOW / length, 1), 30)
        self._damping *= factor

    def of(self, rows: Kinks, smoothing: float, rough: bool) -> Floats:
        """If `rough`, a sample will do for a wide band."""
        curvatures = rows.curvatures(smoothing)
        n = len(self._unit)
        band = np.flatnonzero(curvatures != 0)
        places = band if isinstance(rows.places, slice) else rows.places[band]
        curvatures = curvatures[band]
        if rough and len(band) > 1.3 * HESSIAN_ROWS * n:
            stake = np.sqrt(curvatures) / rows.costs[SCALE, band]
            drawn = draw(chance := np.minimum(stake * (HESSIAN_ROWS * n / stake.sum()), 1))
            places = places[drawn]
            curvatures = curvatures[drawn] / chance[drawn]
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
        old[where[: len(self._rows)]] = self._curvatures
        new[where[len(self._rows) :]] = curvatures
        same = abs(new - old) <= SAME * new
        if np.count_nonzero(~same) >= len(places):
            self._gram[:] = 0
            old[:] = 0
        else:
            new[same] = old[same]
        for sign in (1, -1):
            some = np.flatnonzero((change := sign * (new - old)) > 0)
            for gram in self._A.select(rows[some]).scaled_grams(np.sqrt(change[some]), self._unit):
                self._gram += sign * self._A.space.get(gram)
        self._rows = rows[new > 0]
        self._curvatures = new[new > 0]
