"""Which beamlets lie side by side, so that a plan can ask for smooth beams."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Matrix, is_sparse

MOST_NEIGHBOURS = 4  # as on a square lattice
NEAREST_SLACK = 1.2  # times the distance to the nearest: short of a diagonal
SAMPLE_ROWS = 3000
BLOCK = 1024  # beamlets whose distances are held at a time
LARGEST_BEAM = 30_000  # the work grows as its square, so a larger one gets no neighbours


def neighbours_by_position(beams: Ints, positions: Floats) -> Ints:
    """`positions` has a row for each beamlet. Those of different `beams`, or energy layers, are never neighbours."""
    return _mutual_pairs(beams, lambda members: positions[members], NEAREST_SLACK)


def neighbours_by_dose(beams: Ints, dose: Matrix, rows: Ints) -> Ints:
    """For a case that gives no positions: beamlets are neighbours if their doses to these rows are most alike."""
    sample = dose[rows[:: -(-len(rows) // SAMPLE_ROWS)]]

    def directions(members: Ints) -> Any:
        columns = sample[:, members].T
        columns = columns.toarray() if is_sparse(columns) else columns
        with np.errstate(invalid="ignore"):
            return (columns / np.linalg.norm(columns, axis=1, keepdims=True)).astype(np.float32)

    return _mutual_pairs(beams, directions, np.inf)


def _mutual_pairs(beams: Ints, points_of: Callable[[Ints], Any], slack: float) -> Ints:
    """Pairs in which each is among the nearest to the other."""
    found = [np.zeros((0, 2), np.int64)]
    for beam in np.unique(beams):
        members = np.flatnonzero(beams == beam)
        if not 2 <= len(members) <= LARGEST_BEAM:
            continue
        points = points_of(members)
        squares = np.square(points).sum(axis=1)
        for first in range(0, len(members), BLOCK):
            own = np.arange(first, min(first + BLOCK, len(members)))
            apart = np.nan_to_num(squares[own, None] + squares - 2 * points[own] @ points.T, nan=np.inf)
            apart[own - first, own] = np.inf
            count = min(MOST_NEIGHBOURS, len(members) - 1)
            nearest = np.argpartition(apart, count - 1, axis=1)[:, :count]
            gaps = np.maximum(np.take_along_axis(apart, nearest, axis=1), 1e-12)
            row, rank = np.nonzero(np.isfinite(gaps) & (gaps <= slack**2 * gaps.min(axis=1, keepdims=True)))
            found.append(np.sort(members[np.column_stack([own[row], nearest[row, rank]])], axis=1))
    pairs, counts = np.unique(np.concatenate(found), axis=0, return_counts=True)
    return pairs[counts == 2]


def differences(neighbours: Ints, beamlets: int) -> Matrix:
    """The matrix with a row for each pair, which takes one's intensity from the other's."""
    import scipy.sparse as sp

    places = (np.repeat(np.arange(len(neighbours)), 2), neighbours.ravel())
    return sp.csr_array(
        (np.tile(np.array([1, -1], np.float32), len(neighbours)), places), shape=(len(neighbours), beamlets)
    )
