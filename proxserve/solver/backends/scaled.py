"""D A E, or its transpose, without a copy: for a matrix that is on a GPU or on other hosts."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.grams import BLOCK_ENTRIES
from proxserve.solver.backends.interface import Array, RowMatrix, Vector

NARROW_RANGE = 1e15  # of the scaling, each way, within which float32 holds every entry that counts


class ScaledOperator:
    """An `Operator`, whose products allocate nothing. `dtype` is that of its Gram matrix."""

    def __init__(self, A: RowMatrix, d: Floats, e: Floats, dtype: Any, transposed: bool) -> None:
        self.space = space = A.space
        self.dtype = np.dtype(dtype)
        in_range = all(it.min() > 1 / NARROW_RANGE and it.max() < NARROW_RANGE for it in (d, e))
        self._A = A.narrowed() if self.dtype == np.float32 and in_range else A
        self.nbytes = self._A.nbytes if self._A.dtype != A.dtype else 0
        self._d = d
        self._e = e
        self._transposed = transposed
        self.shape = (A.shape[1], A.shape[0]) if transposed else A.shape
        self._rows, self._columns = ((space.put(it), space.xp.empty(len(it), np.float64)) for it in (d, e))

    def rescaled(self, d: Floats, e: Floats) -> "ScaledOperator":
        """With its rows and columns multiplied by these too. It must not be transposed."""
        return ScaledOperator(self._A, self._d * d, self._e * e, self.dtype, False)

    def _apply(self, forward: bool, v: Vector, out: Vector) -> None:
        (before, room), (after, _) = (self._columns, self._rows) if forward else (self._rows, self._columns)
        self.space.xp.multiply(v, before, out=room)
        (self._A.times if forward else self._A.transposed_times)(room, out)
        self.space.xp.multiply(out, after, out=out)

    def times(self, v: Vector, out: Vector) -> None:
        self._apply(not self._transposed, v, out)

    def transposed_times(self, v: Vector, out: Vector) -> None:
        self._apply(self._transposed, v, out)

    def both(self, v: Vector, out: Vector, u: Vector, transposed_out: Vector) -> None:
        if self._transposed:
            v, out, u, transposed_out = u, transposed_out, v, out
        multiply = self.space.xp.multiply
        (d, rows), (e, columns) = self._rows, self._columns
        self._A.both(multiply(v, e, out=columns), out, multiply(u, d, out=rows), transposed_out)
        multiply(out, d, out=out)
        multiply(transposed_out, e, out=transposed_out)

    def _product(self, forward: bool, v: Floats) -> Floats:
        return self._d * self._A.dot(self._e * v) if forward else self._e * self._A.transposed_dot(self._d * v)

    def dot(self, v: Floats) -> Floats:
        """Of the host's vectors, as is the next."""
        return self._product(not self._transposed, v)

    def transposed_dot(self, v: Floats) -> Floats:
        return self._product(self._transposed, v)

    def column_squares(self) -> Floats:
        if self._transposed:
            return self._d**2 * self._A.sinkhorn_sweep(self._e**2)[0]
        return self._e**2 * self._A.column_squares(self._d**2)

    def gram_flops(self) -> float:
        return float(self.shape[0]) * self.shape[1] ** 2 if self._transposed else self._A.gram_flops()

    def gram(self, weights: Floats | None = None, checkpoint: Any = None) -> Array:
        """As `HostMatrix.gram`, in the matrix's space."""
        long, side = self.shape
        roots = np.ones(long) if weights is None else np.sqrt(weights)
        gram = self.space.xp.zeros((side, side), self.dtype if weights is None else np.float64)
        if not self._transposed:
            self.add_rows(np.arange(long), roots, np.ones(side), gram)
            return gram
        width = max(BLOCK_ENTRIES // side, 1)
        rows = sp.diags_array(self._d, format="csr")
        for left in range(0, long, width):
            columns = np.arange(left, min(left + width, long))
            strip = self.space.xp.zeros((side, len(columns)), gram.dtype)
            self._A.add_combinations(rows, columns, self._e[columns] * roots[columns], strip)
            self.space.add_gram(strip.T, gram)
        return gram

    def add_rows(self, rows: Ints, d: Floats, e: Floats, gram: Array) -> None:
        """Add the Gram product of these rows, scaled further. It must not be transposed."""
        for part in self._A.select(rows).scaled_grams(self._d[rows] * d, self._e * e, gram.dtype):
            gram += part
