"""A matrix whose blocks of rows are in the memory of Dask's workers, or some rows of one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import distributed
import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix, Reals, check_shape
from proxserve.solver.backends.cpu.matrix import HostMatrix, gram_flops
from proxserve.solver.backends.cpu.space import HOST
from proxserve.solver.backends.dask import tasks
from proxserve.solver.backends.dask.cluster import Cluster
from proxserve.solver.backends.grams import add_gram_by_blocks, lines_by_part
from proxserve.solver.backends.interface import FETCH_ENTRIES, Space
from proxserve.solver.errors import InvalidInput


@dataclass(frozen=True)
class Blocks:
    cluster: Cluster
    futures: list[Any]
    edges: Ints  # each block's first row, and then the number of rows
    width: int
    dtype: np.dtype[Any]
    row_lengths: Ints | None  # if they are sparse

    @staticmethod
    def of(cluster: Cluster, futures: list[Any], edges: Any, width: int) -> "Blocks":
        """Waits until they are loaded."""
        dtypes, lengths = zip(*cluster.results(cluster.map(tasks.describe, futures)), strict=True)
        if len({it is None for it in lengths}) > 1:
            raise InvalidInput("matrix has both dense and sparse chunks")
        row_lengths = None if lengths[0] is None else np.concatenate(lengths).astype(np.int64)
        return Blocks(cluster, futures, np.asarray(edges, np.int64), width, np.result_type(*dtypes), row_lengths)


def from_array(array: Any, field: str) -> "DaskMatrix":
    """A Dask array of NumPy's or SciPy's chunks. Those side by side are joined."""
    check_shape(array.shape, field)
    if np.isnan(array.shape).any():
        raise InvalidInput(f"{field} has chunks of unknown size; call its compute_chunk_sizes()")
    client = distributed.default_client()
    cluster = Cluster(client)
    array = array.rechunk({1: -1})
    edges = np.cumsum([0, *array.chunks[0]])
    filled = np.flatnonzero(np.diff(edges))
    chunks = client.compute(list(array.to_delayed()[filled, 0]))
    futures = cluster.map(tasks.checked, chunks, edges[filled].tolist())
    return DaskMatrix(Blocks.of(cluster, futures, np.unique(edges), array.shape[1]))


class DaskMatrix:
    """A `RowMatrix`. Vectors and Gram matrices are in this process."""

    local = False
    label = b""
    space: Space = HOST

    def __init__(self, blocks: Blocks, rows: Ints | None = None) -> None:
        self._blocks = blocks
        self._cluster = blocks.cluster
        self.complete = rows is None
        self.rows = np.arange(blocks.edges[-1]) if rows is None else rows
        self.shape = (len(self.rows), int(blocks.width))
        self.dtype = blocks.dtype
        self.sparse = blocks.row_lengths is not None
        self._lengths = None if blocks.row_lengths is None else blocks.row_lengths[self.rows]
        self.entries = self.shape[0] * self.shape[1] if self._lengths is None else int(self._lengths.sum())
        self.nbytes = self.entries * (self.dtype.itemsize + 4 * self.sparse)
        self._cuts = np.searchsorted(self.rows, blocks.edges)
        self._spans = {k: slice(*ends) for k, ends in enumerate(pairwise(self._cuts.tolist())) if ends[0] < ends[1]}

    def _submit(self, function: Any, arguments: dict[int, tuple[Any, ...]]) -> list[Any]:
        """`arguments` are for each block that takes part."""
        blocks = self._blocks
        views = {k: tasks.Rows.of(self.rows[self._spans[k]] - blocks.edges[k]) for k in arguments}
        calls = [tasks.Call(views[k], function, *given) for k, given in arguments.items()]
        return self._cluster.map(tasks.run, [blocks.futures[k] for k in arguments], calls)

    def _map(self, function: Any, arguments: Callable[[slice], tuple[Any, ...]]) -> list[Any]:
        """`arguments` come from the span of a block's rows."""
        return self._cluster.results(self._submit(function, {k: arguments(span) for k, span in self._spans.items()}))

    def _joined(self, pieces: Any) -> Floats:
        return np.concatenate([*pieces, np.zeros(0)])

    def _total(self, pieces: Any) -> Floats:
        return sum(pieces, np.zeros(self.shape[1]))

    def _joined_and_total(self, pairs: list[Any]) -> tuple[Floats, Floats]:
        return self._joined(pair[0] for pair in pairs), self._total(pair[1] for pair in pairs)

    def select(self, rows: Ints) -> "DaskMatrix":
        return self if len(rows) == self.shape[0] else DaskMatrix(self._blocks, self.rows[rows])

    def like(self, matrix: Matrix, label: bytes = b"") -> HostMatrix:
        return HostMatrix(matrix, label=label)

    def narrowed(self) -> "DaskMatrix":
        return self

    def dot(self, v: Floats) -> Floats:
        return self._joined(self._map(HostMatrix.dot, lambda _: (v,)))

    def absolute_dot(self, v: Floats) -> Floats:
        return self._joined(self._map(HostMatrix.absolute_dot, lambda _: (v,)))

    def transposed_dot(self, v: Floats) -> Floats:
        return self._total(self._map(HostMatrix.transposed_dot, lambda span: (v[span],)))

    def transposed_dot_of_few(self, v: Floats) -> Floats:
        rows = np.flatnonzero(v)
        return self.select(rows).transposed_dot(v[rows])

    def times(self, v: Floats, out: Floats) -> None:
        out[:] = self.dot(v)

    def transposed_times(self, v: Floats, out: Floats) -> None:
        out[:] = self.transposed_dot(v)

    def both(self, v: Floats, out: Floats, u: Floats, transposed_out: Floats) -> None:
        out[:], transposed_out[:] = self._joined_and_total(self._map(tasks.both, lambda span: (v, u[span])))

    def normal_dot(self, v: Floats, weights: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        return self._joined_and_total(self._map(HostMatrix.normal_dot, lambda span: (v, weights[span], offsets[span])))

    def column_squares(self, weights: Floats | None = None) -> Floats:
        return self._total(
            self._map(HostMatrix.column_squares, lambda span: () if weights is None else (weights[span],))
        )

    def sinkhorn_sweep(self, e: Floats, top: float = 0.0, floor: float = 0.0) -> tuple[Floats, Floats]:
        return self._joined_and_total(self._map(HostMatrix.sinkhorn_sweep, lambda _: (e, top, floor)))

    @cached_property
    def row_norms(self) -> Floats:
        return np.sqrt(self.sinkhorn_sweep(np.ones(self.shape[1]))[0])

    @cached_property
    def empty_rows(self) -> Mask:
        if self._lengths is not None:
            return self._lengths == 0
        return self._joined(self._map(tasks.empty_rows, lambda _: ())).astype(bool)

    @cached_property
    def empty_columns(self) -> Mask:
        return self.column_squares() == 0

    def gram_flops(self) -> float:
        return gram_flops(self.shape, self._lengths)

    def add_combinations(self, sums: Matrix, columns: Ints, scale: Floats, out: Reals) -> None:
        shares = {k: sums[:, span] for k, span in self._spans.items()}
        lines = {k: np.flatnonzero(np.diff(share.indptr)) for k, share in shares.items() if share.nnz}
        futures = self._submit(
            tasks.combinations, {k: (shares[k][at], columns, scale, out.dtype) for k, at in lines.items()}
        )
        for at in lines.values():  # one at a time, to spare this process's memory
            out[at, : len(columns)] += self._cluster.results([futures.pop(0)])[0]

    def add_gram(self, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Reals) -> None:
        parts = {k: (some, theirs, columns, scale) for k, some, theirs in lines_by_part(self._cuts, own, sums)}
        arguments = {k: (*given, gram.dtype) for k, given in parts.items() if k is not None}
        futures = self._cluster.added(self._submit(tasks.gram_of_lines, arguments))
        if None in parts:
            add_gram_by_blocks(self, *parts[None], gram)
        for part in self._cluster.results(futures):
            gram += part

    def scaled_grams(self, d: Floats, e: Floats, dtype: Any = None, columns: Ints | None = None) -> Iterator[Reals]:
        arguments = {k: (d[span], e, dtype or self.dtype, columns) for k, span in self._spans.items()}
        yield from self._cluster.results(self._cluster.added(self._submit(tasks.scaled_gram, arguments)))

    def select_columns(self, columns: Ints | None) -> HostMatrix:
        """With None, all of them."""
        blocks = self._blocks
        whole = blocks.edges[-1] * blocks.width if blocks.row_lengths is None else blocks.row_lengths.sum()
        if self.entries * (1 if columns is None else len(columns) / blocks.width) > max(FETCH_ENTRIES, whole / 2):
            raise InvalidInput("this problem needs most of the matrix in one process, so it cannot be solved on Dask")
        pieces = self._map(tasks.copy, lambda _: (columns,))
        if not pieces:
            return HostMatrix(np.zeros((0, blocks.width if columns is None else len(columns))))
        return HostMatrix(sp.vstack(pieces, format="csr") if self.sparse else np.vstack(pieces))

    def copy_columns(self, columns: Ints, out: Floats) -> None:
        out[:] = self.select_columns(columns).to_dense().T

    def by_columns(self) -> Matrix:
        return self.select_columns(None).by_columns()

    def diagonal(self) -> Floats:
        return self.select_columns(None).diagonal()

    def scaled(self, d: Floats, e: Floats, dtype: Any, transposed: bool = False, dense: bool = False) -> Matrix:
        return self.select_columns(None).scaled(d, e, dtype, transposed, dense)

    def to_dense(self) -> Floats:
        return self.select_columns(None).to_dense()

    def to_sparse(self) -> Matrix:
        return self.select_columns(None).to_sparse()
