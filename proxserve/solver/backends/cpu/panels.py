"""B B' for a sparse B, by dense products of narrow panels of its columns.

Neighbouring columns, such as the spots of one ray, mostly touch the same few rows. On those rows a panel is dense
enough for BLAS, which is some 25 times quicker than scattered arithmetic.
"""

import numpy as np

from proxserve.solver.arrays import Ints, Matrix, Reals
from proxserve.solver.backends.cpu.jit import THREADS, compiled
from proxserve.solver.backends.cpu.products import Rows
from proxserve.solver.backends.cpu.threads import in_parallel

WIDTH = 96  # columns; narrower panels touch fewer rows, but their products must be added up more often


@compiled(_nrt=False)
def _gather(B: Rows, cursors: Ints, first: int, touched: Ints, panel: Reals) -> int:
    """Write out the rows that have entries in the panel that begins at column `first`. Returns how many they are."""
    starts, columns, entries = B
    last = first + panel.shape[1]
    count = 0
    for i in range(len(cursors)):
        k = cursors[i]
        end = starts[i + 1]
        while k < end and columns[k] < first:
            k += 1
        if k < end and columns[k] < last:
            for j in range(panel.shape[1]):
                panel[count, j] = 0
            while k < end and columns[k] < last:
                panel[count, columns[k] - first] = entries[k]
                k += 1
            touched[count] = i
            count += 1
        cursors[i] = k
    return count


@compiled(_nrt=False)
def _scatter(product: Reals, top: int, touched: Ints, gram: Reals) -> None:
    """`product` is the rows of a panel's product from `top` on, up to the diagonal."""
    for i in range(len(product)):
        row = gram[touched[top + i]]
        for j in range(top + i + 1):
            row[np.uint64(touched[j])] += product[i, j]


def outer_gram(B: Matrix) -> Reals:
    """The lower triangle of B B', for CSR."""
    B.sort_indices()
    height, width = B.shape
    arrays = (B.indptr.astype(np.int64), B.indices.astype(np.int32, copy=False), B.data)
    strip = 128  # rows of a product at a time, which stay in cache until they are added

    def share(lane: int) -> Reals:
        gram = np.zeros((height, height), B.dtype)
        cursors = arrays[0][:-1].copy()
        touched = np.empty(height, np.int64)
        panel = np.empty((height, WIDTH), B.dtype)
        for first in range(lane * WIDTH, width, THREADS * WIDTH):
            count = _gather(arrays, cursors, first, touched, panel)
            for top in range(0, count, strip):
                bottom = min(top + strip, count)
                _scatter(panel[top:bottom] @ panel[:bottom].T, top, touched, gram)
        return gram

    total, *others = in_parallel(share, range(THREADS))
    for other in others:
        total += other
    return total
