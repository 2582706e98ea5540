"""The quasi-definite matrix [[P + diag(top), A'], [A, -diag(bottom)]], on a fixed sparse pattern."""

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Matrix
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
