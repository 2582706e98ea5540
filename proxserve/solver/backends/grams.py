"""Gram products of lines, each a combination of a matrix's rows, written out a block at a time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Matrix
from proxserve.solver.backends.interface import Array, RowMatrix

BLOCK_ENTRIES = 16_000_000


def add_gram_by_blocks(A: RowMatrix, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Array) -> None:
    """As `RowMatrix.add_gram`."""
    height = max(BLOCK_ENTRIES // len(gram), 1)
    for top in range(0, sums.shape[0], height):
        block = A.space.written_out(own[top : top + height], gram.dtype)
        A.add_combinations(sums[top : top + height], columns, scale, block)
        A.space.add_gram(block, gram)


def lines_by_part(edges: Ints, own: Matrix, sums: Matrix) -> Iterator[tuple[int | None, Matrix, Matrix]]:
    """For each part of the rows, the lines that lie wholly in it, on its own rows. Last, as part None, any others."""
    sums = sums.sorted_indices()
    filled = np.flatnonzero(np.diff(sums.indptr))
    ends = (sums.indices[sums.indptr[filled]], sums.indices[sums.indptr[filled + 1] - 1])
    first, last = (np.searchsorted(edges, rows, side="right") - 1 for rows in ends)
    owner = np.full(sums.shape[0], -1)
    owner[filled] = np.where(first == last, first, -1)
    for part, (top, bottom) in enumerate(pairwise(edges.tolist())):
        if (lines := np.flatnonzero(owner == part)).size:
            yield part, own[lines], sums[lines][:, top:bottom]
    if (lines := np.flatnonzero(owner < 0)).size:
        yield None, own[lines], sums[lines]
