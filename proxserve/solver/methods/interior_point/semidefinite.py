"""Semidefinite cones under Nesterov-Todd scaling, batched by their side and the number of columns that they touch.

With R^-1 S R^-T = R'Z R diagonal, H V = R R' V R R'. H is too large to put in the system, so these rows are eliminated:
they add A'H^-1 A to the block of x.
"""

from collections.abc import Sequence

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Matrix, Reals
from proxserve.solver.functions.cone_projection import triangle_layout
from proxserve.solver.problem.model import Model

MOST_ENTRIES = 100_000_000  # in the cones' dense copies of A and their Schur complements


def _touched(A: Matrix, first: int, last: int) -> Ints:
    return np.unique(A.indices[A.indptr[first] : A.indptr[last]])


def _starts(first: int, sides: Sequence[int]) -> list[int]:
    return np.cumsum([first, *(side * (side + 1) // 2 for side in sides)]).tolist()


def schur_flops(model: Model) -> float:
    assert model.cones is not None
    sides = model.cones.psd
    flops = 0.0
    entries = 0
    starts = _starts(model.cones.linear_rows + sum(model.cones.soc), sides)
    rows = model.A.to_sparse() if sides and model.A.sparse else None
    for side, first, last in zip(sides, starts, starts[1:], strict=False):
        count = len(_touched(rows, first, last)) if rows is not None else model.columns
        flops += count * (4.0 * side**3 + 400 * side**2) + count**2 * (side**2 / 2 + 1000) + count**3 + 100.0 * side**3
        entries += count * (side**2 + 4 * count)
    return flops if entries <= MOST_ENTRIES else np.inf


def _transposed(stack: Reals) -> Reals:
    return stack.swapaxes(-1, -2)


class _Batch:
    def __init__(self, A: Matrix, side: int, firsts: list[int], offset: int) -> None:
        self._layout, self._weight = triangle_layout(side)
        self._upper = np.triu_indices(side)
        size = side * (side + 1) // 2
        self.index = np.array(firsts)[:, None] - offset + np.arange(size)
        self.columns = np.array([_touched(A, first, first + size) for first in firsts], np.int64)
        blocks = [
            A[first : first + size][:, columns].toarray().T for first, columns in zip(firsts, self.columns, strict=True)
        ]
        self._matrices = np.ascontiguousarray(np.array(blocks)[..., self._layout] / self._weight)
        self.pairs = np.tril_indices(self.columns.shape[1])
        self.identity = np.eye(side)

    def unpack(self, v: Floats) -> Floats:
        return v[self.index][:, self._layout] / self._weight

    def pack(self, stack: Floats) -> Floats:
        return stack[..., self._upper[0], self._upper[1]] * self._weight[self._upper]

    def scale(self, s: Floats, z: Floats) -> None:
        left = np.linalg.cholesky(self.unpack(s))
        right = np.linalg.cholesky(self.unpack(z))
        U, self.values, Vt = np.linalg.svd(_transposed(right) @ left)
        root = np.sqrt(self.values)[:, None, :]
        self.R = left @ _transposed(Vt) / root
        self.inverse = _transposed(right @ U / root)

    def schur(self) -> Floats:
        inverse = self.inverse[:, None]
        scaled = self.pack(inverse @ self._matrices @ _transposed(inverse))
        return (scaled @ _transposed(scaled))[:, self.pairs[0], self.pairs[1]].ravel()

    def scaled_steps(self, ds: Floats, dz: Floats) -> tuple[Floats, Floats]:
        return self.inverse @ self.unpack(ds) @ _transposed(self.inverse), _transposed(self.R) @ self.unpack(
            dz
        ) @ self.R


class Semidefinite:
    extra_signs = np.empty(0)

    def __init__(self, rows: slice, sides: Sequence[int], A: Matrix) -> None:
        self.rows = rows
        self.degree = sum(sides)
        starts = _starts(rows.start, sides)
        groups: dict[tuple[int, int], list[int]] = {}
        for side, first, last in zip(sides, starts, starts[1:], strict=False):
            groups.setdefault((side, len(_touched(A, first, last))), []).append(first)
        self._batches = [_Batch(A, side, firsts, rows.start) for (side, _), firsts in groups.items()]

    def _assemble(self, stacks: list[Floats]) -> Floats:
        out = np.empty(self.rows.stop - self.rows.start)
        for batch, stack in zip(self._batches, stacks, strict=True):
            out[batch.index] = batch.pack(stack + _transposed(stack)) / 2
        return out

    def centre(self) -> tuple[Floats, Floats]:
        identity = self._assemble([batch.identity for batch in self._batches])
        return identity, identity.copy()

    def depth(self, v: Floats) -> float:
        return min(float(np.linalg.eigvalsh(batch.unpack(v)).min()) for batch in self._batches)

    def pattern(self, first_row: int, first_extra: int) -> tuple[Ints, Ints]:
        one, other = (
            np.concatenate([batch.columns[:, batch.pairs[k]].ravel() for batch in self._batches]) for k in range(2)
        )
        return one, other

    def scale(self, s: Floats, z: Floats) -> None:
        for batch in self._batches:
            batch.scale(s, z)

    def entries(self) -> Floats:
        return np.concatenate([batch.schur() for batch in self._batches])

    def times(self, v: Floats) -> Floats:
        return self._assemble([b.R @ (_transposed(b.R) @ b.unpack(v) @ b.R) @ _transposed(b.R) for b in self._batches])

    def divide(self, v: Floats) -> Floats:
        """H^-1 v."""
        return self._assemble(
            [
                _transposed(b.inverse) @ (b.inverse @ b.unpack(v) @ _transposed(b.inverse)) @ b.inverse
                for b in self._batches
            ]
        )

    def corrector(self, ds: Floats, dz: Floats, target: float) -> Floats:
        stacks = []
        for batch in self._batches:
            one, other = batch.scaled_steps(ds, dz)
            product = one @ other
            values = batch.values
            quotient = (product + _transposed(product)) / (values[:, :, None] + values[:, None, :])
            quotient += batch.identity * (values - target / values)[:, None, :]
            stacks.append(batch.R @ quotient @ _transposed(batch.R))
        return self._assemble(stacks)

    def reach(self, ds: Floats, dz: Floats) -> float:
        steepest = 0.0
        for batch in self._batches:
            root = np.sqrt(batch.values[:, :, None] * batch.values[:, None, :])
            steepest = max(steepest, *(-np.linalg.eigvalsh(step / root).min() for step in batch.scaled_steps(ds, dz)))
        return 1 / steepest if steepest > 0 else np.inf
