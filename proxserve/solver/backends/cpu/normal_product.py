"""M'(weights M v + offsets) for a dense M, reading each row from memory once."""

from numba import prange

from proxserve.solver.arrays import Floats, Ints, Reals
from proxserve.solver.backends.cpu.jit import compiled
from proxserve.solver.backends.cpu.products import four
from proxserve.solver.backends.cpu.simd import stream_four


@compiled(_nrt=False)
def dense_lane(
    M: Reals, rows: Ints, first: int, last: int, v: Floats, Mv: Floats, weights: Floats, u: Floats, total: Floats
) -> None:
    """`u` comes in as the offsets, and has weights M v added. Four rows are added up while the next four are read."""
    for j in range(len(total)):
        total[j] = 0.0
    if first == last:
        return
    forces = (0.0, 0.0, 0.0, 0.0)
    for i in range(first, last + 4, 4):
        behind = four(rows, max(i - 4, first), last)
        dots = stream_four(M, four(rows, i, last), four(rows, i + 4, last), v, behind, forces, total)
        for k in range(min(4, last - i)):
            Mv[i + k] = dots[k]
            u[i + k] += weights[i + k] * dots[k]
        forces = (
            u[i] if i < last else 0.0,
            u[i + 1] if i + 1 < last else 0.0,
            u[i + 2] if i + 2 < last else 0.0,
            u[i + 3] if i + 3 < last else 0.0,
        )


@compiled(parallel=True)
def dense(
    M: Reals, rows: Ints, edges: Ints, v: Floats, Mv: Floats, weights: Floats, u: Floats, partial: Floats
) -> None:
    for lane in prange(len(edges) - 1):
        dense_lane(M, rows, edges[lane], edges[lane + 1], v, Mv, weights, u, partial[lane])
