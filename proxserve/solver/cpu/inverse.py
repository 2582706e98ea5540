"""(I + G)^-1 for a Gram matrix G, as W'W with W the inverse of the Cholesky factor.

Unlike two triangular solves, W'W v runs on every core and reads the triangle once. The loop refines its error.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Reals
from proxserve.solver.cpu.fused import threaded_triangle
from proxserve.solver.cpu.matrix import aligned_zeros
from proxserve.solver.cpu.products import triangle_lane
from proxserve.solver.cpu.threads import LARGE_FACTOR, factor_threads, lanes_for


def _inverse_factor(system: Reals) -> Reals:
    """At middling sizes OpenBLAS's own routines take twice as long as halving does."""
    side = len(system)
    if not 64 < side < LARGE_FACTOR:
        factor, invert = get_lapack_funcs(("potrf", "trtri"), (system,))
        upper, failure = factor(system.T, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("I + A'A is not positive definite in this precision")
        return invert(upper, overwrite_c=True)[0].T
    W, half = np.zeros_like(system), (side // 2 + 15) // 16 * 16
    W[:half, :half] = first = _inverse_factor(system[:half, :half])
    below = system[half:, :half] @ first.T
    W[half:, half:] = second = _inverse_factor(system[half:, half:] - below @ below.T)
    W[half:, :half] = -second @ (below @ first)
    return W


class TriangularInverse:
    def __init__(self, gram: Reals, keep: bool = True) -> None:
        """Reads the lower triangle of `gram`, and overwrites it unless it is kept for reweighting."""
        side = len(gram)
        self.gram = gram if keep and side <= tuning.ALWAYS_GRAM else None
        system = gram if self.gram is None else gram.copy()
        system.flat[:: side + 1] += 1
        with factor_threads(side):
            W = _inverse_factor(system)
        np.copyto(W, 0, where=abs(W) < 1e-18)  # products of these would be subnormal, and very slow
        lanes = lanes_for(side * side // 2)
        edges = np.round(side * np.sqrt(np.arange(lanes + 1) / lanes)).astype(np.int64)
        shares = aligned_zeros((lanes, (side + 31) // 16 * 16), W.dtype)
        self._W, self._edges, self._shares = W, edges, shares
        self.rhs = np.zeros(side, W.dtype)

    @property
    def nbytes(self) -> int:
        return int(self._W.nbytes) * (1 if self.gram is None else 3)  # with the reweighted one

    def solve(self) -> Reals:
        """Rows that add up to the solution for `rhs`."""
        if len(self._shares) > 1:
            threaded_triangle(self._W, self._edges, self.rhs, self._shares)
        else:
            triangle_lane(self._W, 0, len(self.rhs), self.rhs, self._shares[0])
        return self._shares

    def times(self, v: Floats, out: Floats) -> None:
        self.rhs[:] = v
        self.solve()[:, : len(v)].sum(axis=0, out=out)
