"""Threaded passes over a dense or CSR matrix, summed in float64.

`rows` picks the rows that take part, so a folded problem needs no copy of the user's matrix. Each lane takes the rows
between two `edges`, and adds its share of a transposed product into its own row of `partial`.
"""

from typing import Any

from numba import prange
from numba.extending import overload

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.cpu.jit import REORDER, compiled

Rows = Any  # a dense array, or CSR's (starts, columns, entries)
_OPTIONS = {"_nrt": False, "fastmath": REORDER, "error_model": "numpy", "forceinline": True}


def row_dot(M: Rows, i: int, v: Floats, squared: bool) -> float:
    """Row i, or its square, times v. Compiled from one of the two forms below."""
    raise NotImplementedError


def add_row(M: Rows, i: int, weight: float, total: Floats, squared: bool) -> None:
    """Add `weight` times row i, or its square, to `total`. Compiled from one of the two forms below."""
    raise NotImplementedError


@overload(row_dot, strict=False, jit_options=_OPTIONS)
def _row_dot(M: Any, *_: Any) -> Any:
    def dense(M: Rows, i: int, v: Floats, squared: bool) -> float:
        row, total = M[i], 0.0
        for j in range(len(row)):
            total += row[j] * v[j] * row[j] if squared else row[j] * v[j]
        return total

    def sparse(M: Rows, i: int, v: Floats, squared: bool) -> float:
        columns, row, total = M[1][M[0][i]:M[0][i + 1]], M[2][M[0][i]:M[0][i + 1]], 0.0
        for k in range(len(row)):
            total += row[k] * v[columns[k]] * row[k] if squared else row[k] * v[columns[k]]
        return total

    return dense if hasattr(M, "ndim") else sparse


@overload(add_row, strict=False, jit_options=_OPTIONS)
def _add_row(M: Any, *_: Any) -> Any:
    def dense(M: Rows, i: int, weight: float, total: Floats, squared: bool) -> None:
        row = M[i]
        for j in range(len(row)):
            total[j] += weight * row[j] * row[j] if squared else weight * row[j]

    def sparse(M: Rows, i: int, weight: float, total: Floats, squared: bool) -> None:
        columns, row = M[1][M[0][i]:M[0][i + 1]], M[2][M[0][i]:M[0][i + 1]]
        for k in range(len(row)):
            total[columns[k]] += weight * row[k] * row[k] if squared else weight * row[k]

    return dense if hasattr(M, "ndim") else sparse


@compiled(_nrt=False)
def products_lane(M: Rows, rows: Ints, first: int, last: int, v: Floats, Mv: Floats, u: Floats, total: Floats) -> None:
    """M v and M'u; an empty v or u skips that product."""
    for j in range(len(total)):
        total[j] = 0.0
    for i in range(first, last):
        if len(v):
            Mv[i] = row_dot(M, rows[i], v, False)
        if len(u) and u[i] != 0.0:
            add_row(M, rows[i], u[i], total, False)


@compiled(parallel=True)
def products(M: Rows, rows: Ints, edges: Ints, v: Floats, Mv: Floats, u: Floats, partial: Floats) -> None:
    for lane in prange(len(edges) - 1):
        products_lane(M, rows, edges[lane], edges[lane + 1], v, Mv, u, partial[lane])


@compiled(_nrt=False)
def sinkhorn_lane(
    M: Rows, rows: Ints, first: int, last: int, e: Floats, sums: Floats, top: float, floor: float, total: Floats
) -> None:
    """sums = |M|^2 e, and total += |M'|^2 d for d = top / (sums + floor), in one pass. A top of 0 skips the second."""
    for i in range(first, last):
        sums[i] = row_dot(M, rows[i], e, True)
        if top > 0.0 and sums[i] > 0.0:
            add_row(M, rows[i], top / (sums[i] + floor), total, True)


@compiled(_nrt=False)
def scale_lane(M: Reals, rows: Ints, first: int, last: int, d: Floats, e: Floats, out: Reals) -> None:
    """Rows `first` to `last` of D M E, from the top of `out`."""
    for i in range(first, last):
        source, target, weight = M[rows[i]], out[i - first], d[i]
        for j in range(len(source)):
            target[j] = weight * source[j] * e[j]


@compiled(_nrt=False)
def scale_transposed_lane(M: Reals, rows: Ints, first: int, last: int, d: Floats, e: Floats, out: Reals) -> None:
    """Rows `first` to `last` of (D M E)', from the top of `out`, in tiles that fit the cache."""
    for left in range(first, last, 64):
        for top in range(0, len(rows), 16):
            tile, weights = rows[top:top + 16], d[top:top + 16]
            for j in range(left, min(left + 64, last)):
                target = out[j - first, top:top + 16]
                for i in range(len(tile)):
                    target[i] = weights[i] * M[tile[i], j] * e[j]


@compiled(_nrt=False)
def sparse_gram_lane(M: Rows, first: int, last: int, weights: Floats, gram: Floats) -> None:
    """Add these rows' share of M' diag(weights) M to the lower triangle of `gram`."""
    for i in range(first, last):
        columns, row = M[1][M[0][i]:M[0][i + 1]], M[2][M[0][i]:M[0][i + 1]]
        for k in range(len(row)):
            target, weight = gram[columns[k]], weights[i] * row[k]
            for j in range(k + 1):
                target[columns[j]] += weight * row[j]
