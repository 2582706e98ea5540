"""A matrix in a GPU's memory, or some rows of one."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cuda import matrix_kernels as kernels
from proxserve.solver.backends.cuda.matrix_kernels import ABSOLUTE, CHUNK, PLAIN, SQUARED
from proxserve.solver.backends.grams import BLOCK_ENTRIES, add_gram_by_blocks
from proxserve.solver.backends.interface import Array, Kernel, Vector

LANE_ENTRIES = 16  # of a row, for each of its lanes
MOST_LANES = 32
REMEMBERED = 4  # products of each kind


class DeviceMatrix:
    """A `RowMatrix`. `stored` is a dense array or a CSR matrix of CuPy's, and `at` the rows of it that this has.

    `twin` is the same matrix on the host, if it came from there. Copies for the host are then made from that.
    """

    local = True

    def __init__(self, space: Any, stored: Any, twin: HostMatrix | None = None, at: Ints | None = None) -> None:
        self.space = space
        self._xp = space.xp
        self._stored = stored
        self._twin = twin
        self._at = at
        self.sparse = hasattr(stored, "indptr")
        self.dtype = stored.dtype
        self.shape = (stored.shape[0] if at is None else len(at), stored.shape[1])
        self.entries = twin.entries if twin else stored.data.size if self.sparse else self.shape[0] * self.shape[1]
        self.rows: Ints = twin.rows if twin else np.arange(self.shape[0]) if at is None else at
        self.complete = twin.complete if twin else at is None
        self.label = twin.label if twin else b""
        self._layout = (stored.indptr, stored.indices, stored.data) if self.sparse else (stored.shape[1], stored)
        self._partial: dict[int, Vector] = {}
        self._products: dict[tuple[int, bytes], Floats] = {}

    @staticmethod
    def of(space: Any, matrix: Any, label: bytes = b"") -> "DeviceMatrix":
        if sp.issparse(matrix):
            matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
            return DeviceMatrix(space, space.put_sparse(matrix), HostMatrix(matrix, label=label))
        twin = HostMatrix(matrix, label=label) if isinstance(matrix, np.ndarray) else None
        return DeviceMatrix(space, space.put(matrix), twin)

    def like(self, matrix: Any, label: bytes = b"") -> "DeviceMatrix":
        return DeviceMatrix.of(self.space, matrix, label)

    @property
    def nbytes(self) -> int:
        """With its transpose, if it is sparse."""
        return 2 * self.entries * (4 + self.dtype.itemsize) if self.sparse else self.entries * self.dtype.itemsize

    def select(self, rows: Ints) -> "DeviceMatrix":
        if len(rows) == self.shape[0]:
            return self
        twin = self._twin and self._twin.select(rows)
        return DeviceMatrix(self.space, self._stored, twin, rows if self._at is None else self._at[rows])

    @cached_property
    def _rows(self) -> Vector:
        return self._xp.arange(self.shape[0], dtype=np.int32) if self._at is None else self.space.put_indices(self._at)

    def _picked(self) -> Any:
        return self._stored if self._at is None else self._stored[self._rows]

    def narrowed(self) -> "DeviceMatrix":
        if self.dtype == np.float32 or not self.entries:
            return self
        return DeviceMatrix(self.space, self._picked().astype(np.float32), self._twin)

    @cached_property
    def _transpose(self) -> "DeviceMatrix":
        """Of a sparse matrix: adding into scattered columns would not keep a fixed order."""
        return DeviceMatrix(self.space, self._picked().T.tocsr())

    def _launch(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        self.space.launch(kernel, count, *self._layout, *arguments, precision=self.dtype.name, wide=True)

    def _room(self, size: int) -> Vector:
        if size not in self._partial:
            self._partial[size] = self._xp.empty(size, np.float64)
        return self._partial[size]

    def _sum_rows(self, kind: int, v: Vector, out: Vector) -> None:
        m = self.shape[0]
        lanes = min(1 << max(self.entries // (LANE_ENTRIES * m), 1).bit_length() - 1, MOST_LANES)
        partial = self._room(m * lanes) if lanes > 1 else out
        kernel = kernels.sparse_row_sums if self.sparse else kernels.dense_row_sums
        self._launch(kernel, m * lanes, self._rows, lanes, kind, v, partial)
        if lanes > 1:
            self.space.launch(kernels.add_up, m, partial, lanes, lanes, 1, out, wide=True)

    def _sum_columns(self, kind: int, u: Vector, out: Vector) -> None:
        if self.sparse:
            return self._transpose._sum_rows(kind, u, out)
        m, n = self.shape
        chunks = -(-m // CHUNK)
        self._launch(kernels.dense_column_sums, chunks * n, self._rows, m, kind, u, partial := self._room(chunks * n))
        self.space.launch(kernels.add_up, n, partial, 1, chunks, n, out, wide=True)

    def _pass(self, transposed: bool, kind: int, v: Any, out: Any = None) -> Any:
        size = self.shape[transposed]
        on_host = isinstance(v, np.ndarray)
        result = self._xp.empty(size, np.float64) if on_host or out is None else out
        if self.entries:
            (self._sum_columns if transposed else self._sum_rows)(kind, self.space.put_vector(v), result)
        else:
            result[:] = 0.0
        if on_host and out is not None:
            out[:] = self.space.get(result)
            return out
        return self.space.beside(result, v)

    def times(self, v: Vector, out: Vector) -> None:
        self._pass(False, PLAIN, v, out)

    def transposed_times(self, v: Vector, out: Vector) -> None:
        self._pass(True, PLAIN, v, out)

    def both(self, v: Vector, out: Vector, u: Vector, transposed_out: Vector) -> None:
        self.times(v, out)
        self.transposed_times(u, transposed_out)

    def _remembered(self, kind: int, v: Vector) -> Vector:
        """A start, a proof and a report often ask for the same product, which is then not downloaded again."""
        if not isinstance(v, np.ndarray):
            return self._pass(False, kind, v)
        key = (kind, v.tobytes())
        self._products[key] = product = self._products.pop(key) if key in self._products else self._pass(False, kind, v)
        if len(earlier := [other for other in self._products if other[0] == kind]) > REMEMBERED:
            del self._products[earlier[0]]
        return product.copy()

    def dot(self, v: Vector) -> Vector:
        return self._remembered(PLAIN, v)

    def transposed_dot(self, v: Vector) -> Vector:
        return self._pass(True, PLAIN, v)

    transposed_dot_of_few = transposed_dot  # only the nonzeros are sent, and a whole pass is cheap

    def normal_dot(self, v: Vector, weights: Vector, offsets: Vector) -> tuple[Vector, Vector]:
        image = self.dot(v)
        return image, self.transposed_dot(weights * image + offsets)

    def absolute_dot(self, v: Vector) -> Vector:
        return self._remembered(ABSOLUTE, abs(v))

    def column_squares(self, weights: Floats | None = None) -> Floats:
        return self._pass(True, SQUARED, np.ones(self.shape[0]) if weights is None else weights)

    def sinkhorn_sweep(self, e: Floats, top: float = 0.0, floor: float = 0.0) -> tuple[Floats, Floats]:
        sums = self._pass(False, SQUARED, self.space.put_vector(e))
        if not top:
            return self.space.get(sums), np.zeros(len(e))
        d = self._xp.where(sums > 1e-290, top / (sums + floor), 0.0)
        return self.space.get(sums), self.space.get(self._pass(True, SQUARED, d))

    @cached_property
    def row_norms(self) -> Floats:
        return np.sqrt(self.sinkhorn_sweep(np.ones(self.shape[1]))[0])

    @property
    def empty_rows(self) -> Mask:
        return self._host.empty_rows

    @property
    def empty_columns(self) -> Mask:
        return self.column_squares() == 0

    def add_combinations(self, sums: Matrix, columns: Ints, scale: Floats, out: Array) -> None:
        space = self.space
        count = len(columns)
        kernel = kernels.sparse_combinations if self.sparse else kernels.dense_combinations
        wanted = (count, space.put_indices(columns), space.put_vector(scale))
        height = max(BLOCK_ENTRIES // max(count, 1), 1)
        for top in range(0, sums.shape[0], height):
            some = sums[top : top + height]
            if some.nnz and count and self.entries:
                rows = self._rows[space.put_indices(some.indices)]
                lines = (space.put_indices(some.indptr), rows, space.put_vector(some.data.astype(np.float64)))
                block = self._xp.empty((some.shape[0], count), np.float64)
                self._launch(kernel, block.size, *lines, *wanted, block)
                target = out[top : top + height, :count]
                target += space.beside(block, out)

    def add_gram(self, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Array) -> None:
        add_gram_by_blocks(self, own, sums, columns, scale, gram)

    def scaled_grams(self, d: Floats, e: Floats, dtype: Any = None, columns: Ints | None = None) -> Iterator[Array]:
        if len(d):
            gram = self._xp.zeros((len(e), len(e)), dtype or self.dtype)
            columns = np.arange(len(e)) if columns is None else columns
            self.add_gram(sp.csr_array((len(d), len(e))), sp.diags_array(d, format="csr"), columns, e, gram)
            yield gram

    @cached_property
    def _host(self) -> HostMatrix:
        return self._twin or HostMatrix(self.space.get(self._picked()))

    def gram_flops(self) -> float:
        return self._host.gram_flops() if self.sparse else float(self.shape[0]) * self.shape[1] ** 2

    def select_columns(self, columns: Ints) -> HostMatrix:
        return self._host.select_columns(columns)

    def copy_columns(self, columns: Ints, out: Floats) -> None:
        self._host.copy_columns(columns, out)

    def by_columns(self) -> Matrix:
        return self._host.by_columns()

    def diagonal(self) -> Floats:
        return self._host.diagonal()

    def scaled(self, d: Floats, e: Floats, dtype: Any, transposed: bool = False, dense: bool = False) -> Matrix:
        return self._host.scaled(d, e, dtype, transposed, dense)

    def to_dense(self) -> Floats:
        return self._host.to_dense()

    def to_sparse(self) -> Matrix:
        return self._host.to_sparse()
