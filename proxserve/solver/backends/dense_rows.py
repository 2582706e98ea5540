"""Dense copies of the rows that a working set has used, where those are well filled, or on other hosts."""

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Ints
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.interface import RowMatrix

DENSE_FROM = 0.3  # share of nonzeros from which a dense pass is the quicker
ROOM = 1.0  # entries of the copies, for each of the matrix's own
DISTANT_ROOM = 1 / 8  # the same, of a matrix on other hosts,
DISTANT_ENTRIES = 100_000_000  # and at most so many


class DenseRows:
    """A row keeps its place until there is no room, when all are dropped."""

    def __init__(self, A: RowMatrix) -> None:
        self._A = A
        self._places = np.full(A.shape[0], -1)
        self._copies = np.zeros((0, A.shape[1]), A.dtype)
        self._count = 0

    @property
    def nbytes(self) -> int:
        return self._copies.nbytes + self._places.nbytes

    def select(self, rows: Ints) -> RowMatrix:
        """As the matrix's own `select`, but in its main precision."""
        A = self._A
        n = A.shape[1]
        view = A.select(rows)
        entries = ROOM * A.entries if A.local else min(DISTANT_ROOM * A.entries, DISTANT_ENTRIES)
        room = int(entries / n)
        if (A.local and not A.sparse) or not A.space.on_host:  # a GPU's passes are quick as they are
            return view
        if not 0 < len(rows) <= room or view.entries < DENSE_FROM * len(rows) * n:
            return view if A.local or not 0 < view.entries <= entries / 2 else HostMatrix(view.to_sparse())
        new = rows[self._places[rows] < 0]
        if self._count + len(new) > len(self._copies):
            self._copies = np.zeros((room, n), A.dtype)
            self._places[:] = -1
            self._count = 0
            new = rows
        first = self._count
        self._count += len(new)
        self._places[new] = np.arange(first, self._count)
        each = sp.eye_array(len(new), format="csr")
        A.select(new).add_combinations(each, np.arange(n), np.ones(n), self._copies[first : self._count])
        return HostMatrix(self._copies, self._places[rows])
