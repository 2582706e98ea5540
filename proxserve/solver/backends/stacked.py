"""Matrices of one width, one under the other, with no copy of any."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix, Reals
from proxserve.solver.backends.cpu.matrix import as_columns
from proxserve.solver.backends.grams import add_gram_by_blocks, lines_by_part
from proxserve.solver.backends.interface import Array, RowMatrix

_HOST = np.zeros(0)  # stands for any vector of the host


class StackedMatrix:
    """A `RowMatrix`. It counts as sparse, or as single precision, if most of its entries are."""

    def __init__(self, parts: Sequence[RowMatrix], label: bytes = b"", rows: Ints | None = None) -> None:
        self._parts = list(parts)
        self._edges = np.cumsum([0, *(part.shape[0] for part in parts)])
        self._spans = [slice(first, last) for first, last in pairwise(self._edges.tolist())]
        self.shape = (int(self._edges[-1]), parts[0].shape[1])
        self.entries = sum(part.entries for part in parts)
        self.sparse = 2 * self.entries < self.shape[0] * self.shape[1]
        single = sum(part.entries for part in parts if part.dtype == np.float32)
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if 2 * single > self.entries else np.float64)
        self.complete = rows is None
        self.rows = np.arange(self.shape[0]) if rows is None else rows
        self.label = label
        self.local = all(part.local for part in parts)
        self.space = parts[0].space

    def _each(self) -> Iterator[tuple[RowMatrix, slice]]:
        return ((part, span) for part, span in zip(self._parts, self._spans, strict=True) if part.shape[0])

    def _by_rows(self, vectors: Iterator[Any], given: Any = _HOST) -> Any:
        pieces = [*vectors] or [self._xp(given).zeros(0, np.float64)]
        return self._xp(given).concatenate(pieces)

    def _total(self, vectors: Iterator[Floats], given: Any = _HOST) -> Floats:
        return sum(vectors, self._xp(given).zeros(self.shape[1], np.float64))

    def _xp(self, vector: Any) -> Any:
        return np if isinstance(vector, np.ndarray) else self.space.xp

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts)

    @cached_property
    def row_norms(self) -> Floats:
        return self._by_rows(part.row_norms for part, _ in self._each())

    @cached_property
    def empty_rows(self) -> Mask:
        return self._by_rows(part.empty_rows for part, _ in self._each()).astype(bool)

    @property
    def empty_columns(self) -> Mask:
        return self.column_squares() == 0

    def select(self, rows: Ints) -> "StackedMatrix":
        if len(rows) == self.shape[0]:
            return self
        cuts = pairwise(np.searchsorted(rows, self._edges))
        parts = [
            part.select(rows[first:last] - span.start)
            for part, span, (first, last) in zip(self._parts, self._spans, cuts, strict=True)
        ]
        return StackedMatrix(parts, self.label, self.rows[rows])

    def select_columns(self, columns: Ints) -> "StackedMatrix":
        return StackedMatrix([part.select_columns(columns) for part in self._parts])

    def like(self, matrix: Any, label: bytes = b"") -> RowMatrix:
        return self._parts[0].like(matrix, label)

    def narrowed(self) -> "StackedMatrix":
        return StackedMatrix([part.narrowed() for part in self._parts])

    def copy_columns(self, columns: Ints, out: Floats) -> None:
        for part, span in self._each():
            part.copy_columns(columns, copy := np.empty((len(columns), part.shape[0])))
            out[:, span] = copy

    def by_columns(self) -> Matrix:
        return as_columns(self.to_sparse())

    def times(self, v: Floats, out: Floats) -> None:
        for part, span in self._each():
            part.times(v, out[span])

    def transposed_times(self, v: Floats, out: Floats) -> None:
        out[:] = self.transposed_dot(v)

    def both(self, v: Floats, out: Floats, u: Floats, transposed_out: Floats) -> None:
        share = self._xp(u).empty(self.shape[1], np.float64)
        transposed_out[:] = 0
        for part, span in self._each():
            part.both(v, out[span], u[span], share)
            transposed_out += share

    def dot(self, v: Floats) -> Floats:
        return self._by_rows((part.dot(v) for part, _ in self._each()), v)

    def transposed_dot(self, v: Floats) -> Floats:
        return self._total((part.transposed_dot(v[span]) for part, span in self._each()), v)

    def transposed_dot_of_few(self, v: Floats) -> Floats:
        return self._total(part.transposed_dot_of_few(v[span]) for part, span in self._each())

    def normal_dot(self, v: Floats, weights: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        pairs = [part.normal_dot(v, weights[span], offsets[span]) for part, span in self._each()]
        return self._by_rows((image for image, _ in pairs), v), self._total((back for _, back in pairs), v)

    def absolute_dot(self, v: Floats) -> Floats:
        return self._by_rows(part.absolute_dot(v) for part, _ in self._each())

    def add_combinations(self, sums: Matrix, columns: Ints, scale: Floats, out: Reals) -> None:
        for part, span in self._each():
            if (share := sums[:, span]).nnz:
                part.add_combinations(share, columns, scale, out)

    def add_gram(self, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Array) -> None:
        """A part on other hosts adds its own lines there."""
        for part, its_own, its_sums in [(None, own, sums)] if self.local else lines_by_part(self._edges, own, sums):
            add = partial(add_gram_by_blocks, self) if part is None else self._parts[part].add_gram
            add(its_own, its_sums, columns, scale, gram)

    def diagonal(self) -> Floats:
        return self.to_sparse().diagonal()

    def column_squares(self, weights: Floats | None = None) -> Floats:
        return self._total(
            part.column_squares(None if weights is None else weights[span]) for part, span in self._each()
        )

    def sinkhorn_sweep(self, e: Floats, top: float = 0.0, floor: float = 0.0) -> tuple[Floats, Floats]:
        sweeps = [part.sinkhorn_sweep(e, top, floor) for part, _ in self._each()]
        return self._by_rows(sums for sums, _ in sweeps), self._total(totals for _, totals in sweeps)

    def gram_flops(self) -> float:
        return sum(part.gram_flops() for part in self._parts)

    def scaled_grams(self, d: Floats, e: Floats, dtype: Any = None, columns: Ints | None = None) -> Iterator[Array]:
        for part, span in self._each():
            yield from part.scaled_grams(d[span], e, dtype or self.dtype, columns)

    def scaled(self, d: Floats, e: Floats, dtype: Any, transposed: bool = False, dense: bool = False) -> Matrix:
        dense = dense or not self.sparse
        copies = ((part.scaled(d[span], e, dtype, transposed, dense), span) for part, span in self._each())
        if not dense:
            return (sp.hstack if transposed else sp.vstack)([sp.csr_array(copy) for copy, _ in copies], format="csr")
        out = np.empty(self.shape[::-1] if transposed else self.shape, dtype)
        for copy, span in copies:
            out[(slice(None), span) if transposed else span] = copy
        return out

    def to_dense(self) -> Floats:
        return np.vstack([part.to_dense() for part in self._parts])

    def to_sparse(self) -> Matrix:
        return sp.vstack([part.to_sparse() for part in self._parts], format="csr")
