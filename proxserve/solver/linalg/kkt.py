"""The quasi-definite matrix [[P + diag(top), A'], [A, -diag(bottom)]], on a fixed sparse pattern."""

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Matrix
from proxserve.solver.errors import InvalidInput
from proxserve.solver.linalg.ldl import Analysis, Ldl


class KktPattern:
    def __init__(self, A: Matrix, P: Matrix | None = None) -> None:
        m, n = self.shape = A.shape
        below = sp.coo_array(A, dtype=np.float64)
        corner = sp.coo_array((n, n)) if P is None else sp.tril(sp.coo_array(P, dtype=np.float64), -1, format="coo")
        self._A = below.data
        self._P = corner.data
        self._P_diagonal = np.zeros(n) if P is None else P.diagonal()
        diagonal = np.arange(n + m)
        rows = np.concatenate([diagonal, corner.row, below.row + n])
        self.analysis = Analysis(rows, np.concatenate([diagonal, corner.col, below.col]), n + m)
        self._signs = np.repeat([1.0, -1.0], [n, m])

    def new_factor(self) -> Ldl:
        return Ldl(self.analysis, self._signs)

    def values(self, top: Floats, bottom: Floats, P_weight: float = 1.0) -> Floats:
        return np.concatenate([top + P_weight * self._P_diagonal, -bottom, P_weight * self._P, self._A])


def check_semidefinite(P: Matrix) -> None:
    """Refuse a P with a clearly negative eigenvalue: a stationary point of it need not be a minimum."""
    diagonal = P.diagonal().astype(np.float64)
    scale = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, 1e-9 * max(diagonal.max(), 1e-290))))
    unit = sp.csr_array(scale @ sp.csr_array(P) @ scale)
    slack = 1e-4 if P.dtype == np.float32 else 1e-7
    if (abs(unit).sum(axis=1) <= 2 * unit.diagonal() + slack).all():
        return
    pattern = KktPattern(sp.csr_array((0, len(diagonal))), unit)
    if pattern.analysis.feasible:
        values = pattern.values(np.full(len(diagonal), slack), np.empty(0))
        convex = pattern.new_factor().factor(values, smallest=0.0, boost=1e100) == 0
    else:
        start = np.random.default_rng(0).standard_normal(len(diagonal))
        convex = sp.linalg.eigsh(unit, 1, which="SA", tol=1e-3, v0=start, return_eigenvectors=False)[0] > -slack
    if not convex:
        raise InvalidInput("P has a negative eigenvalue, but must be positive semidefinite for a convex problem")
