"""A GPU's memory as a `Space`. Every transfer between it and the host is made here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Matrix
from proxserve.solver.backends.cpu.space import HOST
from proxserve.solver.backends.cuda.library import Library
from proxserve.solver.backends.cuda.matrix import DeviceMatrix
from proxserve.solver.backends.interface import Array, Solve

LONG = 256  # a shorter vector is sent as it is, and a smaller system is solved where it is


class DeviceSpace:
    on_host = False

    def __init__(self, library: Library, launch: Callable[..., None]) -> None:
        self._library = library
        self.xp = library.cupy
        self.launch = launch

    def put(self, array: Any) -> Array:
        """Not by `asarray`, which keeps a pinned copy on the host, rounded up to a power of two."""
        if not isinstance(array, np.ndarray):
            return array
        copy = self.xp.empty(array.shape, array.dtype)
        if array.size:
            copy.set(np.ascontiguousarray(array))
        return copy

    def put_indices(self, indices: Any) -> Array:
        if len(indices) >= LONG and (np.diff(indices) == 1).all():
            return self.xp.arange(int(indices[0]), int(indices[-1]) + 1, dtype=np.int32)
        return self.put(indices.astype(np.int32, copy=False))

    def put_vector(self, v: Any) -> Array:
        """Of one that is constant, or mostly 0, little is sent."""
        if not isinstance(v, np.ndarray) or len(v) < LONG:
            return self.put(v)
        if v[0] == v[-1] and (v == v[0]).all():
            return self.xp.full(len(v), float(v[0]), np.float64)
        if 2 * len(at := np.flatnonzero(v)) > len(v):
            return self.put(v)
        whole = self.xp.zeros(len(v), np.float64)
        whole[self.put_indices(at)] = self.put(v[at])
        return whole

    def put_sparse(self, matrix: Matrix) -> Any:
        if matrix.nnz >= 2**31:
            raise MemoryError("CuPy's sparse matrices have 32-bit indices")
        data = self.put_vector(matrix.data) if matrix.dtype == np.float64 else self.put(matrix.data)
        arrays = (data, self.put_indices(matrix.indices), self.put_indices(matrix.indptr))
        return self._library.sparse.csr_matrix(arrays, shape=matrix.shape)

    def get(self, array: Array) -> Any:
        return array if isinstance(array, np.ndarray) else array.get()

    def beside(self, array: Any, other: Any) -> Any:
        return self.get(array) if isinstance(other, np.ndarray) else self.put(array)

    def written_out(self, matrix: Matrix, dtype: Any) -> Array:
        dense = self.xp.zeros(matrix.shape, dtype)
        if matrix.nnz:
            entries = matrix.tocoo()
            dense[self.put_indices(entries.row), self.put_indices(entries.col)] = self.put(entries.data.astype(dtype))
        return dense

    def products(self, matrix: Matrix) -> tuple[Solve, Solve]:
        here = DeviceMatrix.of(self, matrix)
        return here.dot, here.transposed_dot

    def add_gram(self, block: Array, gram: Array) -> None:
        gram += block.T @ block

    def factor(self, matrix: Array) -> Array | None:
        """Cholesky's lower one. CuPy reports a failure only when it is asked to."""
        try:
            with self._library.cupyx.errstate(linalg="raise"):
                factor = self.xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        return factor if np.isfinite(self.get(factor.diagonal().sum())) else None

    def cholesky(self, matrix: Array, diagonal: Floats, lifts: tuple[float, ...]) -> Solve | None:
        places = self.xp.arange(len(matrix), dtype=np.int32)
        for lift in lifts:
            matrix[places, places] = self.put((diagonal * (1 + lift)).astype(matrix.dtype))
            if (factor := self.factor(matrix)) is not None:
                break
        else:
            return None

        def solve(given: Any) -> Any:
            rhs = self.put(given)
            size = abs(rhs).max() + 1e-300  # single precision has a narrow range
            answer = self._library.lapack.potrs(factor, (rhs / size).astype(factor.dtype), lower=True)
            return self.beside(answer.astype(np.float64) * size, given)

        return solve

    def solve(self, matrix: Floats, rhs: Floats) -> Floats | None:
        if len(matrix) < LONG:
            return HOST.solve(matrix, rhs)
        inverse = self.cholesky(self.put(matrix), matrix.diagonal(), (0.0,))
        return inverse and inverse(rhs)
