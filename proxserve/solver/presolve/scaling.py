"""Equilibration: diagonal D and E that bring the singular values of D A E near 1.

D is constant over each cone, since only then does it keep a cone a cone.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, add_by_index
from proxserve.solver.backends.interface import RowMatrix, can_fetch
from proxserve.solver.functions.cone_projection import within_cones
from proxserve.solver.functions.cones import Cones

Scaling = tuple[Floats, Floats]  # the diagonals of D and E
GEOMETRIC_ENTRIES = 5_000  # a sweep over so many takes some 30 microseconds
GEOMETRIC_SWEEPS = 50
DWARFING = 100.0  # of squared lengths


def sinkhorn_knopp(A: RowMatrix, precision: Any, sweeps: int = 50, tolerance: float = 1e-2) -> Scaling:
    """POGS algorithm 2 with p = 2, rescaled so that |DAE|_F^2 = min(m, n). It stops on the relative change."""
    m, n = A.shape
    gamma = (m + n) * np.sqrt(np.finfo(precision).eps)
    e = np.ones(n)
    for _ in range(sweeps):
        row_sums, column_sums = A.sinkhorn_sweep(e, n, gamma / m)
        d = n / (row_sums + gamma / m)
        before = e
        e = m / (column_sums + gamma / n)
        if abs(e / before - 1).max() <= tolerance:
            break
    share = np.sqrt((column_sums @ e or 1.0) / min(m, n))
    return np.sqrt(d / share), np.sqrt(e / share)


def balance(A: RowMatrix) -> Scaling:
    """One sweep, rows and then columns: sweeping on took two to three times the iterations on dose matrices.

    Columns that dwarf the others would alone decide the rows' lengths, so they are first brought down.
    """
    m, n = A.shape
    e = _geometric_columns(A) ** 2 if 0 < A.entries <= GEOMETRIC_ENTRIES and can_fetch(A) else np.ones(n)
    for _ in range(4):
        row_sums, column_sums = A.sinkhorn_sweep(e, 1.0, 0.0)
        lengths = (column_sums * e)[column_sums > 0]
        if not lengths.size or lengths.max() <= DWARFING * np.median(lengths):
            break
        e = e / np.maximum(1, column_sums * e / np.median(lengths))
    filled = row_sums > 1e-290
    d = 1 / np.where(filled, row_sums, np.median(row_sums[filled]) if filled.any() else 1)
    e = _inverse_root(column_sums) ** 2
    share = np.sqrt((column_sums @ e or 1.0) / min(m, n))
    return np.sqrt(d / share), np.sqrt(e / share)


def _geometric_columns(A: RowMatrix) -> Floats:
    """The E of Curtis and Reid, which brings the entries' logarithms nearest to 0. It undoes any choice of units.

    In a matrix with many zeros one sweep cannot: a row sees too few columns to tell its own unit from theirs.
    """
    m, n = A.shape
    entries = A.to_sparse().tocoo()
    rows, columns = entries.row[entries.data != 0], entries.col[entries.data != 0]
    if len(rows) in (0, m * n):
        return np.ones(n)
    logs = np.log(abs(entries.data[entries.data != 0]))
    row_counts, column_counts = (
        np.maximum(np.bincount(at, minlength=size), 1) for at, size in ((rows, m), (columns, n))
    )
    column_logs = np.zeros(n)
    for _ in range(GEOMETRIC_SWEEPS):
        row_logs = -add_by_index(rows, logs + column_logs[columns], m) / row_counts
        before = column_logs
        column_logs = -add_by_index(columns, logs + row_logs[rows], n) / column_counts
        if abs(column_logs - before).max() < 0.01:
            break
    return np.exp(column_logs.clip(-150, 150))


def _inverse_root(squares: Floats) -> Floats:
    return 1 / np.sqrt(np.where(squares > 1e-290, squares, 1))


def pdos(A: RowMatrix, cones: Cones) -> Scaling:
    """PDOS section 6.3: each cone's rows count as one row, their root mean square."""
    d = _inverse_root(within_cones(A.row_norms**2, cones))
    sizes = np.concatenate([np.ones(cones.linear_rows), np.repeat(cones.block_sizes, cones.block_sizes)])
    return d, _inverse_root(A.column_squares(d * d / sizes))


def ruiz(A: RowMatrix, cones: Cones, sweeps: int = 12) -> Scaling:
    """Bring the largest entry of each row and column of A near 1, then their lengths."""
    if (not A.sparse and A.entries > 1_000_000) or not can_fetch(A):
        d, e = balance(A)
        return np.exp(within_cones(np.log(d), cones)), e
    entries = sp.coo_array(A.to_sparse())
    rows = entries.row
    columns = entries.col
    size = abs(entries.data)
    d = np.ones(A.shape[0])
    e = np.ones(A.shape[1])
    for _ in range(sweeps):
        scaled = size * d[rows] * e[columns]
        row_tops = np.zeros_like(d)
        column_tops = np.zeros_like(e)
        np.maximum.at(row_tops, rows, scaled)
        np.maximum.at(column_tops, columns, scaled)
        row_step = _inverse_root(within_cones(row_tops, cones, np.maximum))
        column_step = _inverse_root(column_tops)
        d = d * row_step
        e = e * column_step
        if max(abs(row_step - 1).max(), abs(column_step - 1).max()) < 0.05:
            break
    squares = (size * d[rows] * e[columns]) ** 2
    row_lengths = np.sqrt(within_cones(add_by_index(rows, squares, len(d)), cones))
    return d * _inverse_root(row_lengths), e * _inverse_root(np.sqrt(add_by_index(columns, squares, len(e))))
