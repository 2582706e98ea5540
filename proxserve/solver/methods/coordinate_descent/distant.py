"""The columns of a matrix that is on a GPU or on other hosts. They stay there, and sweeps use their Gram matrix."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.methods.coordinate_descent.columns import Columns

COPY_SHARE = 0.2  # of the columns


class DistantColumns(Columns):
    """Slots last until a working set has a column that is new. On other hosts, a few columns get a copy there."""

    def __init__(self, A: RowMatrix, pivot: int | None) -> None:
        n = A.shape[1]
        self._A = A
        self.sparse = False
        self.shifts = np.zeros(n)
        self.arrays = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0))
        self.pivot = np.zeros(0) if pivot is None else A.dot(1.0 * (np.arange(n) == pivot))
        self._columns = np.zeros(0, np.int64)
        self._copy: RowMatrix | None = None
        self.count = 0
        self.weigh(np.zeros(0))

    @property
    def nbytes(self) -> int:
        return self._gram.nbytes

    def slots(self, columns: Ints) -> Ints:
        A = self._A
        if not ((self._known or self._copy) and np.isin(columns, self._columns).all()):
            self._copy = None
            if not A.local and 0 < len(columns) <= COPY_SHARE * A.shape[1]:
                self._copy = A.select_columns(columns)
            self._columns = columns
            self.count = len(columns)
            self._known = 0
        return np.searchsorted(self._columns, columns)

    def combine(self, slots: Ints, amounts: Floats) -> Floats:
        A = self._copy or self._A
        x = np.zeros(A.shape[1])
        x[slots if self._copy else self._columns[slots]] = amounts
        return A.dot(x)

    def measure(self, slots: Ints) -> None:
        A, columns = (self._copy, None) if self._copy else (self._A, self._columns)
        count = self.count
        if self._known == count:
            return
        gram = np.zeros((count, count))
        for part in A.scaled_grams(np.sqrt(self.weights), np.ones(count), np.float64, columns):
            gram += A.space.get(part)
        self._gram = np.tril(gram) + np.tril(gram, -1).T
        self.squares[:count] = gram.diagonal()
        if self.pivot.size:
            overlaps = A.transposed_dot(self.weighted_pivot)[slice(None) if columns is None else columns]
            self.overlaps[:count] = overlaps
            self._gram -= np.outer(overlaps, overlaps / self.pivot_square)
        self._known = count
