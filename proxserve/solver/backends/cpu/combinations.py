"""Weighted sums of a matrix's rows, written out densely on some of its columns."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.backends.cpu.jit import compiled
from proxserve.solver.backends.cpu.products import Rows

Sums = tuple[Ints, Ints, Floats]  # CSR's starts, columns and entries; each column is a row of the matrix


@compiled(_nrt=False)
def dense_lane(
    M: Reals, sums: Sums, first: int, last: int, columns: Ints, total: Floats, scale: Floats, out: Reals
) -> None:
    starts, rows, weights = sums
    for line in range(first, last):
        for j in range(len(columns)):
            total[j] = 0.0
        for k in range(starts[line], starts[line + 1]):
            row = M[rows[k]]
            weight = weights[k]
            for j in range(len(columns)):
                total[j] += weight * row[np.uint64(columns[j])]
        for j in range(len(columns)):
            out[line, j] += total[j] * scale[j]


@compiled(_nrt=False)
def sparse_lane(
    M: Rows, sums: Sums, first: int, last: int, places: Ints, total: Floats, scale: Floats, out: Reals
) -> None:
    """`places` has each column's place in `out`, and one past the last for those that are not wanted."""
    starts, rows, weights = sums
    row_starts, columns, entries = M
    for line in range(first, last):
        for j in range(len(total)):
            total[j] = 0.0
        for k in range(starts[line], starts[line + 1]):
            weight = weights[k]
            for at in range(np.uint64(row_starts[rows[k]]), np.uint64(row_starts[rows[k] + 1])):
                total[np.uint64(places[columns[at]])] += weight * entries[at]
        for j in range(len(scale)):
            out[line, j] += total[j] * scale[j]
