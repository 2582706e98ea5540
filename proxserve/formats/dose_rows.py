"""Dose matrices as planning systems write them, with a row for every cell of a cube, cut down to the patient."""

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Ints, Matrix, canonical_matrix


def sparse_dose(value: Matrix, place: str) -> Matrix:
    """In float32 if that loses nothing: MATLAB has only double sparse matrices, whatever was computed."""
    matrix = value if sp.issparse(value) else sp.csr_array(canonical_matrix(value, place))
    with np.errstate(over="ignore"):
        if matrix.dtype == np.float64 and np.array_equal(narrow := matrix.data.astype(np.float32), matrix.data):
            matrix.data = narrow
    return canonical_matrix(matrix, place)


def without_empty_rows(matrix: Matrix, kept: Ints) -> Matrix:
    """`kept` has every row that holds an entry, so the entries are shared and not copied."""
    starts = np.append(matrix.indptr[kept], matrix.indptr[-1])
    return sp.csr_array((matrix.data, matrix.indices, starts), shape=(len(kept), matrix.shape[1]))


def patient_rows(matrices: list[Matrix], structures: list[Ints]) -> Ints:
    """Those in a structure, or with dose."""
    kept = np.any([np.diff(matrix.indptr) > 0 for matrix in matrices], axis=0)
    for rows in structures:
        kept[rows] = True
    return np.flatnonzero(kept)
