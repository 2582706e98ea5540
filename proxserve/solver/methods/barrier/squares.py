"""The Newton system's matrix, as a diagonal and a sum of squares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Mask, Matrix
from proxserve.solver.backends.interface import Array, RowMatrix, Solve

MOST_WRITTEN_OUT = 32  # lines that add up several rows; of more, each product reads the rows twice


@dataclass(frozen=True)
class Squares:
    """The form diagonal'd^2 + |own d + sums A x|^2, where d begins with x. Each line is a row of both."""

    A: RowMatrix
    diagonal: Floats
    own: Matrix
    sums: Matrix

    @property
    def row_counts(self) -> np.ndarray:
        """How many of A's rows each line adds up."""
        return np.diff(self.sums.indptr)

    def lines(self, kept: Mask) -> "Squares":
        return replace(self, own=self.own[kept], sums=self.sums[kept])

    def with_sums_written_out(self) -> "Squares":
        """The same form. If only a few lines add up several rows, those sums move into `own`."""
        several = self.row_counts > 1
        if not 0 < np.count_nonzero(several) <= MOST_WRITTEN_OUT:
            return self
        n = self.A.shape[1]
        written = self.own[several].toarray()
        for line, weights in zip(written, self.sums[several].toarray(), strict=True):
            line[:n] += self.A.transposed_dot_of_few(weights)
        own = sp.vstack([self.own[~several], sp.csr_array(written)], format="csr")
        sums = self.sums[~several]
        sums.resize((own.shape[0], sums.shape[1]))
        return replace(self, own=own, sums=sums)

    def with_one_line_a_row(self) -> "Squares":
        """The same form, where terms that overlap gave a row several lines: their weighted mean, and what is left.

        What is left is in `own` alone. If that has few columns, it needs only as many lines.
        """
        if (self.row_counts > 1).any() or len(rows := np.unique(self.sums.indices)) == self.sums.nnz:
            return self
        sums = self.sums[:, rows]
        roots = np.sqrt(sums.power(2).sum(axis=0))
        shares = sp.csr_array(sums @ sp.diags_array(1 / np.where(roots > 0, roots, 1)))
        single = self.row_counts == 1
        mean = shares.T @ self.own
        left = sp.csr_array(self.own[single] - shares[single] @ mean)
        if len(columns := np.unique(left.indices)) <= MOST_WRITTEN_OUT:
            triangle = sp.csr_array(np.linalg.qr(left[:, columns].toarray(), mode="r"))
            left = sp.csr_array(
                (triangle.data, columns[triangle.indices], triangle.indptr), (triangle.shape[0], left.shape[1])
            )
        own = sp.vstack([mean, left[np.diff(left.indptr) > 0], self.own[~single]], format="csr")
        merged = sp.csr_array((roots, rows, np.arange(len(rows) + 1)), (len(rows), self.sums.shape[1]))
        merged.resize((own.shape[0], merged.shape[1]))
        return replace(self, own=own, sums=merged)

    @cached_property
    def _in_space(self) -> tuple[Array, Array | None, tuple[Solve, Solve], tuple[Solve, Solve]]:
        """The diagonal; that of sums'sums, if that is all of it; and the products with `own` and `sums`."""
        space = self.A.space
        row_weights = None if (self.row_counts > 1).any() else space.put(self.sums.power(2).sum(axis=0))
        return space.put(self.diagonal), row_weights, space.products(self.own), space.products(self.sums)

    def times(self, d: Array) -> tuple[Array, Array]:
        """The product of the form's matrix with d, and A x. All are in A's space."""
        n = self.A.shape[1]
        diagonal, row_weights, (own, own_transposed), (sums, sums_transposed) = self._in_space
        along = own(d)
        if row_weights is None:
            image = self.A.dot(d[:n])
            along += sums(image)
            back = self.A.transposed_dot(sums_transposed(along))
        else:
            image, back = self.A.normal_dot(d[:n], row_weights, sums_transposed(along))
            along += sums(image)
        product = diagonal * d + own_transposed(along)
        product[:n] += back
        return product, image
