"""Choosing which of very many piecewise-linear rows to iterate on.

Near the optimum most such rows stay on one piece, and fold away like linear ones. The working set holds every row that
is near its kink, and a thinning sample of the others. A sampled row's kink is made steeper, to stand for the rows
around it. That changes nothing while those rows stay on their pieces, and charges about the right cost when they do
not, so the set need not be right at once: each full pass recentres it.
"""

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.folding import CURVED, Fold, Folder
from proxserve.solver.kernels.separable import KINK, LEFT, LOWER, RIGHT, UPPER, D
from proxserve.solver.model import Model
from proxserve.solver.sampling import draw


class WorkingSet:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._columns, table = folder, folder.whole.columns, folder.row_table
        self._piecewise = folder.piecewise
        self._always = folder.kinds == CURVED
        self._jump = (table[:, RIGHT] - table[:, LEFT]) * self._piecewise
        self._kink = np.where(self._jump > 0, table[:, KINK], np.inf)
        self._low, self._high = table[:, LOWER].copy(), table[:, UPPER].copy()
        self._bounded = bool(np.isfinite(self._low).any() or np.isfinite(self._high).any())
        norms = folder.whole.A.row_norms + 1e-300
        stake = self._jump * norms
        self._stake = np.where(stake > 0, stake / (stake.mean() or 1), 1) * self._piecewise
        self._reach = norms * np.sqrt(np.where(stake > 0, self._jump / (self._jump.mean() or 1), 1))
        self.size = int(max(tuning.WORKING_ROWS * self._columns, tuning.WORKING_SHARE * len(table)))

    @staticmethod
    def pays(folder: Folder) -> bool:
        A, count = folder.whole.A, np.count_nonzero(folder.piecewise)
        mostly = count > 4 * np.count_nonzero(folder.kinds == CURVED)
        return bool(mostly and count >= tuning.SCREEN_FROM * A.shape[1] and A.entries >= tuning.SCREEN_ENTRIES)

    def sample(self) -> Model:
        """With no point to measure from: a sample of the rows, each weighted by the inverse of its chance."""
        n, whole = self._columns, self._folder.whole
        chance = np.minimum(1, tuning.SAMPLE_ROWS * n * self._stake / self._stake.sum())
        chance[~self._piecewise] = 1
        rows = draw(chance)
        table = whole.table.take(np.concatenate([np.arange(n), rows + n]), axis=0)
        table[n:, [LEFT, RIGHT, D]] /= chance[rows, None]
        return Model(whole.A.select(rows), table, whole.constant)

    def distance(self, y: Floats) -> Floats:
        """About how far x must move before each row's cost bends, less for the rows that bend more."""
        room = abs(y - self._kink)
        if self._bounded:
            room = np.maximum(np.minimum(room, np.minimum(y - self._low, self._high - y)), 0)
        return np.where(self._always, 0, room / self._reach)

    def choose(self, distance: Floats, horizon: float) -> Ints:
        """All of the nearest rows, as many from each doubling of the distance, and few from beyond `horizon`."""
        core = min(self.size + int(np.count_nonzero(self._always)), len(distance) - 1)
        radius = np.partition(distance, core)[core] + 1e-300
        distance = distance + 1e-300
        return draw(np.minimum(1, radius / distance) * np.minimum(1, max(horizon, radius) / distance) ** 2)

    def horizon(self, before: Floats, after: Floats) -> float:
        """How far the next round may move, from how far the last one did."""
        return float(np.quantile((abs(after - before) / self._reach)[::16], 0.9))

    def suits(self, rows: Ints) -> bool:
        covers = np.count_nonzero(self._always[rows]) == np.count_nonzero(self._always)
        return bool(covers and len(rows) < len(self._always))

    def fold(self, rows: Ints, y: Floats, distance: Floats) -> Fold:
        """Each kept row stands for the folded rows at about its distance."""
        fold, n = self._folder.fold(rows, y), self._columns
        if fold.model is self._folder.whole:
            return fold
        band = np.clip(np.frexp(distance + 1e-300)[1], -200, 200) + 200
        total, kept = np.bincount(band, self._stake, 401), np.bincount(band[rows], self._stake[rows], 401)
        share = (total / (kept + 1e-300))[band[rows]]
        # A band that is nearly whole is left alone: steeper kinks there would only blur the duals.
        extra = np.where(share > 1.3, share - 1, 0) * self._jump[rows]
        right = y[rows] >= self._kink[rows]
        fold.model.table[n:, LEFT] -= extra * right
        fold.model.table[n:, RIGHT] += extra * ~right
        return fold

    def on_piece(self, y: Floats, assumed: Floats) -> Floats:
        """y moved to the nearest point of the piece that holds `assumed`."""
        held = np.where(assumed >= self._kink, np.maximum(y, self._kink), np.minimum(y, self._kink))
        return np.clip(held, self._low, self._high) if self._bounded else held
