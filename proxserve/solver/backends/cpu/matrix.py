"""A matrix in the host's memory, or some rows of one, and the passes that the solver makes over it."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix, Reals
from proxserve.solver.backends.cpu import combinations, magnitudes, normal_product, products, transposing
from proxserve.solver.backends.cpu.space import HOST
from proxserve.solver.backends.cpu.threads import in_parallel, lanes_for, numba_threads_usable
from proxserve.solver.backends.grams import add_gram_by_blocks
from proxserve.solver.backends.interface import Space

_NONE = np.empty(0)
_COPY_ENTRIES = 10_000_000
_SPARSE_GRAM_SLOWDOWN = 25  # a scattered multiply-add against one inside BLAS


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Reals:
    """Starting on a cache line, which vector stores need to run at full speed."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def as_columns(matrix: Matrix) -> Matrix:
    columns = sp.csc_array(matrix, dtype=np.float64)
    columns.indices = columns.indices.astype(np.int32, copy=False)
    columns.indptr = columns.indptr.astype(np.int32, copy=False)
    return columns


def gram_flops(shape: tuple[int, int], row_lengths: Ints | None) -> float:
    """The cost of a Gram product, in flops of BLAS. A dense matrix has no `row_lengths`."""
    blas = float(shape[0]) * shape[1] ** 2
    if row_lengths is None:
        return blas
    return min(blas, _SPARSE_GRAM_SLOWDOWN * float(np.square(row_lengths, dtype=np.float64).sum()))


class HostMatrix:
    local = True
    space: Space = HOST

    def __init__(self, whole: Matrix, rows: Ints | None = None, arrays: Any = None, label: bytes = b"") -> None:
        self.label = label
        self.whole = whole
        self.sparse = sp.issparse(whole)
        self.dtype = whole.dtype
        self.complete = rows is None
        self.rows = np.arange(whole.shape[0]) if rows is None else rows
        self.shape = (len(self.rows), int(whole.shape[1]))
        if self.sparse:
            # Unsigned columns spare the kernels a check for negative indices.
            self.arrays = arrays or (
                whole.indptr.astype(np.int64),
                whole.indices.astype(np.int32, copy=False).view(np.uint32),
                whole.data,
            )
            self.row_lengths = self.arrays[0][self.rows + 1] - self.arrays[0][self.rows]
            work = np.cumsum(self.row_lengths + 8)
            self.entries = int(self.row_lengths.sum())
            lanes = lanes_for(4 * self.entries)
            inner = np.searchsorted(work, np.arange(1, lanes) * (work[-1] if work.size else 0) // lanes)
        else:
            self.arrays = whole
            self.entries = self.shape[0] * self.shape[1]
            lanes = lanes_for(self.entries)
            inner = np.arange(1, lanes) * self.shape[0] // lanes
        self.edges = np.array([0, *inner, self.shape[0]], np.int64)
        self._partial = aligned_zeros((lanes, (self.shape[1] + 15) // 8 * 8))  # lanes share no cache line

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays) if self.sparse else int(self.whole.nbytes)

    def select(self, rows: Ints) -> "HostMatrix":
        return self if len(rows) == self.shape[0] else HostMatrix(self.whole, self.rows[rows], self.arrays, self.label)

    def select_columns(self, columns: Ints) -> "HostMatrix":
        if len(columns) == self.shape[1]:
            return self
        picked = self._picked()
        return HostMatrix(picked[:, columns] if self.sparse else picked.take(columns, axis=1))

    def _picked(self) -> Matrix:
        """Its rows, which are copied only if they must be."""
        if self.complete:
            return self.whole
        run = not self.sparse and self.rows.size and (np.diff(self.rows) == 1).all()
        return self.whole[self.rows[0] : self.rows[-1] + 1] if run else self.whole[self.rows]

    def like(self, matrix: Matrix, label: bytes = b"") -> "HostMatrix":
        return HostMatrix(matrix, label=label)

    def narrowed(self) -> "HostMatrix":
        return self

    def copy_columns(self, columns: Ints, out: Floats) -> None:
        if self.sparse:
            out[:] = self.select_columns(columns).to_dense().T
            return
        lanes = lanes_for(out.size // 2)
        self._each_lane(
            lambda _, first, last: transposing.columns_lane(self.whole, self.rows, first, last, columns, out),
            np.arange(lanes + 1) * self.shape[0] // lanes,
        )

    def by_columns(self) -> Matrix:
        return as_columns(self._picked())

    def diagonal(self) -> Floats:
        picked = self._picked()
        return picked.diagonal().astype(np.float64)

    def both(self, v: Floats, out: Floats, u: Floats, transposed_out: Floats) -> None:
        if len(self.edges) == 2:
            products.products_lane(self.arrays, self.rows, 0, self.shape[0], v, out, u, transposed_out)
            return
        if numba_threads_usable():
            products.products(self.arrays, self.rows, self.edges, v, out, u, self._partial)
        else:
            self._each_lane(
                lambda lane, first, last: products.products_lane(
                    self.arrays, self.rows, first, last, v, out, u, self._partial[lane]
                )
            )
        if len(u):
            self._partial[:, : self.shape[1]].sum(axis=0, out=transposed_out)

    def times(self, v: Floats, out: Floats) -> None:
        self.both(v, out, _NONE, _NONE)

    def transposed_times(self, v: Floats, out: Floats) -> None:
        self.both(_NONE, _NONE, v, out)

    def dot(self, v: Floats) -> Floats:
        out = np.empty(self.shape[0])
        self.times(v, out)
        return out

    def transposed_dot(self, v: Floats) -> Floats:
        out = np.zeros(self.shape[1])
        self.transposed_times(v, out)
        return out

    def transposed_dot_of_few(self, v: Floats) -> Floats:
        """For a v that may be mostly 0. Its other rows are shared evenly among the threads."""
        rows = np.flatnonzero(v != 0)
        return self.select(rows).transposed_dot(v[rows])

    def normal_dot(self, v: Floats, weights: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        if self.sparse or len(self.edges) == 2 or not numba_threads_usable():
            image = self.dot(v)
            return image, self.transposed_dot(weights * image + offsets)
        image = np.empty(self.shape[0])
        normal_product.dense(self.whole, self.rows, self.edges, v, image, weights, offsets.copy(), self._partial)
        return image, self._partial[:, : self.shape[1]].sum(axis=0)

    def absolute_dot(self, v: Floats) -> Floats:
        out = np.empty(self.shape[0])
        add = magnitudes.sparse_lane if self.sparse else magnitudes.dense_lane
        self._each_lane(lambda _, first, last: add(self.arrays, self.rows, first, last, v, out))
        return out

    def add_combinations(self, sums: Matrix, columns: Ints, scale: Floats, out: Reals) -> None:
        arrays = (sums.indptr.astype(np.int64), self.rows[sums.indices], sums.data)
        where = columns
        if self.sparse:
            where = np.full(self.shape[1], len(columns))
            where[columns] = np.arange(len(columns))
        add = combinations.sparse_lane if self.sparse else combinations.dense_lane
        lanes = lanes_for(sums.nnz * len(columns))
        self._each_lane(
            lambda _, first, last: add(self.arrays, arrays, first, last, where, np.empty(len(columns) + 1), scale, out),
            np.arange(lanes + 1) * sums.shape[0] // lanes,
        )

    def add_gram(self, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Reals) -> None:
        add_gram_by_blocks(self, own, sums, columns, scale, gram)

    def _each_lane(self, work: Callable[[int, int, int], Any], edges: Ints | None = None) -> list[Any]:
        at = (self.edges if edges is None else edges).tolist()
        return in_parallel(lambda lane: work(lane, at[lane], at[lane + 1]), range(len(at) - 1))

    def sinkhorn_sweep(self, e: Floats, top: float = 0.0, floor: float = 0.0) -> tuple[Floats, Floats]:
        """|M|^2 e, and |M'|^2 d for d = top / (|M|^2 e + floor)."""
        sums = np.empty(self.shape[0])
        totals = aligned_zeros(self._partial.shape)
        sweep = products.sparse_sinkhorn_lane if self.sparse else products.dense_sinkhorn_lane
        self._each_lane(
            lambda lane, first, last: sweep(
                self.arrays, self.rows, first, last, e, sums, float(top), float(floor), totals[lane]
            )
        )
        return sums, totals.sum(axis=0)[: self.shape[1]]

    def column_squares(self, weights: Floats | None = None) -> Floats:
        """|M'|^2 weights."""
        u = np.ones(self.shape[0]) if weights is None else weights
        totals = aligned_zeros(self._partial.shape)
        add = products.sparse_squares_lane if self.sparse else products.dense_squares_lane
        self._each_lane(lambda lane, first, last: add(self.arrays, self.rows, first, last, u, totals[lane]))
        return totals.sum(axis=0)[: self.shape[1]]

    @cached_property
    def row_norms(self) -> Floats:
        return np.sqrt(self.sinkhorn_sweep(np.ones(self.shape[1]))[0])

    @cached_property
    def empty_rows(self) -> Mask:
        if self.sparse:
            return self.row_lengths == 0
        empty = self.whole[self.rows, 0] == 0  # only a row that begins with 0 needs reading
        suspects = np.flatnonzero(empty)
        if suspects.size:
            empty[suspects] = self.select(suspects).row_norms == 0
        return empty

    @property
    def empty_columns(self) -> Mask:
        if not self.sparse and (self.whole[self.rows[:4]] != 0).any(axis=0).all():
            return np.zeros(self.shape[1], bool)
        return self.column_squares() == 0

    def to_sparse(self) -> Matrix:
        return sp.csr_array(self._picked(), dtype=np.float64)

    def to_dense(self) -> Floats:
        picked = self._picked()
        return picked.toarray().astype(np.float64) if self.sparse else picked.astype(np.float64)

    def scaled(self, d: Floats, e: Floats, dtype: Any, transposed: bool = False, dense: bool = False) -> Matrix:
        """A copy of D M E or of its transpose, dense if M is or if asked."""
        if self.sparse:
            picked = self._picked()
            entries = (picked.data * np.repeat(d, self.row_lengths) * e[picked.indices]).astype(dtype)
            copy = sp.csr_array((entries, picked.indices, picked.indptr), shape=self.shape)
            copy = copy.T if transposed else copy
            return copy.toarray(order="C") if dense else copy.tocsr()
        out = aligned_zeros(self.shape[::-1] if transposed else self.shape, dtype)

        def fill(_: int, first: int, last: int) -> None:
            if transposed:
                # The padding spreads a column over the cache.
                tile = np.empty((products.TILE_ROWS, products.TILE_COLUMNS + 16), dtype)
                products.scale_transposed_lane(self.whole, self.rows, first, last, d, e, tile, out)
            else:
                products.scale_lane(self.whole, self.rows, first, last, d, 0, e, out[first:last])

        self._each_lane(fill, np.arange(len(self.edges)) * len(out) // (len(self.edges) - 1))
        return out

    def gram_flops(self) -> float:
        return gram_flops(self.shape, self.row_lengths if self.sparse else None)

    def gram(self, weights: Floats | None = None, checkpoint: Callable[[], None] = lambda: None) -> Reals:
        """M' diag(weights) M of a whole matrix; only the lower triangle is sure. In float64 if weighted."""
        count, side = self.shape
        dtype = self.dtype if weights is None else np.float64
        if self.gram_flops() < float(count) * side**2:
            every = np.ones(count) if weights is None else weights
            shares = self._each_lane(lambda _, first, last: self._sparse_gram(first, last, every))
            return np.sum(shares, axis=0).astype(dtype)
        roots = None if weights is None else np.sqrt(weights)
        height = max(1024, min(2**22 // side, 8192)) if self.sparse or roots is not None else 16384

        def share(lane: int, first: int, last: int) -> Reals:
            total = None
            for top in range(first, last, height):
                block = self._block(top, min(top + height, last), roots)
                product = block.T @ block
                total = product if total is None else np.add(total, product, out=total)
                if lane == 0:
                    checkpoint()
            return np.zeros((side, side), dtype) if total is None else total

        first, *others = self._each_lane(share)
        for other in others:
            first += other
        return first

    def scaled_grams(self, d: Floats, e: Floats, dtype: Any = None, columns: Ints | None = None) -> Iterator[Reals]:
        """Parts that add up to the `gram` of D M E, each from a copy of some rows in `dtype` or M's own."""
        height = max(_COPY_ENTRIES // self.shape[1], 1)
        for top in range(0, self.shape[0], height):
            some = np.arange(top, min(top + height, self.shape[0]))
            part = self.select(some) if columns is None else self.select(some).select_columns(columns)
            yield HostMatrix(part.scaled(d[some], e, dtype or self.dtype)).gram()

    def _sparse_gram(self, first: int, last: int, weights: Floats) -> Floats:
        gram = np.zeros((self.shape[1], self.shape[1]))
        products.sparse_gram_lane(self.arrays, first, last, weights, gram)
        return gram

    def _block(self, first: int, last: int, roots: Floats | None) -> Reals:
        if self.sparse:
            block = self.whole[first:last].toarray()
            return block if roots is None else block * roots[first:last, None]
        if roots is None:
            return self.whole[first:last]
        block = np.empty((last - first, self.shape[1]))
        products.scale_lane(self.whole, self.rows, first, last, roots, 0, np.ones(self.shape[1]), block)
        return block
