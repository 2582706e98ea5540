"""The conic Newton system [[P, A'], [A, -H]], as a sparse LDL with refinement."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Matrix, add_by_index
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.linalg.ldl import Analysis, Ldl
from proxserve.solver.methods.interior_point.blocks import Block
from proxserve.solver.methods.interior_point.semidefinite import Semidefinite
from proxserve.solver.methods.interior_point.separable_system import refined

# Too little regularization and pivots cancel; too much and refinement cannot undo it. It moves between the two.
REGULARIZATION = 1e-10
LEAST = 1e-14
MOST = 1e-7
REFINEMENTS = 10


class ConicSystem:
    def __init__(
        self, A: Matrix, P: Matrix, blocks: list[Block], checkpoint: Callable[[], None], order: Ints | None
    ) -> None:
        self.A = HostMatrix(A)
        self.P = HostMatrix(P)
        self._blocks = blocks
        self._checkpoint = checkpoint
        m, n = A.shape
        self._psd = next((block for block in blocks if isinstance(block, Semidefinite)), None)
        kept = np.ones(m, bool)
        if self._psd:
            kept[self._psd.rows] = False
            self._eliminated = HostMatrix(A[self._psd.rows])
        self._kept = np.concatenate([np.arange(n), n + np.flatnonzero(kept)])
        place = n + np.cumsum(kept) - kept
        below = sp.coo_array(A[kept])
        corner = sp.tril(P, format="coo")
        self._fixed = np.concatenate([corner.data, below.data])
        signs = [np.ones(n), -np.ones(kept.sum())]
        pieces = [(corner.row, corner.col), (n + below.row, below.col)]
        for block in blocks:
            pieces.append(block.pattern(place[block.rows.start], sum(map(len, signs))))
            signs.append(block.extra_signs)
        self._signs = np.concatenate(signs)
        size = len(self._signs)
        rows, columns = (
            np.concatenate([np.arange(size), *side]).astype(np.int64) for side in zip(*pieces, strict=True)
        )
        keys, self._slots = np.unique(np.maximum(rows, columns) * size + np.minimum(rows, columns), return_inverse=True)
        analysis = Analysis(
            keys // size, keys % size, size, order if order is not None and len(order) == size else None
        )
        if not analysis.feasible:
            raise np.linalg.LinAlgError("the Newton system would not fit in memory")
        self._ldl = Ldl(analysis, self._signs)
        self._regularization = REGULARIZATION
        self._least = LEAST
        self._unrefined = False

    def factor(self) -> None:
        """For the blocks' present scaling."""
        lift = self._signs * (np.arange(len(self._signs)) < len(self._kept))
        entries = np.concatenate([0 * lift, self._fixed, *(block.entries() for block in self._blocks)])
        plain = add_by_index(self._slots, entries)
        diagonal = self._slots[: len(lift)]
        if self._unrefined:
            self._regularization = max(self._regularization / 10, self._least)
            self._unrefined = False
        while True:
            values = plain.copy()
            values[diagonal] += lift * (self._regularization + 1e-15 * abs(plain[diagonal]))
            repaired = self._ldl.factor(values, self._checkpoint, smallest=1e-3 * self._regularization)
            if not repaired or self._regularization >= MOST:
                return
            self._least = self._regularization = min(30 * self._regularization, MOST)

    def scaling_times(self, v: Floats) -> Floats:
        """H v, but zero in the semidefinite rows."""
        return np.concatenate([0 * v[b.rows] if b is self._psd else b.times(v[b.rows]) for b in self._blocks])

    def _solve(self, rhs: Floats) -> Floats:
        n = self.A.shape[1]
        padded = np.zeros(len(self._signs))
        out = np.empty(len(rhs))
        padded[: len(self._kept)] = rhs[self._kept]
        if self._psd and (lower := rhs[n:][self._psd.rows]).any():
            padded[:n] += self._eliminated.transposed_dot(self._psd.divide(lower))
        out[self._kept] = self._ldl.solve(padded)[: len(self._kept)]
        if self._psd:
            out[n:][self._psd.rows] = self._psd.divide(self._eliminated.dot(out[:n]) - lower)
        return out

    def solve(self, upper: Floats, lower: Floats, tolerance: float = 1e-10) -> tuple[Floats, Floats]:
        n = len(upper)
        rhs = np.concatenate([upper, lower])

        def residual(v: Floats) -> Floats:
            product = np.empty(len(v))
            self.A.both(v[:n], product[n:], v[n:], product[:n])
            miss = rhs - product
            miss[:n] -= self.P.dot(v[:n])
            miss[n:] += self.scaling_times(v[n:])
            if self._psd:
                miss[n:][self._psd.rows] = 0  # those rows hold by construction
            return miss

        answer, error = refined(self._solve, residual, rhs, REFINEMENTS, tolerance)
        self._unrefined |= error > max(1e3 * tolerance, 1e-8)
        return answer[:n], answer[n:]
