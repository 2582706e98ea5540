"""Sparse LDL': an ordering and a count of the fill first, then any number of factorizations on that pattern.

It is our own because the count must come before any arithmetic, to choose between direct and indirect, and because
Newton steps need small pivots repaired and long factorizations interrupted.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.linalg import ldl_kernels as kernels

MOST_FILL = 150_000_000  # entries of L, at 12 bytes each
SLICE_FLOPS = 1e9  # between two chances to be interrupted


def fill_reducing_order(rows: Ints, columns: Ints, size: int) -> Ints:
    """Leaves first, since they cause no fill; nearly full rows last, since they defeat METIS; its order between."""
    off = rows != columns
    graph = sp.csr_array((np.ones(off.sum(), bool), (rows[off], columns[off])), shape=(size, size))
    graph = graph + graph.T
    degree = np.diff(graph.indptr)
    leaf = degree <= 1
    crowded = degree > max(40, 10 * np.sqrt(size))
    middle = np.flatnonzero(~leaf & ~crowded)
    inner = graph[middle][:, middle]
    if inner.nnz:
        adjacency = pymetis.CSRAdjacency(inner.indptr.astype(np.int64), inner.indices.astype(np.int64))
        middle = middle[np.asarray(pymetis.nested_dissection(adjacency)[0])]
    last = np.flatnonzero(crowded)
    return np.concatenate([np.flatnonzero(leaf), middle, last[np.argsort(degree[last], kind="stable")]])


class Analysis:
    """The pattern of L for a symmetric matrix with these entries: each pair once, and the whole diagonal."""

    def __init__(self, rows: Ints, columns: Ints, size: int, order: Ints | None = None) -> None:
        self.size = size
        self._rows = rows
        self._columns = columns
        self.order = fill_reducing_order(rows, columns, size) if order is None else order
        parent, counts, self.feasible = kernels.elimination_tree(*self._lower_rows(), MOST_FILL)
        self.fill = int(counts.sum())
        self.flops = float(np.square(counts, dtype=np.float64).sum()) if self.feasible else np.inf
        place = kernels.postorder(parent)
        back = np.argsort(place)
        self.order = self.order[back]
        self.counts = counts[back]
        self._parent = np.where(parent[back] < 0, -1, place[parent[back]])

    def _lower(self) -> Any:
        """The permuted lower triangle, each entry holding its place in the caller's list."""
        place = np.argsort(self.order)
        one = place[self._rows]
        other = place[self._columns]
        triangle = (np.maximum(one, other), np.minimum(one, other))
        return sp.coo_array((np.arange(len(one)), triangle), shape=(self.size, self.size))

    def _lower_rows(self) -> tuple[Ints, Ints]:
        lower = self._lower().tocsr()
        return lower.indptr.astype(np.int64), lower.indices.astype(np.int64)

    @cached_property
    def structure(self) -> dict[str, Any]:
        Lp = np.concatenate([[0], np.cumsum(self.counts)])
        Li = np.empty(self.fill, np.uint32)
        edges = kernels.pattern(*self._lower_rows(), self._parent, Lp, Li)
        lower = self._lower().tocsc()
        done = np.cumsum(np.square(self.counts, dtype=np.float64))[edges[1:] - 1] // SLICE_FLOPS
        return {
            "Lp": Lp,
            "Li": Li,
            "edges": edges,
            "owner": np.repeat(np.arange(len(edges) - 1), np.diff(edges)),
            "Kp": lower.indptr.astype(np.int64),
            "Ki": lower.indices.astype(np.int64),
            "source": lower.data,
            "slices": [0, *(np.flatnonzero(np.diff(done)) + 1).tolist(), len(edges) - 1],
        }

    @property
    def seconds(self) -> float:
        """A rough time for one factorization."""
        return self.flops / 8e9 + self.fill * 2e-8


class Ldl:
    def __init__(self, analysis: Analysis, signs: Floats) -> None:
        """`signs` says which pivots are positive and which negative."""
        self.analysis = analysis
        self.order = analysis.order
        self._signs = signs[analysis.order]
        self.Lp = analysis.structure["Lp"]
        self.Li = analysis.structure["Li"]
        self.Lx = np.empty(analysis.fill)
        self.pivots = np.empty(analysis.size)
        self._work = np.empty(analysis.size)

    @property
    def nbytes(self) -> int:
        return 12 * self.analysis.fill + 40 * len(self.analysis.structure["Ki"]) + 80 * self.analysis.size

    def factor(
        self,
        values: Floats,
        checkpoint: Callable[[], None] = lambda: None,
        smallest: float = 1e-13,
        boost: float = 2e-7,
    ) -> int:
        """Factor the matrix with these `values` at the analysed entries. Returns the number of repaired pivots."""
        s = self.analysis.structure
        links = np.full((3, len(s["edges"])), -1)
        slot = np.empty(self.analysis.size, np.uint32)
        work = np.empty((4, kernels.WIDEST * (int(self.analysis.counts.max()) + 1)))
        entries = values[s["source"]]
        boosted = 0
        for first, last in pairwise(s["slices"]):
            boosted += kernels.factor_supernodes(
                first,
                last,
                s["edges"],
                s["owner"],
                s["Kp"],
                s["Ki"],
                entries,
                self._signs,
                self.Lp,
                self.Li,
                self.Lx,
                self.pivots,
                links,
                slot,
                work,
                smallest,
                boost,
            )
            checkpoint()
        return boosted

    def times(self, v: Floats, out: Floats) -> None:
        """Apply the inverse."""
        kernels.solve(self.Lp, self.Li, self.Lx, self.pivots, self.order, v, self._work, out)

    def solve(self, v: Floats) -> Floats:
        out = np.empty(len(v))
        self.times(v, out)
        return out
