"""The columns of a matrix that is on a GPU or on other hosts. They stay there, and sweeps use their Gram matrix."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.methods.coordinate_descent.columns import Columns


class DistantColumns(Columns):
    """Slots last until a working set has a column that is new, or the weights change."""

    def __init__(self, A: RowMatrix, pivot: int | None) -> None:
        n = A.shape[1]
        self._A = A
        self.sparse = False
        self.shifts = np.zeros(n)
        self.arrays = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0))
        self.pivot = np.zeros(0) if pivot is None else A.dot(1.0 * (np.arange(n) == pivot))
        self._columns = np.zeros(0, np.int64)
        self.count = 0
        self.weigh(np.zeros(0))

    @property
    def nbytes(self) -> int:
        return self._gram.nbytes

    def slots(self, columns: Ints) -> Ints:
        if not (self._known and np.isin(columns, self._columns).all()):
            self._columns = columns
            self.count = len(columns)
            self._known = 0
        return np.searchsorted(self._columns, columns)

    def combine(self, slots: Ints, amounts: Floats) -> Floats:
        x = np.zeros(self._A.shape[1])
        x[self._columns[slots]] = amounts
        return self._A.dot(x)

    def measure(self, slots: Ints) -> None:
        A = self._A
        count = self.count
        if self._known == count:
            return
        gram = np.zeros((count, count))
        for part in A.scaled_grams(np.sqrt(self.weights), np.ones(count), np.float64, self._columns):
            gram += A.space.get(part)
        self._gram = np.tril(gram) + np.tril(gram, -1).T
        self.squares[:count] = gram.diagonal()
        if self.pivot.size:
            self.overlaps[:count] = overlaps = A.transposed_dot(self.weighted_pivot)[self._columns]
            self._gram -= np.outer(overlaps, overlaps / self.pivot_square)
        self._known = count
