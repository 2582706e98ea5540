"""Passes over a dense or CSR matrix, summed in float64.

`rows` picks the rows that take part, so a folded problem needs no copy of the user's matrix. Each lane takes the rows
between two `edges`, and adds its share of a transposed product into its own `total`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import prange
from numba.extending import overload

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.backends.cpu.jit import REORDER, compiled, helper
from proxserve.solver.backends.cpu.simd import prefetch, stream_four

Rows = Any  # a dense array, or CSR's (starts, columns, entries)
AHEAD = 512  # entries of a sparse matrix to prefetch
TILE_ROWS = 256
TILE_COLUMNS = 128


def by_format(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Any:
    """A function for compiled code that becomes one or the other by its first argument."""

    def chosen(*_: Any) -> None:
        raise NotImplementedError("only compiled code can call this")

    overload(chosen, strict=False, jit_options={"_nrt": False})(
        lambda M, *_: _calling(dense if hasattr(M, "ndim") else sparse)
    )
    return chosen


def _calling(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*arguments)


@helper(forceinline=True)
def sparse_dot(M: Rows, i: int, v: Floats) -> float:
    """Unrolled by hand: the compiler's gathers are slower."""
    starts, columns, entries = M
    k = np.uint64(starts[i])
    end = np.uint64(starts[i + 1])
    one = np.uint64(1)
    two = one + one
    four = np.uint64(4)
    a = b = c = d = 0.0
    while k + four <= end:
        prefetch(columns, np.int64(k) + AHEAD)
        prefetch(entries, np.int64(k) + AHEAD)
        a += entries[k] * v[columns[k]]
        b += entries[k + one] * v[columns[k + one]]
        c += entries[k + two] * v[columns[k + two]]
        d += entries[k + two + one] * v[columns[k + two + one]]
        k += four
    while k < end:
        a += entries[k] * v[columns[k]]
        k += one
    return (a + b) + (c + d)


@helper(forceinline=True)
def sparse_add(M: Rows, i: int, weight: float, total: Floats) -> None:
    starts, columns, entries = M
    for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
        total[columns[k]] += weight * entries[k]


@helper()
def sparse_products(
    M: Rows, rows: Ints, first: int, last: int, v: Floats, Mv: Floats, u: Floats, total: Floats
) -> None:
    for i in range(first, last):
        if len(v):
            Mv[i] = sparse_dot(M, rows[i], v)
        if len(u) and u[i] != 0.0:
            sparse_add(M, rows[i], u[i], total)


@helper(forceinline=True)
def four(values: Any, i: int, last: int) -> Any:
    """From i on; past the end, the last one again."""
    return (
        values[min(i, last - 1)],
        values[min(i + 1, last - 1)],
        values[min(i + 2, last - 1)],
        values[min(i + 3, last - 1)],
    )


@helper()
def dense_products(
    M: Reals, rows: Ints, first: int, last: int, v: Floats, Mv: Floats, u: Floats, total: Floats
) -> None:
    for i in range(first, last, 4):
        now = four(rows, i, last)
        ahead = four(rows, i + 4, last)
        weights = (0.0, 0.0, 0.0, 0.0)
        if len(u):
            weights = (
                u[i],
                u[i + 1] if i + 1 < last else 0.0,
                u[i + 2] if i + 2 < last else 0.0,
                u[i + 3] if i + 3 < last else 0.0,
            )
        adds = weights != (0.0, 0.0, 0.0, 0.0)
        if len(v):
            if adds:
                dots = stream_four(M, now, ahead, v, now, weights, total)
            else:
                dots = stream_four(M, now, ahead, v, now, weights, None)
            for k in range(min(4, last - i)):
                Mv[i + k] = dots[k]
        elif adds:
            stream_four(M, now, ahead, None, now, weights, total[: M.shape[1]])


_products = by_format(dense_products, sparse_products)


@compiled(_nrt=False)
def products_lane(M: Rows, rows: Ints, first: int, last: int, v: Floats, Mv: Floats, u: Floats, total: Floats) -> None:
    """M v and M'u; an empty v or u skips that product."""
    for j in range(len(total)):
        total[j] = 0.0
    _products(M, rows, first, last, v, Mv, u, total)


@compiled(parallel=True)
def products(M: Rows, rows: Ints, edges: Ints, v: Floats, Mv: Floats, u: Floats, partial: Floats) -> None:
    for lane in prange(len(edges) - 1):
        products_lane(M, rows, edges[lane], edges[lane + 1], v, Mv, u, partial[lane])


@helper(forceinline=True)
def run_of_four(i: int, last: int) -> tuple[int, int, int, int]:
    return min(i, last - 1), min(i + 1, last - 1), min(i + 2, last - 1), min(i + 3, last - 1)


@compiled(_nrt=False)
def triangle_lane(W: Reals, first: int, last: int, v: Reals, total: Reals) -> None:
    """These rows' share of W'W v, for a lower triangular W, reading each row once."""
    for j in range(len(total)):
        total[j] = 0.0
    weights = (0.0, 0.0, 0.0, 0.0)
    for i in range(first, last + 4, 4):
        now = run_of_four(i, last)
        behind = run_of_four(max(i - 4, first), last)
        end = min(i + 4, last)
        dots = stream_four(W, now, run_of_four(i + 4, last), v[:end], behind, weights, total)
        weights = (dots[0], dots[1] * (i + 1 < last), dots[2] * (i + 2 < last), dots[3] * (i + 3 < last))


@compiled(parallel=True)
def threaded_triangle(W: Reals, edges: Ints, rhs: Reals, shares: Reals) -> None:
    for lane in prange(len(edges) - 1):
        triangle_lane(W, edges[lane], edges[lane + 1], rhs, shares[lane])


@compiled(_nrt=False)
def dense_squares_lane(M: Reals, rows: Ints, first: int, last: int, u: Floats, total: Floats) -> None:
    """total += |M'|^2 u."""
    for i in range(first, last):
        row = M[rows[i]]
        weight = u[i]
        if weight != 0.0:
            for j in range(len(row)):
                total[j] += weight * np.float64(row[j]) * np.float64(row[j])


@compiled(_nrt=False)
def sparse_squares_lane(M: Rows, rows: Ints, first: int, last: int, u: Floats, total: Floats) -> None:
    starts, columns, entries = M
    for i in range(first, last):
        for k in range(np.uint64(starts[rows[i]]), np.uint64(starts[rows[i] + 1])):
            total[columns[k]] += u[i] * entries[k] * entries[k]


@compiled(_nrt=False, fastmath=REORDER)
def dense_sinkhorn_lane(
    M: Reals, rows: Ints, first: int, last: int, e: Floats, sums: Floats, top: float, floor: float, total: Floats
) -> None:
    """sums = |M|^2 e, and total += |M'|^2 d for d = top / (sums + floor), in one pass. A top of 0 skips the second."""
    for i in range(first, last):
        row = M[rows[i]]
        ahead = M[rows[min(i + 2, last - 1)]]
        squares = 0.0
        for j in range(0, min(len(row), 1024), 16):
            prefetch(ahead, j)
        for j in range(len(row)):
            squares += np.float64(row[j]) * np.float64(row[j]) * e[j]
        sums[i] = squares
        if top > 0.0 and squares > 1e-290:
            weight = top / (squares + floor)
            for j in range(len(row)):
                total[j] += weight * np.float64(row[j]) * np.float64(row[j])


@compiled(_nrt=False)
def sparse_sinkhorn_lane(
    M: Rows, rows: Ints, first: int, last: int, e: Floats, sums: Floats, top: float, floor: float, total: Floats
) -> None:
    starts, columns, entries = M
    for i in range(first, last):
        begin = np.uint64(starts[rows[i]])
        end = np.uint64(starts[rows[i] + 1])
        squares = 0.0
        for k in range(begin, end):
            squares += e[columns[k]] * entries[k] * entries[k]
        sums[i] = squares
        if top > 0.0 and squares > 1e-290:
            weight = top / (squares + floor)
            for k in range(begin, end):
                total[columns[k]] += weight * entries[k] * entries[k]


@compiled(_nrt=False)
def scale_lane(M: Reals, rows: Ints, first: int, last: int, d: Floats, left: int, e: Floats, out: Reals) -> None:
    """Rows `first` to `last` of D M E, from the top of `out`; e is for the columns from `left` on. Entries too small to
    be normal floats become 0, since arithmetic on them is a hundred times slower."""
    for i in range(first, last):
        source = M[rows[i], left : left + len(e)]
        target = out[i - first]
        weight = d[i]
        for j in range(left, left + min(len(e), 256), 16):
            prefetch(M[rows[min(i + 4, last - 1)]], j)
        for j in range(len(source)):
            entry = weight * source[j] * e[j]
            target[j] = entry if abs(entry) > 1e-18 else 0.0


@compiled(_nrt=False)
def scale_transposed_lane(
    M: Reals, rows: Ints, first: int, last: int, d: Floats, e: Floats, tile: Reals, out: Reals
) -> None:
    """Rows `first` to `last` of (D M E)', through a `tile` that fits the cache."""
    for left in range(first, last, TILE_COLUMNS):
        right = min(left + TILE_COLUMNS, last)
        for top in range(0, len(rows), len(tile)):
            end = min(top + len(tile), len(rows))
            scale_lane(M, rows, top, end, d, left, e[left:right], tile)
            for j in range(right - left):
                target = out[left + j, top:end]
                for i in range(len(target)):
                    target[i] = tile[i, j]


@compiled(_nrt=False)
def sparse_gram_lane(M: Rows, first: int, last: int, weights: Floats, gram: Floats) -> None:
    """Add these rows' share of M' diag(weights) M to the lower triangle of `gram`."""
    for i in range(first, last):
        columns = M[1][M[0][i] : M[0][i + 1]]
        row = M[2][M[0][i] : M[0][i + 1]]
        for k in range(len(row)):
            target = gram[columns[k]]
            weight = weights[i] * row[k]
            for j in range(k + 1):
                target[columns[j]] += weight * row[j]
