"""The one form that the engine solves: minimize x'Px/2 + g(x) + f(y) + constant, subject to y = A x.

Cone form is the case g(x) = c'x, with f the indicator of b - y in K.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.kernels.separable import LINEAR, LOWER, UPPER, A, B, C, D, E, H
from proxserve.solver.problem import Cones


@dataclass
class Model:
    A: HostMatrix
    table: Floats  # (columns + rows, WIDTH): the cost of each x, then of each y
    constant: float = 0.0
    P: HostMatrix | None = None
    cones: Cones | None = None  # in cone form, the rows' column B holds b

    @property
    def columns(self) -> int:
        return self.A.shape[1]

    @property
    def b(self) -> Floats:
        return self.table[self.columns :, B]

    @property
    def curved(self) -> bool:
        return self.P is not None or bool(self.table[:, H].any() or self.table[:, E].any())

    @cached_property
    def equalities(self) -> np.ndarray:
        """Rows that are pinned to one value."""
        rows = self.table[self.columns :]
        return rows[:, LOWER] == rows[:, UPPER]

    @cached_property
    def free_columns(self) -> np.ndarray:
        """Columns with a linear cost and no bounds."""
        return is_linear(self.table[: self.columns])


def is_linear(table: Floats) -> np.ndarray:
    flat = (table[:, H] == LINEAR) & (table[:, A] == table[:, C]) & (table[:, E] == 0)
    return flat & (table[:, LOWER] == -np.inf) & (table[:, UPPER] == np.inf)


def without_costs(table: Floats) -> Floats:
    """The same constraints, and nothing to minimize."""
    bare = table.copy()
    bare[:, [H, A, C, D, E]] = 0
    bare[table[:, H] != LINEAR, B] = 0
    return bare


@dataclass
class Point:
    """In the user's units: `t` is x and then y, `dual` is mu and then nu."""

    t: Floats
    dual: Floats
