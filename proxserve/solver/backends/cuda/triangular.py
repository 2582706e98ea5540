"""Solves with a sparse LDL on the GPU. Rows that do not depend on one another form a level, and a level is one launch.

CuPy's own triangular solve repeats its analysis, and allocates, on every call.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Ints, Matrix
from proxserve.solver.backends.cpu.jit import compiled
from proxserve.solver.backends.interface import Backend, SparseFactor, Vector
from proxserve.solver.backends.vector_kernels import divide, gather, substitute


@compiled()
def _levels(starts: Ints, columns: Ints, order: Ints) -> Ints:
    levels = np.zeros(len(order), np.int64)
    for row in order:
        for k in range(starts[row], starts[row + 1]):
            levels[row] = max(levels[row], levels[columns[k]] + 1)
    return levels


class _Triangle:
    def __init__(self, backend: Backend, strict: Matrix, order: Ints) -> None:
        """`order` lists the rows so that each comes after those that it needs."""
        starts = strict.indptr.astype(np.int64)
        columns = strict.indices.astype(np.int64)
        levels = _levels(starts, columns, order)
        rows = backend.upload(np.argsort(levels, kind="stable"))
        ends = np.cumsum(np.bincount(levels)).tolist()
        self._backend = backend
        self._arrays = [backend.upload(part) for part in (starts, columns, strict.data)]
        self._levels = [rows[first:last] for first, last in pairwise(ends)]

    def solve(self, v: Vector) -> None:
        for rows in self._levels:
            self._backend.launch(substitute, rows.size, rows, *self._arrays, v)


class LevelledLdl:
    def __init__(self, backend: Backend, factor: SparseFactor) -> None:
        self._backend = backend
        self._size = len(factor.pivots)
        upper = sp.csr_array((factor.Lx, factor.Li.astype(np.int64), factor.Lp), shape=(self._size, self._size))
        rising = np.arange(self._size)
        self._lower = _Triangle(backend, upper.T.tocsr(), rising)
        self._upper = _Triangle(backend, upper, rising[::-1].copy())
        self._pivots, self._order, self._back = map(
            backend.upload, (factor.pivots, factor.order, np.argsort(factor.order))
        )
        self._work = backend.zeros(self._size)
        self.nbytes = 32 * len(factor.Lx) + 64 * self._size

    def times(self, v: Vector, out: Vector) -> None:
        self._backend.launch(gather, self._size, v, self._order, self._work)
        self._lower.solve(self._work)
        self._backend.launch(divide, self._size, self._work, self._pivots, self._work)
        self._upper.solve(self._work)
        self._backend.launch(gather, self._size, self._work, self._back, out)
