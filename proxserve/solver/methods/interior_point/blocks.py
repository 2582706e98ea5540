"""What the conic Newton method needs of a batch of like cones, and the two simplest batches.

At an interior pair (s, z), the step keeps ds + H dz = -offset, where the scaling H is positive definite with H z = s.
An offset of s aims at the boundary; `corrector` gives the one that aims at the central path.
"""

from typing import Protocol

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.methods.interior_point.separable import longest_step


class Block(Protocol):
    rows: slice
    degree: int
    extra_signs: Floats  # of the pivots of the unknowns that the block adds to the system

    def centre(self) -> tuple[Floats, Floats]:
        """A pair (s, z) on the central path, with s'z = degree."""

    def depth(self, v: Floats) -> float:
        """The least eigenvalue of v."""

    def pattern(self, first_row: int, first_extra: int) -> tuple[Ints, Ints]:
        """Where `entries` go in the system."""

    def scale(self, s: Floats, z: Floats) -> None: ...

    def entries(self) -> Floats:
        """Those of -H."""

    def times(self, v: Floats) -> Floats:
        """H v."""

    def corrector(self, ds: Floats, dz: Floats, target: float) -> Floats: ...

    def reach(self, ds: Floats, dz: Floats) -> float:
        """The longest step that stays in the cones."""


class Zero:
    degree = 0
    extra_signs = np.empty(0)

    def __init__(self, rows: slice) -> None:
        self.rows = rows
        self._count = rows.stop - rows.start

    def centre(self) -> tuple[Floats, Floats]:
        return np.zeros(self._count), np.zeros(self._count)

    def depth(self, v: Floats) -> float:
        return np.inf

    def pattern(self, first_row: int, first_extra: int) -> tuple[Ints, Ints]:
        return np.empty(0, np.int64), np.empty(0, np.int64)

    def scale(self, s: Floats, z: Floats) -> None:
        """H is zero."""

    def entries(self) -> Floats:
        return np.empty(0)

    def times(self, v: Floats) -> Floats:
        return np.zeros(self._count)

    def corrector(self, ds: Floats, dz: Floats, target: float) -> Floats:
        return np.zeros(self._count)

    def reach(self, ds: Floats, dz: Floats) -> float:
        return np.inf


class Nonnegative:
    extra_signs = np.empty(0)

    def __init__(self, rows: slice) -> None:
        self.rows = rows
        self.degree = rows.stop - rows.start

    def centre(self) -> tuple[Floats, Floats]:
        return np.ones(self.degree), np.ones(self.degree)

    def depth(self, v: Floats) -> float:
        return float(v.min())

    def pattern(self, first_row: int, first_extra: int) -> tuple[Ints, Ints]:
        diagonal = first_row + np.arange(self.degree)
        return diagonal, diagonal

    def scale(self, s: Floats, z: Floats) -> None:
        self._s = s
        self._z = z
        self._H = s / z

    def entries(self) -> Floats:
        return -self._H

    def times(self, v: Floats) -> Floats:
        return self._H * v

    def corrector(self, ds: Floats, dz: Floats, target: float) -> Floats:
        return self._s + (ds * dz - target) / self._z

    def reach(self, ds: Floats, dz: Floats) -> float:
        return min(longest_step(self._s, ds), longest_step(self._z, dz))
