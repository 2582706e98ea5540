"""Rows that leave the iteration.

A row whose cost is linear adds its slope times the row to the cost of x. So does a piecewise-linear row that stays on
one piece, for as long as it does: see `working_set.py`. An empty row adds a constant.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.cpu.jit import compiled
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.kernels.separable import (
    KINK,
    LEFT,
    LINEAR,
    LOWER,
    RIGHT,
    UPPER,
    WIDTH,
    D,
    E,
    H,
    nearest_subgradient,
    value,
)
from proxserve.solver.model import Model

CONSTANT_SLOPE, KINKED, BOUNDED, CURVED = range(4)  # the middle two are piecewise linear
MOST_RUNS = 64


@compiled(_nrt=False)
def _classify(table: Floats, empty: np.ndarray, kinds: np.ndarray) -> None:
    for i in range(len(kinds)):
        at = i * WIDTH
        low, high = table[at + LOWER], table[at + UPPER]
        if (
            empty[i]
            and low <= 0.0 <= high
            and np.isfinite(value(table, at, 0.0) + nearest_subgradient(table, at, 0.0, 0.0))
        ):
            kinds[i] = CONSTANT_SLOPE
        elif table[at + H] != LINEAR or table[at + E] > 0.0 or low == high:
            kinds[i] = CURVED
        elif low > -np.inf or high < np.inf:
            kinds[i] = BOUNDED
        else:
            kinds[i] = CONSTANT_SLOPE if table[at + LEFT] == table[at + RIGHT] else KINKED


@compiled(_nrt=False)
def _linearize(table: Floats, kept: np.ndarray, kinds: np.ndarray, y: Floats, slopes: Floats) -> float:
    """Each folded row's slope at its y. Returns the sum of their tangents' values at 0."""
    constant = 0.0
    for i in range(len(kinds)):
        at = i * WIDTH
        if kept[i]:
            slopes[i] = 0.0
        elif kinds[i] == CONSTANT_SLOPE:
            flat = table[at + H] == LINEAR and table[at + LEFT] == table[at + RIGHT]
            slopes[i] = table[at + LEFT] + table[at + D] if flat else nearest_subgradient(table, at, 0.0, 0.0)
            constant += value(table, at, 0.0)
        else:
            rise = table[at + LEFT] if y[i] < table[at + KINK] else table[at + RIGHT]
            slopes[i] = rise + table[at + D]
            constant -= rise * table[at + KINK]
    return constant


class RowSums:
    """A'w for weights that are constant over long runs, from cached sums of those runs: a new weight costs no pass."""

    def __init__(self, A: HostMatrix) -> None:
        self._A = A
        self._sums: dict[tuple[int, int], Floats] = {}

    def times(self, weights: Floats) -> Floats:
        edges = np.flatnonzero(weights[1:] != weights[:-1]) + 1
        if len(edges) >= MOST_RUNS or self._A.entries < 1_000_000:
            return self._A.transposed_dot(weights)
        if len(self._sums) > 4 * MOST_RUNS:
            self._sums.clear()
        total = np.zeros(self._A.shape[1])
        for run in pairwise([0, *edges.tolist(), len(weights)]):
            if weights[run[0]]:
                if run not in self._sums:
                    self._sums[run] = self._A.select(np.arange(*run)).transposed_dot(np.ones(run[1] - run[0]))
                total += weights[run[0]] * self._sums[run]
        return total


@dataclass
class Fold:
    model: Model  # on the kept rows
    rows: Ints
    slopes: Floats  # of every row; 0 where kept
    shift: Floats  # A' slopes


class Folder:
    def __init__(self, whole: Model, sums: RowSums) -> None:
        self.whole, self._sums = whole, sums
        self.row_table = whole.table[whole.columns :]
        self.kinds = np.empty(len(self.row_table), np.int8)
        _classify(self.row_table.ravel(), whole.A.empty_rows, self.kinds)

    @property
    def piecewise(self) -> np.ndarray:
        return (self.kinds == KINKED) | (self.kinds == BOUNDED)

    def tangents(self, kept: np.ndarray, y: Floats | None = None) -> tuple[Floats, Floats, float]:
        """The slopes of the rows that are not kept, and the linear cost of x and the constant that they add up to."""
        slopes = np.empty(len(kept))
        constant = _linearize(self.row_table.ravel(), kept, self.kinds, slopes if y is None else y, slopes)
        return slopes, self._sums.times(slopes), constant

    def fold(self, rows: Ints, y: Floats | None = None) -> Fold:
        """Keep `rows`; the piecewise-linear ones among the others are taken to stay on the piece that holds y."""
        whole, n, m = self.whole, self.whole.columns, len(self.kinds)
        if len(rows) == m:
            return Fold(whole, rows, np.zeros(m), np.zeros(n))
        kept = np.zeros(m, bool)
        kept[rows] = True
        slopes, shift, constant = self.tangents(kept, y)
        table = whole.table.take(np.concatenate([np.arange(n), rows + n]), axis=0)
        table[:n, D] += shift
        return Fold(Model(whole.A.select(rows), table, whole.constant + constant), rows, slopes, shift)
