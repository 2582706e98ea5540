"""The Newton system, in x and the blocks' own variables.

Conjugate gradients solve it, with a Cholesky factorization of its significant part to precondition them. A column whose
own barrier outweighs its rows is not significant, and nor is a line that is light beside the others. The directions
that one right side finds are kept for the next. All of that is in the matrix's space.
"""

import math

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import Array, RowMatrix
from proxserve.solver.methods.barrier.part import Linearization
from proxserve.solver.methods.barrier.preconditioner import Preconditioner
from proxserve.solver.methods.barrier.squares import Squares

MOST_DIRECTIONS = 150  # for one matrix
MOST_IN_A_SOLVE = 50
SLOW = 25  # directions in one solve, after which the preconditioner is made more exact


class NewtonSystem:
    """`A` is the working `rows` alone. `own` is the places in v of the unknowns."""

    def __init__(
        self, A: RowMatrix, rows: Ints, own: Ints, parts: Linearization, preconditioner: Preconditioner
    ) -> None:
        self._A = A
        self._n = A.shape[1]
        self._rows = rows
        self._own = own
        self._length = len(parts.pull)
        weighted = np.flatnonzero(parts.diagonal[rows] > 0)
        singles = sp.csr_array(
            (np.ones(len(weighted)), rows[weighted], np.arange(len(weighted) + 1)), (len(weighted), self._length)
        )
        weights = np.concatenate([parts.diagonal[rows[weighted]], *parts.weights])
        lines = sp.csr_array(sp.diags_array(np.sqrt(weights)) @ sp.vstack([singles, *parts.lines], format="csr"))
        self._squares = Squares(A, parts.diagonal[own], lines[:, own], lines[:, rows])
        self._squares = self._squares.with_sums_written_out().with_one_line_a_row()
        self._preconditioner = preconditioner
        self._precondition = preconditioner.factor(self._squares)
        # Each direction has unit length under the system's matrix, and is conjugate to the others.
        self._directions, self._products, self._images = (
            A.space.xp.empty((MOST_DIRECTIONS, len(places)), np.float64) for places in (own, own, rows)
        )
        self._count = 0

    def imbalance(self, pull: Floats) -> Floats:
        """What a pull on v comes to, on the unknowns."""
        total = pull[self._own]
        total[: self._n] += self._A.transposed_dot(pull[self._rows])
        return total

    def solve(self, imbalance: Floats, allowed: float = 0.0, share: float = 0.0) -> Floats:
        """The dv that cancels an `imbalance`, until the energy of what is left is `allowed` or this `share` of it."""
        if self._count > MOST_DIRECTIONS - MOST_IN_A_SOLVE:
            self._count = 0
        known = slice(self._count)
        space = self._A.space
        imbalance = space.put(imbalance)
        amounts = space.xp.zeros(MOST_DIRECTIONS, np.float64)
        amounts[known] = -(self._directions[known] @ imbalance)
        residual = -imbalance - amounts[known] @ self._products[known]
        for taken in range(MOST_IN_A_SOLVE):
            eased = self._precondition(residual)
            energy = float(eased @ residual)
            allowed = max(allowed, share * energy) if taken == 0 else allowed
            if not energy > allowed:
                break
            if taken == SLOW and not share and self._preconditioner.sharpen():
                self._precondition = self._preconditioner.factor(self._squares)
                eased = self._precondition(residual)
            if not self._extend(eased):
                break
            amounts[self._count - 1] = self._directions[self._count - 1] @ residual
            residual -= amounts[self._count - 1] * self._products[self._count - 1]
        known = slice(self._count)
        dv = np.zeros(self._length)
        dv[self._own] = space.get(amounts[known] @ self._directions[known])
        dv[self._rows] = space.get(amounts[known] @ self._images[known])
        return dv

    def _extend(self, direction: Array) -> bool:
        """Add a direction. Returns whether there was a new one, beyond rounding."""
        known = slice(self._count)
        overlap = self._products[known] @ direction
        direction -= overlap @ self._directions[known]
        product, image = self._squares.times(direction)
        energy = float(direction @ product)
        if not 1e-20 * float(overlap @ overlap) < energy < np.inf:
            return False
        for store, vector in ((self._directions, direction), (self._products, product), (self._images, image)):
            store[self._count] = vector / math.sqrt(energy)
        self._count += 1
        return True
