"""Choosing which of very many piecewise-linear rows to iterate on.

At the optimum most such rows sit far from their kink, and fold away like linear ones. A solve on a weighted sample of
the rows says roughly where each will end. The nearest to their kinks form the working set; after each solve on it, a
full pass finds the rows that have crossed, and they join it. A folded row's tangent never overstates its cost, so an
answer with no crossed rows is an answer to the whole problem.
"""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.folding import CONSTANT_SLOPE, CURVED, PIECEWISE, Folder
from proxserve.solver.kernels.separable import KINK, LEFT, LOWER, RIGHT, UPPER, D
from proxserve.solver.model import Model


class WorkingSet:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._columns = folder, folder.whole.columns
        self.candidates = np.flatnonzero(folder.kinds == PIECEWISE)
        self._always = np.flatnonzero(folder.kinds == CURVED)
        rows = folder.row_table[self.candidates]
        self._jump, self._low, self._high = rows[:, RIGHT] - rows[:, LEFT], rows[:, LOWER], rows[:, UPPER]
        self._kink = np.where(self._jump > 0, rows[:, KINK], np.inf)
        self._norms = folder.whole.A.row_norms[self.candidates] + 1e-300
        self.size = int(max(tuning.WORKING_ROWS * self._columns, tuning.WORKING_SHARE * len(self.candidates)))

    @staticmethod
    def pays(folder: Folder) -> bool:
        A, count = folder.whole.A, np.count_nonzero(folder.kinds == PIECEWISE)
        mostly = count > 4 * np.count_nonzero(folder.kinds == CURVED)
        many = count >= tuning.SCREEN_FROM * A.shape[1] and count * A.entries >= tuning.SCREEN_ENTRIES * A.shape[0]
        return bool(mostly and many)

    def sample(self) -> Model:
        """A model on a seeded sample of the rows, each weighted by the inverse of its chance."""
        stake = self._jump * self._norms
        stake = np.where(stake > 0, stake, stake.mean() or 1.0)
        chance = np.minimum(1, tuning.SAMPLE_ROWS * self._columns * stake / stake.sum())
        marks = np.floor(np.cumsum(chance) + np.random.default_rng(0).random())
        drawn = np.flatnonzero(np.diff(marks, prepend=0))
        rows = np.union1d(self.candidates[drawn], self._always)
        _, shift, constant = self._folder.tangents(self._folder.kinds != CONSTANT_SLOPE)
        n, whole = self._columns, self._folder.whole
        table = whole.table.take(np.concatenate([np.arange(n), rows + n]), axis=0)
        table[:n, D] += shift
        at = n + np.searchsorted(rows, self.candidates[drawn])
        for column in (LEFT, RIGHT, D):
            table[at, column] /= chance[drawn]
        return Model(whole.A.select(rows), table, whole.constant + constant)

    def _distance(self, y: Floats) -> Floats:
        """How far x must move to bring each candidate to its kink or bound; negative beyond a bound."""
        at = y[self.candidates]
        return np.minimum(abs(at - self._kink), np.minimum(at - self._low, self._high - at)) / self._norms

    def nearest(self, y: Floats, count: int) -> Ints:
        if count >= len(self.candidates):
            return np.union1d(self.candidates, self._always)
        return np.union1d(self.candidates[np.argpartition(self._distance(y), count)[:count]], self._always)

    def on_piece(self, y: Floats, assumed: Floats) -> Floats:
        """y with every candidate moved to the nearest point of the piece that holds `assumed`."""
        at, right = y[self.candidates], assumed[self.candidates] >= self._kink
        at = np.where(right, np.maximum(at, self._kink), np.minimum(at, self._kink))
        moved = y.copy()
        moved[self.candidates] = np.clip(at, self._low, self._high)
        return moved
