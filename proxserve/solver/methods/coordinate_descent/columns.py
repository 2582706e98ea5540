"""Copies of the columns that working sets have used, each in one run of memory, and their weighted products."""

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.cpu.jit import REORDER, THREADS, compiled, helper
from proxserve.solver.backends.cpu.threads import blas_threads
from proxserve.solver.backends.interface import RowMatrix

# Each slot's first and last entry, the entries' rows, and their values. Dense columns list no rows.
Arrays = tuple[Ints, Ints, np.ndarray, Floats]

THREADED_FLOPS = 3e8  # from which a Gram product repays waking the threads of BLAS
BLOCK_ENTRIES = 500_000  # of the weighted copy that a Gram product makes at a time


@helper(forceinline=True, fastmath=REORDER)
def column_dot(arrays: Arrays, slot: int, v: Floats) -> float:
    starts, ends, rows, values = arrays
    first = np.uint64(starts[slot])
    total = 0.0
    if len(rows):
        for k in range(first, np.uint64(ends[slot])):
            total += values[k] * v[rows[k]]
    else:
        for i in range(np.uint64(ends[slot]) - first):
            total += values[first + i] * v[i]
    return total


@helper(forceinline=True, fastmath=REORDER)
def column_add(arrays: Arrays, slot: int, amount: float, weights: Floats, out: Floats) -> None:
    """With no `weights`, each is 1."""
    starts, ends, rows, values = arrays
    first = np.uint64(starts[slot])
    last = np.uint64(ends[slot])
    if len(rows) and len(weights):
        for k in range(first, last):
            out[rows[k]] += amount * values[k] * weights[rows[k]]
    elif len(rows):
        for k in range(first, last):
            out[rows[k]] += amount * values[k]
    elif len(weights):
        for i in range(last - first):
            out[i] += amount * values[first + i] * weights[i]
    else:
        for i in range(last - first):
            out[i] += amount * values[first + i]


@compiled(_nrt=False, fastmath=REORDER)
def _combine(arrays: Arrays, slots: Ints, amounts: Floats, out: Floats) -> None:
    for k in range(len(slots)):
        if amounts[k] != 0:
            column_add(arrays, slots[k], amounts[k], out[:0], out)


@compiled(_nrt=False, fastmath=REORDER)
def _measure(arrays: Arrays, slots: Ints, weights: Floats, v: Floats, squares: Floats, products: Floats) -> None:
    starts, ends, rows, values = arrays
    for slot in slots:
        first = np.uint64(starts[slot])
        total = 0.0
        if len(rows):
            for k in range(first, np.uint64(ends[slot])):
                total += values[k] * values[k] * weights[rows[k]]
        else:
            for i in range(np.uint64(len(weights))):
                total += values[first + i] * values[first + i] * weights[i]
        squares[slot] = total
        products[slot] = column_dot(arrays, slot, v) if len(v) else 0.0


@compiled(_nrt=False, fastmath=REORDER)
def _dots(arrays: Arrays, slots: Ints, v: Floats, out: Floats) -> None:
    for k in range(len(slots)):
        out[k] = column_dot(arrays, slots[k], v)


class Columns:
    """A column has a slot, which it keeps. The *pivot* is a free column, such as an intercept's, that is eliminated.

    A dense copy has lost its part along the pivot, `shifts` times it, so that a column far from 0 does not cancel.
    """

    def __init__(self, A: RowMatrix, pivot: int | None) -> None:
        m, n = A.shape
        self._A = A
        self.sparse = A.sparse
        self.pivot = np.zeros(0)
        self.shifts = np.zeros(n)
        self.arrays: Arrays
        if A.sparse:
            self._all = A.by_columns()
            starts = self._all.indptr.astype(np.int64)
            self.arrays = (starts[:-1], starts[1:], self._all.indices.view(np.uint32), self._all.data)
            self.count = n
        else:
            self._slots = np.full(n, -1)
            self._starts = m * np.arange(n + 1)
            self._reserve(0)
            self.count = 0
        if pivot is not None:
            self.pivot = np.zeros(m)
            if A.sparse:
                _combine(self.arrays, np.array([pivot]), np.ones(1), self.pivot)
            else:
                A.copy_columns(np.array([pivot]), self.pivot[None])
        self.weigh(np.zeros(0))

    @property
    def nbytes(self) -> int:
        used = self.arrays[2].nbytes + self.arrays[3].nbytes if self.sparse else self._copies[: self.count].nbytes
        return used + self._gram.nbytes

    def _reserve(self, count: int) -> None:
        """Memory that is never written costs nothing, so room is taken generously."""
        m, n = self._A.shape
        self._copies = np.empty((min(max(8 * count, 2**24 // m), n), m))
        self.arrays = (self._starts[:-1], self._starts[1:], np.zeros(0, np.uint32), self._copies.ravel())

    def slots(self, columns: Ints) -> Ints:
        """Of rising columns, which are copied if they are new."""
        if self.sparse:
            return columns
        if (new := columns[self._slots[columns] < 0]).size:
            first, last = self.count, self.count + len(new)
            if last > len(self._copies):
                old = self._copies[:first]
                self._reserve(last)
                self._copies[:first] = old
            self._A.copy_columns(new, fresh := self._copies[first:last])
            if self.pivot.size:
                self.shifts[first:last] = fresh @ self.pivot / (self.pivot @ self.pivot)
                for column, shift in zip(fresh, self.shifts[first:last].tolist(), strict=True):
                    column -= shift * self.pivot
            self._slots[new] = np.arange(first, last)
            self.count = last
        return self._slots[columns]

    def entries(self, slots: Ints) -> int:
        starts, ends = self.arrays[:2]
        return int((ends[slots] - starts[slots]).sum()) if self.sparse else len(slots) * self._A.shape[0]

    def combine(self, slots: Ints, amounts: Floats) -> Floats:
        out = np.zeros(self._A.shape[0])
        _combine(self.arrays, slots, amounts, out)
        return out

    def dots(self, slots: Ints, state: Floats) -> Floats:
        """The gradient of these columns, from a state as `sweeps.py` keeps it."""
        out = np.empty(len(slots))
        _dots(self.arrays, slots, state, out)
        return out - self.overlaps[slots] * state[-1]

    def weigh(self, weights: Floats) -> None:
        """Set the rows' weights W. What was computed for equal ones is kept."""
        if len(weights) and (weights is self.weights or np.array_equal(weights, self.weights)):
            return
        self.weights: Floats = weights
        self.even = bool(len(weights)) and weights.min() == weights.max()
        self.weighted_pivot = weights * self.pivot if len(weights) and self.pivot.size else np.zeros(0)
        self.pivot_square = float(self.weighted_pivot @ self.pivot) if self.weighted_pivot.size else np.inf
        self.squares = np.full(self._A.shape[1], -1.0)  # the diagonal of A'WA, once measured
        self.overlaps = np.zeros(self._A.shape[1])  # A'W times the pivot
        self._gram = np.zeros((0, 0))
        self._known = 0

    def measure(self, slots: Ints) -> None:
        if (new := slots[self.squares[slots] < 0]).size:
            _measure(self.arrays, new, self.weights, self.weighted_pivot, self.squares, self.overlaps)

    def whole_gram(self) -> Floats:
        """Of dense columns: A'WA with the pivot eliminated, by slot. Its rows may be longer than `count`."""
        first, last = self._known, self.count
        if first < last:
            self.measure(np.arange(first, last))
            if last > len(self._gram):
                grown = np.empty((side := min(2 * last, self._A.shape[1]), side))
                grown[:first, :first] = self._gram[:first, :first]
                self._gram = grown
            block = self._dense_products(first, last)
            if self.pivot.size:
                block -= np.outer(self.overlaps[first:last], self.overlaps[:last] / self.pivot_square)
            self._gram[first:last, :last] = block
            self._gram[:first, first:last] = block[:, :first].T
            self._known = last
        return self._gram

    def _dense_products(self, first: int, last: int) -> Floats:
        new, every = self._copies[first:last], self._copies[:last]
        with blas_threads(THREADS if new.size * last > THREADED_FLOPS else 1):
            if self.even:
                return self.weights[0] * (new @ every.T)
            if first:
                return (new * self.weights) @ every.T
            total = np.zeros((last, last))
            roots = np.sqrt(self.weights)
            height = max(BLOCK_ENTRIES // last, 1024)
            for top in range(0, len(roots), height):
                block = new[:, top : top + height] * roots[top : top + height]
                total += block @ block.T
            return total

    def gram(self, slots: Ints) -> Floats:
        """The same for some measured columns of either kind, as a copy."""
        if not self.sparse:
            return self.whole_gram().take(slots, axis=0).take(slots, axis=1)
        some = self._all[:, slots]
        overlaps = self.overlaps[slots]
        gram = (some.T @ (sp.diags_array(self.weights) @ some)).toarray()
        return gram - np.outer(overlaps, overlaps / self.pivot_square) if self.pivot.size else gram
