"""Passes over a matrix on a GPU. Entries keep their precision and sums are in float64, as on the CPU.

Several neighbouring threads, its *lanes*, share a row, so that they read neighbouring memory. `add_up` then adds their
sums in a fixed order. `rows` says where each row of a view stands in the stored matrix.
"""

from proxserve.solver.arrays import Floats, Indices, Reals
from proxserve.solver.backends.portable import kernel, portable

PLAIN, ABSOLUTE, SQUARED = range(3)
CHUNK = 128  # rows of a dense matrix that one thread adds up, in a column


@portable
def _taken(entry: float, kind: int) -> float:
    return entry if kind == PLAIN else abs(entry) if kind == ABSOLUTE else entry * entry


@kernel
def sparse_row_sums(
    first: int,
    last: int,
    stride: int,
    starts: Indices,
    columns: Indices,
    entries: Reals,
    rows: Indices,
    lanes: int,
    kind: int,
    v: Floats,
    partial: Floats,
) -> None:
    for item in range(first, last, stride):
        row = rows[item // lanes]
        total = 0.0
        for k in range(starts[row] + item % lanes, starts[row + 1], lanes):
            total += _taken(entries[k], kind) * v[columns[k]]
        partial[item] = total


@kernel
def dense_row_sums(
    first: int,
    last: int,
    stride: int,
    width: int,
    entries: Reals,
    rows: Indices,
    lanes: int,
    kind: int,
    v: Floats,
    partial: Floats,
) -> None:
    for item in range(first, last, stride):
        start = rows[item // lanes] * width
        total = 0.0
        for j in range(item % lanes, width, lanes):
            total += _taken(entries[start + j], kind) * v[j]
        partial[item] = total


@kernel
def dense_column_sums(
    first: int,
    last: int,
    stride: int,
    width: int,
    entries: Reals,
    rows: Indices,
    height: int,
    kind: int,
    u: Floats,
    partial: Floats,
) -> None:
    for item in range(first, last, stride):
        top = item // width * CHUNK
        column = item % width
        total = 0.0
        for i in range(top, min(top + CHUNK, height)):
            total += _taken(entries[rows[i] * width + column], kind) * u[i]
        partial[item] = total


@kernel
def add_up(
    first: int, last: int, stride: int, partial: Floats, apart: int, count: int, step: int, result: Floats
) -> None:
    for i in range(first, last, stride):
        total = 0.0
        for k in range(count):
            total += partial[i * apart + k * step]
        result[i] = total


@kernel
def sparse_combinations(
    first: int,
    last: int,
    stride: int,
    starts: Indices,
    columns: Indices,
    entries: Reals,
    lines: Indices,
    rows: Indices,
    weights: Floats,
    count: int,
    wanted: Indices,
    scale: Floats,
    result: Floats,
) -> None:
    """An item is one of the `count` wanted columns of a line. Its entry in each row is found by halving."""
    for item in range(first, last, stride):
        column = wanted[item % count]
        total = 0.0
        for k in range(lines[item // count], lines[item // count + 1]):
            low = starts[rows[k]]
            high = starts[rows[k] + 1]
            for _ in range(32):
                if high - low < 2:
                    break
                middle = (low + high) // 2
                if columns[middle] > column:
                    high = middle
                else:
                    low = middle
            if low < high and columns[low] == column:
                total += weights[k] * entries[low]
        result[item] = total * scale[item % count]


@kernel
def dense_combinations(
    first: int,
    last: int,
    stride: int,
    width: int,
    entries: Reals,
    lines: Indices,
    rows: Indices,
    weights: Floats,
    count: int,
    wanted: Indices,
    scale: Floats,
    result: Floats,
) -> None:
    for item in range(first, last, stride):
        column = wanted[item % count]
        total = 0.0
        for k in range(lines[item // count], lines[item // count + 1]):
            total += weights[k] * entries[rows[k] * width + column]
        result[item] = total * scale[item % count]
