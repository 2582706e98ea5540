"""The sizes of the products in a row, which is what a constraint's violation is measured against."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.backends.cpu.jit import REORDER, compiled
from proxserve.solver.backends.cpu.products import Rows


@compiled(_nrt=False, fastmath=REORDER)
def dense_lane(M: Reals, rows: Ints, first: int, last: int, v: Floats, out: Floats) -> None:
    for i in range(first, last):
        row = M[rows[i]]
        total = 0.0
        for j in range(len(row)):
            total += abs(row[j] * v[j])
        out[i] = total


@compiled(_nrt=False)
def sparse_lane(M: Rows, rows: Ints, first: int, last: int, v: Floats, out: Floats) -> None:
    starts, columns, entries = M
    for i in range(first, last):
        total = 0.0
        for k in range(np.uint64(starts[rows[i]]), np.uint64(starts[rows[i] + 1])):
            total += abs(entries[k] * v[columns[k]])
        out[i] = total
