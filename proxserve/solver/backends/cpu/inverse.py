"""(I + G)^-1 for a Gram matrix G, as W'W with W the inverse of the Cholesky factor.

Unlike two triangular solves, W'W v runs on every core and reads the triangle once. The loop refines its error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from proxserve.solver.arrays import Floats, Reals
from proxserve.solver.backends.cpu.jit import THREADS
from proxserve.solver.backends.cpu.matrix import aligned_zeros
from proxserve.solver.backends.cpu.products import threaded_triangle, triangle_lane
from proxserve.solver.backends.cpu.threads import in_parallel, lanes_for, numba_threads_usable

STRIPS_FROM = 400  # a side below which one thread is quicker
KEEP_GRAM_UP_TO = 6_000  # a larger side takes over a second to factorize again, so is never reweighted


def _by_strips(side: int, work: Callable[[int, int], Any]) -> None:
    """Strips skip most of a triangle's zeros, and give each thread some work."""
    width = side if side < STRIPS_FROM else (side // (4 * THREADS) + 16) // 16 * 16
    starts = range(0, side, width)

    def lane(mine: int) -> None:
        for k, first in enumerate(starts):
            if k % (2 * THREADS) in (mine, 2 * THREADS - 1 - mine):  # dealt there and back, as their lengths differ
                work(first, min(first + width, side))

    in_parallel(lane, range(min(THREADS, len(starts))))


def _invert_factor(S: Reals) -> None:
    """Replace S with W, by halving. At middling sizes OpenBLAS's own routines can take twice as long, and at large
    ones its threads go on spinning, which slows the next ten iterations."""
    if len(S) <= 64:
        factor, invert = get_lapack_funcs(("potrf", "trtri"), (S,))
        upper, failure = factor(S.T)
        if failure:
            raise np.linalg.LinAlgError("I + A'A is not positive definite in this precision")
        S[:] = invert(upper, overwrite_c=True)[0].T
        return
    half = (len(S) // 2 + 15) // 16 * 16
    top = S[:half, :half]
    below = S[half:, :half]
    rest = S[half:, half:]
    S[:half, half:] = 0
    L = np.empty_like(below)
    _invert_factor(top)
    _by_strips(half, lambda a, b: np.matmul(below[:, :b], top[a:b, :b].T, out=L[:, a:b]))
    _by_strips(len(rest), lambda a, b: np.subtract(rest[a:b, :b], L[a:b] @ L[:b].T, out=rest[a:b, :b]))
    _invert_factor(rest)
    product = np.empty_like(below)
    _by_strips(half, lambda a, b: np.matmul(L[:, a:], -top[a:, a:b], out=product[:, a:b]))
    _by_strips(len(rest), lambda a, b: np.matmul(rest[a:b, :b], product[:b], out=below[a:b]))


class TriangularInverse:
    def __init__(self, gram: Reals, keep: bool = True) -> None:
        """Reads the lower triangle of `gram`, and overwrites it unless it is kept for reweighting."""
        side = len(gram)
        self.gram = gram if keep and side <= KEEP_GRAM_UP_TO else None
        W = gram if self.gram is None else gram.copy()
        W.flat[:: side + 1] += 1
        _invert_factor(W)
        np.copyto(W, 0, where=abs(W) < 1e-18)  # products of these would be subnormal, and very slow
        lanes = lanes_for(side * side // 2)
        edges = np.round(side * np.sqrt(np.arange(lanes + 1) / lanes)).astype(np.int64)
        shares = aligned_zeros((lanes, (side + 31) // 16 * 16), W.dtype)
        self._W = W
        self._edges = edges
        self._shares = shares
        self.rhs = np.zeros(side, W.dtype)

    @property
    def nbytes(self) -> int:
        return int(self._W.nbytes) * (1 if self.gram is None else 3)  # with the reweighted one

    def solve(self) -> Reals:
        """Rows that add up to the solution for `rhs`."""
        if len(self._shares) > 1 and numba_threads_usable():
            threaded_triangle(self._W, self._edges, self.rhs, self._shares)
        else:
            in_parallel(self._solve_lane, range(len(self._shares)))
        return self._shares

    def _solve_lane(self, lane: int) -> None:
        triangle_lane(self._W, self._edges[lane], self._edges[lane + 1], self.rhs, self._shares[lane])

    def times(self, v: Floats, out: Floats) -> None:
        self.rhs[:] = v
        self.solve()[:, : len(v)].sum(axis=0, out=out)
