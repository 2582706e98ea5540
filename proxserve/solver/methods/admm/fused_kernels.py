"""One whole iteration in one pass over the matrix.

B is the scaled matrix with its long side as rows. For each block of rows, while it is in cache: form its part of B v,
update those coordinates, take their prox, and add their part of B'(2z - w - B v), which the next projection needs.
`linalg/projection.py` states the algebra. Dense products run in the matrix's precision, and are moved into float64
sums every FLUSH rows.

B is the stored matrix M with its rows and columns times each side's SCALE. M multiplies only a vector's difference from
a CENTRE, whose PRODUCT is known in float64, so rounding shrinks as the iterates settle. The centre of the duals is kept
without its factor 1 / rho.

The prox of most costs runs in vectors, by `functions/ramps.py`. The other costs are mended one by one.
"""

from typing import Any

import numpy as np
from numba import prange

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.backends.cpu.jit import REORDER, compiled, helper
from proxserve.solver.backends.cpu.products import Rows, by_format, run_of_four, sparse_add, sparse_dot
from proxserve.solver.backends.cpu.simd import prefetch, stream_four
from proxserve.solver.functions.ramps import ramp_prox
from proxserve.solver.functions.table import WIDTH, is_smooth
from proxserve.solver.methods.admm.kernels import scaled_prox

FLUSH = 256
BLOCK = 64
BLOCK_BYTES = 131_072  # two blocks stay in a core's own cache

SCALE, CENTRE, PRODUCT = range(3)  # the rows of a side's `frame`

Side = Any  # (table, ramps, unit, w, z, anchor, anchor_z, frame) of the long or the short side
Move = Any  # (step, gain, pull, ratio, wide, mend); a ratio of 0 means no restart


@helper(forceinline=True)
def centre_factors(move: Move) -> tuple[float, float]:
    """For the short side's centre, and for the long side's."""
    return (move[0], 1.0) if move[4] else (1.0, move[0])


@helper(fastmath=REORDER)
def update_long(side: Side, move: Move, first: int, last: int, work: Floats) -> float:
    """`update`, from and to the terms of M."""
    products = work[0]
    result = work[1]
    of_short, of_long = centre_factors(move)
    frame = side[7]
    scale = frame[SCALE, first:last]
    centre = frame[CENTRE, first:last]
    known = frame[PRODUCT, first:last]
    w = side[3][first:last]
    z = side[4][first:last]
    for k in range(len(w)):
        products[k] = (products[k] + of_short * known[k]) * scale[k]
    squares = update(side, move, first, last, products, 1.0 - 2.0 * move[4])
    for k in range(len(w)):
        result[k] = (2.0 * z[k] - w[k] - products[k]) * scale[k] - of_long * centre[k]
    return squares


@compiled(_nrt=False, fastmath=REORDER)
def update(side: Side, move: Move, first: int, last: int, products: Floats, sign: float) -> float:
    """Advance these coordinates toward their projection. Returns |r|^2."""
    table = side[0]
    ramps = side[1]
    unit = side[2]
    w = side[3][first:last]
    z = side[4][first:last]
    anchor = side[5][first:last]
    anchor_z = side[6][first:last]
    step, gain, pull, ratio, wide, mend = move
    squares = 0.0
    for k in range(len(w)):
        r = wide * (2.0 * z[k] - w[k]) + sign * products[k] - z[k]
        squares += r * r
        w[k] = pull * anchor[k] + (1.0 - pull) * (w[k] + gain * r)
    ramp_prox(ramps, first, last, step, w, z)
    if mend:
        for k in range(len(w)):
            if is_smooth(table, (first + k) * WIDTH):
                z[k] = scaled_prox(table, first + k, w[k], unit[first + k], step)
    if ratio > 0.0:
        for k in range(len(w)):
            w[k] = anchor[k] = z[k] + ratio * (w[k] - z[k])
            anchor_z[k] = z[k]
    return squares


@helper()
def sparse_sweep(
    M: Rows, first: int, last: int, v: Floats, side: Side, move: Move, total: Floats, scratch: Reals, work: Floats
) -> float:
    squares = 0.0
    for top in range(first, last, BLOCK // 2):
        end = min(top + BLOCK // 2, last)
        for i in range(top, end):
            work[0, i - top] = sparse_dot(M, i, v)
        squares += update_long(side, move, top, end, work)
        for i in range(top, end):
            sparse_add(M, i, work[1, i - top], total)
    return squares


@helper(forceinline=True)
def prefetch_side(side: Side, i: int) -> None:
    """These are too many streams, in bursts too short, for the processor to foresee."""
    ramps = side[1]
    frame = side[7]
    count = len(side[3])
    for k in range(WIDTH):
        prefetch(ramps, k * count + i)
    for k in range(len(frame)):
        prefetch(frame, k * count + i)
    prefetch(side[3], i)
    prefetch(side[4], i)
    prefetch(side[5], i)


@helper()
def dense_sweep(
    M: Reals, first: int, last: int, v: Floats, side: Side, move: Move, total: Floats, scratch: Reals, work: Floats
) -> float:
    """Each block is added while the next is read, so that memory is never idle."""
    count = len(v)
    products = work[0]
    weights = work[1]
    narrow_v = scratch[0, :count]
    recent = scratch[1, :count]
    block = min(max(BLOCK_BYTES // M.strides[0] // 4, 1) * 4, BLOCK)
    for j in range(count):
        narrow_v[j] = v[j]
        recent[j] = 0.0
    for k in range(block):
        weights[k] = 0.0
    squares = 0.0
    unflushed = 0
    for top in range(first, last + block, block):
        for k in range(0, block, 4):
            if k % 8 == 0:
                prefetch_side(side, top + k + 7)
            behind = run_of_four(max(top - block, first) + k, last)
            factors = (weights[k], weights[k + 1], weights[k + 2], weights[k + 3])
            products[k], products[k + 1], products[k + 2], products[k + 3] = stream_four(
                M, run_of_four(top + k, last), run_of_four(top + k + 4, last), narrow_v, behind, factors, recent
            )
        if top < last:
            for k in range(last - top, block):
                weights[k] = 0.0
            squares += update_long(side, move, top, min(top + block, last), work)
        unflushed += block
        if unflushed >= FLUSH or top >= last:
            unflushed = 0
            for j in range(count):
                total[j] += recent[j]
                recent[j] = 0.0
    return squares


sweep = by_format(dense_sweep, sparse_sweep)


@compiled(_nrt=False)
def long_lane(
    M: Rows, first: int, last: int, v: Floats, side: Side, move: Move, partial: Floats, scratch: Reals, work: Floats
) -> None:
    """Leaves these rows' share of the next residual in `partial`, and their |r|^2 after it."""
    for j in range(len(v)):
        partial[j] = 0.0
    partial[len(v)] = sweep(M, first, last, v, side, move, partial[: len(v)], scratch, work)


@compiled(parallel=True)
def threaded_long(
    M: Rows,
    edges: Ints,
    v: Floats,
    move: Move,
    partial: Floats,
    scratch: Reals,
    work: Floats,
    table: Floats,
    ramps: Floats,
    unit: Floats,
    w: Floats,
    z: Floats,
    anchor: Floats,
    anchor_z: Floats,
    frame: Floats,
) -> None:
    for lane in prange(len(edges) - 1):
        side = (table, ramps, unit, w, z, anchor, anchor_z, frame)
        long_lane(M, edges[lane], edges[lane + 1], v, side, move, partial[lane], scratch[lane], work[lane])


@compiled(_nrt=False)
def gather(short: Side, move: Move, v: Floats, partial: Floats, rhs: Reals) -> None:
    """The residual of the last v."""
    w = short[3]
    z = short[4]
    scale = short[7][SCALE]
    sign = 1.0 - 2.0 * move[4]
    for j in range(len(v)):
        total = 0.0
        for lane in range(len(partial)):
            total += partial[lane, j]
        rhs[j] = sign * (2.0 * z[j] - w[j]) - v[j] + scale[j] * total


@compiled(_nrt=False)
def short_side(short: Side, move: Move, shares: Reals, v: Floats, for_M: Floats, known: Floats) -> float:
    """Correct v, and advance the short side. Leaves in `known` what the centre adds to the next residual."""
    frame = short[7]
    of_short, of_long = centre_factors(move)
    for j in range(len(v)):
        for lane in range(len(shares)):
            v[j] += shares[lane, j]
        for_M[j] = frame[SCALE, j] * v[j] - of_short * frame[CENTRE, j]
        known[j] = of_long * frame[PRODUCT, j]
    return update(short, move, np.int64(0), len(v), v, np.float64(1.0))
