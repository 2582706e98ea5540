"""Solving (A' diag(W) A + diag(V) + P) z = r on some of the columns, well enough to precondition."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats, Mask
from proxserve.solver.backends.interface import Array, RowMatrix
from proxserve.solver.linalg.kkt import KktPattern
from proxserve.solver.linalg.ldl import Ldl

Solve = Callable[[Floats], Floats]

LARGEST_DENSE = 6_000  # columns, whose Cholesky factorization takes about a second
SPARSE_FLOOR = 1e-11  # on the diagonal of the LDL, whose order ignores the sizes of the pivots
LARGEST_DOWNDATE = 1e6  # of the middling diagonal entry; taking rows out of a heavier one would leave rounding
HUGE = 1e30


def pass_seconds(entries: float) -> float:
    """Roughly, on two cores."""
    return 3e-5 + 4e-10 * entries


def gram_seconds(flops: float) -> float:
    """Roughly, on two cores and in float64."""
    return 3e-4 + flops / 4e10


@dataclass(frozen=True)
class SparsePattern:
    """The analysis of D A E that a method already has. `unit` is the diagonal of E and then of D^-1."""

    kkt: KktPattern
    unit: Floats


class NormalEquations:
    """Each factorization is for weights W and V, and for the columns `wanted`; z is 0 in the others."""

    def __init__(self, A: RowMatrix, P: RowMatrix | None, pattern: SparsePattern | None, scale: Floats) -> None:
        """`scale` brings the columns of diag(W)^(1/2) A to lengths of about 1."""
        self._scale = scale
        self._A = A
        self._P = P
        self._pattern = pattern
        self._ldl: Ldl | None = None
        self._kept = np.zeros(A.shape[1], bool)  # the columns of `_gram`
        self._space = A.space
        self._gram: Array = np.zeros((0, 0))
        self._weights = np.zeros(A.shape[0])  # that are in `_gram`

    def passes(self, wanted: Mask) -> float:
        """What a factorization costs, in passes over A; infinite if it would be too large."""
        one_pass = pass_seconds(self._A.entries)
        if self._pattern:
            return self._pattern.kkt.analysis.seconds / one_pass
        side = int(wanted.sum())
        if side > LARGEST_DENSE:
            return np.inf
        built = self._gram.size and self._kept[wanted].all()
        flops = 0 if built else self._A.gram_flops() * (side / len(wanted)) ** 2
        return gram_seconds(flops + side**3 / 3) / one_pass

    def diagonal(self, W: Floats, V: Floats, wanted: Mask) -> Solve:
        """Jacobi's preconditioner."""
        diagonal = self._A.column_squares(W) + V + (0 if self._P is None else self._P.diagonal())
        inverse = np.where(wanted & (diagonal > 0), 1 / diagonal, 0)
        return lambda r: inverse * r

    def factor(self, W: Floats, V: Floats, wanted: Mask, likely: Mask, size: float) -> Solve:
        """`likely` columns may be wanted later. `size` is that of a middling weight, in the pattern's units."""
        return self._sparse(self._pattern, W, V, wanted, size) if self._pattern else self._dense(W, V, wanted, likely)

    def _sparse(self, pattern: SparsePattern, W: Floats, V: Floats, wanted: Mask, size: float) -> Solve:
        n = len(V)
        e = pattern.unit[:n]
        top = np.where(wanted, V * e * e / size + SPARSE_FLOOR, HUGE)
        bottom = np.clip(size / (W * pattern.unit[n:] ** 2), SPARSE_FLOOR, HUGE)
        ldl = self._ldl = self._ldl or pattern.kkt.new_factor()
        ldl.factor(pattern.kkt.values(top, bottom, 0.0 if self._P is None else 1 / size), smallest=1 / HUGE, boost=HUGE)
        padding = np.zeros(len(W))
        return lambda r: ldl.solve(np.concatenate([r * e / size, padding]))[:n] * e * wanted

    def _update_gram(self, W: Floats, wanted: Mask, likely: Mask) -> None:
        """Only the rows whose weights have changed are read, unless the Gram matrix lacks a column."""
        fresh = not self._kept[wanted].all()
        if fresh:
            self._kept = wanted | likely
        scale = self._scale[self._kept]
        diagonal = self._space.get(self._gram.diagonal())
        if fresh or diagonal.max() > LARGEST_DOWNDATE * np.median(diagonal):
            self._gram = self._space.xp.zeros((len(scale), len(scale)), np.float64)
            self._weights = np.zeros(len(W))
        columns = np.flatnonzero(self._kept)
        for sign in (1, -1):
            change = sign * (W - self._weights)
            rows = np.flatnonzero(change > 0)
            for part in self._A.select(rows).scaled_grams(np.sqrt(change[rows]), scale, np.float64, columns):
                self._gram += sign * part
        self._weights = W

    def _dense(self, W: Floats, V: Floats, wanted: Mask, likely: Mask) -> Solve:
        self._update_gram(W, wanted, likely)
        columns = np.flatnonzero(wanted)
        inner = self._space.put(np.flatnonzero(wanted[self._kept]))
        matrix = self._gram.take(inner, axis=0).take(inner, axis=1)
        if self._P is not None:
            P = self._P.scaled(self._scale, self._scale, np.float64, dense=True)
            matrix += self._space.put(P[np.ix_(columns, columns)])
        diagonal = self._space.get(matrix.diagonal()) + (V * self._scale**2)[columns]
        inverse = self._space.cholesky(matrix, np.where(diagonal > 0, diagonal, HUGE), (1e-14, 1e-11, 1e-8))
        if inverse is None:
            raise np.linalg.LinAlgError("the normal equations are singular")

        def solve(r: Floats) -> Floats:
            z = np.zeros(len(r))
            z[columns] = inverse((r * self._scale)[columns])
            return z * self._scale

        return solve
