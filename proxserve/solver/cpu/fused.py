"""One whole iteration in one pass over the matrix.

B is the scaled matrix with its long side as rows. For each row, while it is in cache: form its part of B v, update
that coordinate, take its prox, and add its part of B'(2z - w - B v), which the next projection needs.
`projection.GramProjection` states the algebra. Dense products run in the matrix's precision, and are moved into
float64 sums every FLUSH rows.
"""

from typing import Any

from numba import prange
from numba.extending import overload

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.cpu.jit import REORDER, compiled, helper
from proxserve.solver.cpu.products import Rows, add_row, row_dot
from proxserve.solver.kernels.iteration import scaled_prox

FLUSH = 256
Side = Any  # (table, unit, w, z, anchor, anchor_z) of the long or the short side
Move = Any  # (step, gain, pull, ratio), where a ratio of 0 means no restart


@helper(forceinline=True)
def update(side: Side, move: Move, i: int, product: float, reflected_share: float, sign: float) -> tuple[float, float]:
    """Advance coordinate i toward its projection. Returns its new 2z - w, and the residual squared."""
    table, unit, w, z, anchor, anchor_z = side
    step, gain, pull, ratio = move
    r = reflected_share * (2.0 * z[i] - w[i]) + sign * product - z[i]
    new_w = pull * anchor[i] + (1.0 - pull) * (w[i] + gain * r)
    new_z = scaled_prox(table, i, new_w, unit[i], step)
    if ratio > 0.0:
        new_w = new_z + ratio * (new_w - new_z)
        anchor[i] = new_w
        anchor_z[i] = new_z
    w[i] = new_w
    z[i] = new_z
    return 2.0 * new_z - new_w, r * r


@helper(fastmath=REORDER, forceinline=True)
def stream_four(B: Reals, i: int, behind: int, v: Reals, weights: Reals, total: Reals) -> Any:
    """Dot four rows with v while adding four earlier ones to `total`, so that memory is never idle."""
    a0, a1, a2, a3 = B[i], B[i + 1], B[i + 2], B[i + 3]
    b0, b1, b2, b3 = B[behind], B[behind + 1], B[behind + 2], B[behind + 3]
    w0, w1, w2, w3 = weights[0], weights[1], weights[2], weights[3]
    d0 = d1 = d2 = d3 = B.dtype.type(0)
    for j in range(len(a0)):
        here = v[j]
        d0 += a0[j] * here
        d1 += a1[j] * here
        d2 += a2[j] * here
        d3 += a3[j] * here
        total[j] += w0 * b0[j] + w1 * b1[j] + w2 * b2[j] + w3 * b3[j]
    return d0, d1, d2, d3


@helper()
def sweep_rows(B: Rows, first: int, last: int, v: Floats, side: Side, move: Move, wide: float, total: Floats) -> float:
    squares = 0.0
    for i in range(first, last):
        product = row_dot(B, i, v, False)
        reflected, square = update(side, move, i, product, wide, 1.0 - 2.0 * wide)
        squares += square
        add_row(B, i, reflected - product, total, False)
    return squares


@helper()
def sweep_fours(
    B: Reals, first: int, last: int, v: Floats, side: Side, move: Move, wide: float, total: Floats, scratch: Reals
) -> float:
    count = len(v)
    narrow_v, recent, weights = scratch[0, :count], scratch[1, :count], scratch[2, :4]
    for j in range(count):
        narrow_v[j] = v[j]
        recent[j] = 0.0
    for k in range(4):
        weights[k] = 0.0
    squares, behind, end = 0.0, first, first + (last - first) // 4 * 4
    for i in range(first, end, 4):
        dots = stream_four(B, i, behind, narrow_v, weights, recent)
        for k in range(4):
            reflected, square = update(side, move, i + k, dots[k], wide, 1.0 - 2.0 * wide)
            weights[k] = reflected - dots[k]
            squares += square
        behind = i
        if (i - first) % FLUSH == 0 or i + 4 == end:
            for j in range(count):
                total[j] += recent[j]
                recent[j] = 0.0
    for k in range(min(4, end - first)):
        add_row(B, behind + k, float(weights[k]), total, False)
    return squares + sweep_rows(B, end, last, v, side, move, wide, total)


def sweep(
    B: Rows, first: int, last: int, v: Floats, side: Side, move: Move, wide: float, total: Floats, scratch: Reals
) -> float:
    """Compiled to `sweep_fours` for a dense B, and to `sweep_rows` for a sparse one."""
    raise NotImplementedError


@overload(sweep, strict=False, jit_options={"_nrt": False})
def _sweep(B: Any, *_: Any) -> Any:
    if hasattr(B, "ndim"):
        return lambda B, i, j, v, side, move, wide, total, scratch: sweep_fours(
            B, i, j, v, side, move, wide, total, scratch)
    return lambda B, i, j, v, side, move, wide, total, scratch: sweep_rows(B, i, j, v, side, move, wide, total)


@compiled(_nrt=False)
def long_lane(
    B: Rows, first: int, last: int, v: Floats, side: Side, move: Move, wide: float, partial: Floats, scratch: Reals
) -> None:
    """Leaves B'(2z - w - B v) in `partial`, and the squared residual after it."""
    for j in range(len(v)):
        partial[j] = 0.0
    partial[len(v)] = sweep(B, first, last, v, side, move, wide, partial[:len(v)], scratch)


@compiled(_nrt=False, fastmath=REORDER)
def inverse_lane(inverse: Reals, first: int, last: int, rhs: Reals, v: Floats) -> None:
    for i in range(first, last):
        row, total = inverse[i], inverse.dtype.type(0)
        for j in range(len(row)):
            total += row[j] * rhs[j]
        v[i] += total


@compiled(_nrt=False)
def gather_rhs(side: Side, wide: float, v: Floats, partial: Floats, rhs: Reals) -> None:
    w, z = side[2], side[3]
    for j in range(len(v)):
        total = (1.0 - 2.0 * wide) * (2.0 * z[j] - w[j]) - v[j]
        for lane in range(len(partial)):
            total += partial[lane, j]
        rhs[j] = total


@compiled(_nrt=False)
def short_side(side: Side, move: Move, wide: float, v: Floats, partial: Floats) -> float:
    """Advance the short side, and return the whole squared residual."""
    squares = 0.0
    for j in range(len(v)):
        squares += update(side, move, j, v[j], wide, 1.0)[1]
    for lane in range(len(partial)):
        squares += partial[lane, len(v)]
    return squares


@compiled(parallel=True)
def threaded_passes(
    B: Rows, edges: Ints, inverse: Reals, rhs: Reals, v: Floats, table: Floats, unit: Floats, w: Floats, z: Floats,
    anchor: Floats, anchor_z: Floats, move: Move, wide: float, partial: Floats, scratch: Reals,
) -> None:
    lanes = len(edges) - 1
    for lane in prange(lanes):
        inverse_lane(inverse, len(v) * lane // lanes, len(v) * (lane + 1) // lanes, rhs, v)
    for lane in prange(lanes):
        side = (table, unit, w, z, anchor, anchor_z)
        long_lane(B, edges[lane], edges[lane + 1], v, side, move, wide, partial[lane], scratch[lane])
