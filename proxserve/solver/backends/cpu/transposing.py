"""Copying some columns of a dense matrix into rows."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.backends.cpu.jit import compiled

TILE_ROWS = 64  # whose cache lines stay at hand from one column to the next


@compiled(_nrt=False)
def columns_lane(M: Reals, rows: Ints, first: int, last: int, columns: Ints, out: Floats) -> None:
    for top in range(first, last, TILE_ROWS):
        for k in range(len(columns)):
            j = np.uint64(columns[k])
            for i in range(np.uint64(top), np.uint64(min(top + TILE_ROWS, last))):
                out[k, i] = M[np.uint64(rows[i]), j]
