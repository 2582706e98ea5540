"""Sparse LDL' of a quasi-definite matrix, left-looking by supernodes.

L is unit lower triangular, in CSC without its diagonal. A supernode is a run of columns that share their rows below
the run, so each column's rows are a suffix of the first's.
"""

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.cpu.jit import REORDER, compiled

WIDEST = 96  # columns in a supernode: enough for BLAS, few enough for the panel's own plain loops
BLAS_FROM = 4000  # multiply-adds in an update


@compiled()
def elimination_tree(starts: Ints, columns: Ints, most: int) -> tuple[Ints, Ints, bool]:
    """Parents and column counts of L from the lower triangle's rows, giving up once L has `most` entries."""
    size = len(starts) - 1
    parent = np.full(size, -1)
    counts = np.zeros(size, np.int64)
    seen = np.full(size, -1)
    total = 0
    for row in range(size):
        seen[row] = row
        for k in range(starts[row], starts[row + 1]):
            node = columns[k]
            while seen[node] != row:
                if parent[node] < 0:
                    parent[node] = row
                seen[node] = row
                counts[node] += 1
                total += 1
                node = parent[node]
        if total > most:
            return parent, counts, False
    return parent, counts, True


@compiled()
def postorder(parent: Ints) -> Ints:
    """Each node's place in an order that keeps subtrees together, which makes supernodes as wide as they can be."""
    size = len(parent)
    span = np.ones(size, np.int64)
    place = np.empty(size, np.int64)
    room = np.empty(size, np.int64)
    for node in range(size):
        if parent[node] >= 0:
            span[parent[node]] += span[node]
    roots = size
    for node in range(size - 1, -1, -1):
        if parent[node] < 0:
            place[node] = roots - 1
            roots -= span[node]
        else:
            place[node] = room[parent[node]] - 1
            room[parent[node]] -= span[node]
        room[node] = place[node]
    return place


@compiled()
def pattern(starts: Ints, columns: Ints, parent: Ints, Lp: Ints, Li: Ints) -> Ints:
    """Fill in the rows of L, and return the supernodes' edges."""
    size = len(parent)
    seen = np.full(size, -1)
    free = Lp[:-1].copy()
    for row in range(size):
        seen[row] = row
        for k in range(starts[row], starts[row + 1]):
            node = columns[k]
            while seen[node] != row:
                seen[node] = row
                Li[free[node]] = row
                free[node] += 1
                node = parent[node]
    edges = np.zeros(size + 1, np.int64)
    count = 0
    for j in range(1, size):
        nested = parent[j - 1] == j and Lp[j] - Lp[j - 1] == Lp[j + 1] - Lp[j] + 1
        if not nested or j - edges[count] == WIDEST:
            count += 1
            edges[count] = j
    edges[count + 1] = size
    return edges[: count + 2]


@compiled(fastmath=REORDER)
def subtract_update(
    Lp: Ints,
    Li: Ints,
    Lx: Floats,
    pivots: Floats,
    left: int,
    right: int,
    height: int,
    reach: int,
    slot: Ints,
    panel: Floats,
    work: Floats,
) -> None:
    """Subtract from `panel` the last `height` rows of columns `left` to `right`, times their first `reach` rows."""
    rows = Li[Lp[right] - height : Lp[right]]
    width = right - left
    if width * height * reach < BLAS_FROM or width < 4:
        total = work[0, :height]
        for c in range(reach):
            for i in range(height):
                total[i] = 0.0
            for j in range(left, right):
                column = Lx[Lp[j + 1] - height + c : Lp[j + 1]]
                weight = column[0] * pivots[j]
                for i in range(len(column)):
                    total[i] += weight * column[i]
            target = panel[slot[rows[c]]]
            below = rows[c:]
            for i in range(len(below)):
                target[slot[below[i]]] -= total[i]
        return
    block = work[0, : width * height].reshape((width, height))
    head = work[1, : reach * width].reshape((reach, width))
    for j in range(width):
        column = Lx[Lp[left + j + 1] - height : Lp[left + j + 1]]
        copy = block[j]
        for i in range(height):
            copy[i] = column[i]
        for c in range(reach):
            head[c, j] = column[c] * pivots[left + j]
    product = work[2, : reach * height].reshape((reach, height))
    np.dot(head, block, product)
    for c in range(reach):
        target = panel[slot[rows[c]]]
        below = rows[c:]
        total = product[c, c:]
        for i in range(len(below)):
            target[slot[below[i]]] -= total[i]


@compiled(fastmath=REORDER)
def factor_supernodes(
    first: int,
    last: int,
    edges: Ints,
    owner: Ints,
    Kp: Ints,
    Ki: Ints,
    Kx: Floats,
    signs: Floats,
    Lp: Ints,
    Li: Ints,
    Lx: Floats,
    pivots: Floats,
    links: Ints,
    slot: Ints,
    work: Floats,
    smallest: float,
    boost: float,
) -> int:
    """Factor supernodes `first` to `last`. Returns how many pivots were under `smallest` and were set to `boost`.

    `links` holds, for each supernode, the head of the list of those that update it next, the next on its own list,
    and how many of its rows are still to be used.
    """
    head = links[0]
    following = links[1]
    remaining = links[2]
    boosted = 0
    for node in range(first, last):
        left = edges[node]
        right = edges[node + 1]
        width = right - left
        height = Lp[left + 1] - Lp[left] + 1
        slot[left] = 0
        for i in range(height - 1):
            slot[Li[Lp[left] + i]] = i + 1
        panel = work[3, : width * height].reshape((width, height))
        for j in range(width):
            for i in range(height):
                panel[j, i] = 0.0
            for k in range(Kp[left + j], Kp[left + j + 1]):
                panel[j, slot[Ki[k]]] = Kx[k]
        source = head[node]
        while source >= 0:
            after = following[source]
            end = Lp[edges[source + 1]]
            rest = remaining[source]
            reach = 1
            while reach < rest and Li[end - rest + reach] < right:
                reach += 1
            subtract_update(Lp, Li, Lx, pivots, edges[source], edges[source + 1], rest, reach, slot, panel, work)
            remaining[source] = rest - reach
            if reach < rest:
                target = owner[Li[end - rest + reach]]
                following[source] = head[target]
                head[target] = source
            source = after
        for j in range(width):
            mine = panel[j, j:]
            for k in range(left, left + j):
                column = Lx[Lp[k + 1] - len(mine) : Lp[k + 1]]
                weight = column[0] * pivots[k]
                for i in range(len(mine)):
                    mine[i] -= weight * column[i]
            pivot = mine[0]
            if not pivot * signs[left + j] > smallest:
                pivot = signs[left + j] * boost
                boosted += 1
            pivots[left + j] = pivot
            column = Lx[Lp[left + j] : Lp[left + j + 1]]
            below = mine[1:]
            scale = 1.0 / pivot
            for i in range(len(column)):
                column[i] = below[i] * scale
        remaining[node] = height - width
        if height > width:
            target = owner[Li[Lp[right - 1]]]
            following[node] = head[target]
            head[target] = node
    return boosted


@compiled(_nrt=False, fastmath=REORDER)
def solve(Lp: Ints, Li: Ints, Lx: Floats, pivots: Floats, order: Ints, rhs: Floats, work: Floats, out: Floats) -> None:
    size = len(pivots)
    for j in range(size):
        work[j] = rhs[order[j]]
    for j in range(size):
        here = work[j]
        for k in range(np.uint64(Lp[j]), np.uint64(Lp[j + 1])):
            work[Li[k]] -= Lx[k] * here
    for j in range(size - 1, -1, -1):
        total = work[j] / pivots[j]
        for k in range(np.uint64(Lp[j]), np.uint64(Lp[j + 1])):
            total -= Lx[k] * work[Li[k]]
        work[j] = total
        out[order[j]] = total
