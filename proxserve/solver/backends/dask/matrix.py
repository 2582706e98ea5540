"""A matrix whose blocks of rows are in the memory of Dask's workers, or some rows of one."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import distributed
import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix, Reals, check_shape
from proxserve.solver.backends.cpu.matrix import HostMatrix, gram_flops
from proxserve.solver.backends.cpu.space import HOST
from proxserve.solver.backends.dask import tasks
from proxserve.solver.backends.dask.cluster import Cluster
from proxserve.solver.backends.grams import BLOCK_ENTRIES, add_gram_by_blocks, lines_by_part
from proxserve.solver.backends.interface import FETCH_ENTRIES, Space
from proxserve.solver.errors import InvalidInput

REGROUP_SECONDS = 5.0
FEW_ROWS = 4  # for each column: so many are sent here sooner than their Gram matrices


@dataclass
class Blocks:
    cluster: Cluster
    futures: list[Any]
    edges: Ints  # each block's first row, and then the number of rows
    width: int
    dtype: np.dtype[Any]
    row_lengths: Ints | None  # if they are sparse
    _groups: list[list[int]] = field(default_factory=list)
    _regroup_at: float = 0.0

    def groups(self) -> list[list[int]]:
        """A task costs milliseconds, so each takes all the blocks of a thread. Those move if a worker is lost."""
        if time.monotonic() > self._regroup_at:
            self._groups = self.cluster.together(self.futures)
            self._regroup_at = time.monotonic() + REGROUP_SECONDS
        return self._groups

    @staticmethod
    def of(cluster: Cluster, futures: list[Any], edges: Any, width: int) -> "Blocks":
        """Waits until they are loaded."""
        dtypes, lengths = zip(*cluster.results(cluster.map(tasks.describe, futures)), strict=True)
        if len({it is None for it in lengths}) > 1:
            raise InvalidInput("matrix has both dense and sparse chunks")
        row_lengths = None if lengths[0] is None else np.concatenate(lengths).astype(np.int64)
        return Blocks(cluster, futures, np.asarray(edges, np.int64), width, np.result_type(*dtypes), row_lengths)


def from_array(array: Any, name: str) -> "DaskMatrix":
    """A Dask array of NumPy's or SciPy's chunks. Those side by side are joined."""
    check_shape(array.shape, name)
    if np.isnan(array.shape).any():
        raise InvalidInput(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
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

    def _call(self, k: int, function: Any, *arguments: Any) -> tasks.Call:
        return tasks.Call(tasks.Rows.of(self.rows[self._spans[k]] - self._blocks.edges[k]), function, *arguments)

    def _submit(self, task: Any, function: Any, arguments: dict[int, Any]) -> tuple[list[list[int]], list[Any]]:
        """`arguments` are for each block that takes part. Returns the groups of those, and a future for each."""
        groups = [some for group in self._blocks.groups() if (some := [k for k in group if k in arguments])]
        blocks = [[self._blocks.futures[k] for k in group] for group in groups]
        calls = [[self._call(k, function, *arguments[k]) for k in group] for group in groups]
        return groups, self._cluster.map(task, blocks, calls)

    def _answers(self, function: Any, arguments: dict[int, Any]) -> dict[int, Any]:
        groups, futures = self._submit(tasks.each, function, arguments)
        return dict(zip(chain(*groups), chain(*self._cluster.results(futures)), strict=True))

    def _sums(self, function: Any, arguments: dict[int, Any]) -> list[Reals]:
        """A few arrays, which add up to the answers."""
        return self._cluster.results(self._cluster.added(self._submit(tasks.total, function, arguments)[1]))

    def _map(self, function: Any, arguments: Callable[[slice], tuple[Any, ...]]) -> list[Any]:
        """In the blocks' order. `arguments` come from the span of a block's rows."""
        answers = self._answers(function, {k: arguments(span) for k, span in self._spans.items()})
        return [answers[k] for k in self._spans]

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
        height = max(BLOCK_ENTRIES // max(len(columns), 1), 1)  # to spare this process's memory
        for top in range(0, sums.shape[0], height):
            some = sums[top : top + height]
            shares = {k: some[:, span] for k, span in self._spans.items()}
            lines = {k: np.flatnonzero(np.diff(share.indptr)) for k, share in shares.items() if share.nnz}
            answers = self._answers(
                tasks.combinations, {k: (shares[k][lines[k]], columns, scale, out.dtype) for k in lines}
            )
            for k, at in lines.items():
                out[top + at, : len(columns)] += answers[k]

    def add_gram(self, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Reals) -> None:
        arguments = {}
        few = sums.shape[0] <= FEW_ROWS * len(gram)
        for k, its_own, its_sums in [(None, own, sums)] if few else lines_by_part(self._cuts, own, sums):
            if k is None:
                add_gram_by_blocks(self, its_own, its_sums, columns, scale, gram)
            else:
                arguments[k] = (its_own, its_sums, columns, scale, gram.dtype)
        for part in self._sums(tasks.gram_of_lines, arguments):
            gram += part

    def scaled_grams(self, d: Floats, e: Floats, dtype: Any = None, columns: Ints | None = None) -> Iterator[Reals]:
        if 0 < len(d) <= FEW_ROWS * len(e) and self._may_fetch:
            yield from self._fetched().scaled_grams(d, e, dtype, columns)
        else:
            arguments = {k: (d[span], e, dtype or self.dtype, columns) for k, span in self._spans.items()}
            yield from self._sums(tasks.scaled_gram, arguments)

    def select_columns(self, columns: Ints) -> "DaskMatrix":
        calls = [self._call(k, tasks.copy, columns) for k in self._spans]
        futures = self._cluster.map(tasks.Call.on, calls, [self._blocks.futures[k] for k in self._spans])
        if self.complete and not self.sparse:  # all is known of them, and they will be beside the blocks
            return DaskMatrix(replace(self._blocks, futures=futures, width=len(columns)))
        return DaskMatrix(Blocks.of(self._cluster, futures, np.unique(self._cuts), len(columns)))

    @property
    def _may_fetch(self) -> bool:
        blocks = self._blocks
        whole = blocks.edges[-1] * blocks.width if blocks.row_lengths is None else blocks.row_lengths.sum()
        return self.entries <= max(FETCH_ENTRIES, whole / 4)

    def _fetched(self) -> HostMatrix:
        if not self._may_fetch:
            raise InvalidInput("this problem needs much of the matrix in one process, so it cannot be solved on Dask")
        pieces = self._map(tasks.copy, lambda _: (None,)) or [np.zeros((0, self.shape[1]))]
        return HostMatrix(sp.vstack(pieces, format="csr") if sp.issparse(pieces[0]) else np.vstack(pieces))

    def copy_columns(self, columns: Ints, out: Floats) -> None:
        out[:] = self.select_columns(columns).to_dense().T

    def by_columns(self) -> Matrix:
        return self._fetched().by_columns()

    def diagonal(self) -> Floats:
        return self._fetched().diagonal()

    def scaled(self, d: Floats, e: Floats, dtype: Any, transposed: bool = False, dense: bool = False) -> Matrix:
        return self._fetched().scaled(d, e, dtype, transposed, dense)

    def to_dense(self) -> Floats:
        return self._fetched().to_dense()

    def to_sparse(self) -> Matrix:
        return self._fetched().to_sparse()
