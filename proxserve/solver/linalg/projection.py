"""Three ways to project (c, d) onto the graph y = A x. With a P, the projection also pays x'Px / (2 rho).

Let B be A with its long side as rows. For a tall A, v = x solves (I + B'B) v = c + B'd, and y = B v. For a wide one,
v = y - d solves (I + B'B) v = B'c - d, and x = c - B v. Both are solved for the *change* in v, from the residual of
the last one. That warm-starts CG, and leaves no trace of a single-precision inverse in the fixed point.
"""

import math
from typing import Protocol

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.interface import Array, Backend, Inverse, Operator, Vector
from proxserve.solver.backends.vector_kernels import combine, combine_by_ratio, multiply
from proxserve.solver.linalg.kkt import KktPattern


class Projection(Protocol):
    exact: bool

    @property
    def nbytes(self) -> int: ...

    def begin(self, z: Vector, w: Vector, rho: float) -> None:
        """Forget the last solve, and get ready to project 2z - w."""

    def set_rho(self, rho: float) -> bool:
        """Whether that took a new factorization."""

    def rho_is_free(self) -> bool: ...

    def review(self) -> None:
        """Called at checks, where waiting for the device is allowed."""

    def project(self, reflected: Vector, out: Vector) -> None: ...


class _ShortSide:
    """The part that the Gram and CG projections share."""

    def __init__(self, backend: Backend, B: Operator, wide: bool) -> None:
        self.backend = backend
        self.B = B
        self.wide = wide
        self.long, self.short = B.shape
        self.v, self.residual, self.change = (backend.zeros(self.short) for _ in range(3))
        self.Bv = backend.zeros(self.long)
        self.spare = backend.zeros(self.long)

    def sides(self, vector: Vector) -> tuple[Vector, Vector]:
        """The long and the short side of a vector that holds x and then y."""
        if self.wide:
            return vector[: self.long], vector[self.long :]
        return vector[self.short :], vector[: self.short]

    def begin(self, z: Vector, w: Vector, rho: float) -> None:
        """Start from the v that is right at a fixed point."""
        of_z, of_w = (-1.0, 1.0) if self.wide else (1.0, 0.0)
        self.backend.launch(combine, self.short, of_z, self.sides(z)[1], of_w, self.sides(w)[1], self.v)
        self.B.times(self.v, self.Bv)

    def set_rho(self, rho: float) -> bool:
        return False

    def rho_is_free(self) -> bool:
        return True

    def review(self) -> None:
        """Nothing to adapt."""

    def correct(self) -> None:
        """Move v by the solution for `residual`."""
        raise NotImplementedError

    def project(self, reflected: Vector, out: Vector) -> None:
        launch = self.backend.launch
        sign = -1.0 if self.wide else 1.0
        share = float(self.wide)
        long, short = self.sides(reflected)
        long_out, short_out = self.sides(out)
        launch(combine, self.long, 1.0, long, -1.0, self.Bv, self.spare)
        self.B.transposed_times(self.spare, self.residual)
        launch(combine, self.short, sign, short, -1.0, self.v, self.change)
        launch(combine, self.short, 1.0, self.residual, 1.0, self.change, self.residual)
        self.correct()
        self.B.times(self.v, self.Bv)
        launch(combine, self.long, share, long, sign, self.Bv, long_out)
        launch(combine, self.short, share, short, 1.0, self.v, short_out)


class GramProjection(_ShortSide):
    exact = True

    def __init__(self, backend: Backend, B: Operator, wide: bool, gram: Array = None) -> None:
        super().__init__(backend, B, wide)
        self.inverse = backend.gram_inverse(B, gram)

    @property
    def nbytes(self) -> int:
        return self.inverse.nbytes

    def correct(self) -> None:
        self.inverse.times(self.residual, self.change)
        self.backend.launch(combine, self.short, 1.0, self.v, 1.0, self.change, self.v)


class CgProjection(_ShortSide):
    """Warm-started CGLS. The number of steps changes only at checks, so the device is never waited for."""

    exact = False
    nbytes = 0
    FALL = 0.02  # of the residual in one projection; a constant share of a vanishing residual is summable
    FIRST_STEPS = 10
    MOST_STEPS = 500

    def __init__(
        self,
        backend: Backend,
        B: Operator,
        wide: bool,
        P: Operator | None,
        diagonal: Floats | None,
        P_diagonal: Floats | None,
    ) -> None:
        super().__init__(backend, B, wide)
        self._P = P
        self._diagonal = diagonal
        self._P_diagonal = P_diagonal
        self._direction, self._image, self._eased = (backend.zeros(self.short) for _ in range(3))
        self._first, self._size, self._next, self._curvature = (backend.zeros(1) for _ in range(4))
        self._jacobi = backend.upload(np.ones(self.short) if diagonal is None else 1 / (1 + diagonal))
        self._steps = self.FIRST_STEPS
        self._P_weight = 0.0

    def begin(self, z: Vector, w: Vector, rho: float) -> None:
        super().begin(z, w, rho)
        self._steps = self.FIRST_STEPS
        self.set_rho(rho)

    def set_rho(self, rho: float) -> bool:
        self._P_weight = 1 / rho
        if self._diagonal is not None and self._P_diagonal is not None:
            self._jacobi = self.backend.upload(1 / (1 + self._diagonal + self._P_diagonal / rho))
        return False

    def review(self) -> None:
        first, last = (float(self.backend.download(scalar)[0]) for scalar in (self._first, self._size))
        if first > 0 and math.isfinite(last):
            fall = min(max(math.sqrt(max(last, 0) / first), 1e-8), 0.9)
            wanted = self._steps * min(max(math.log(self.FALL) / math.log(fall), 0.7), 3)
            self._steps = min(max(math.ceil(wanted), 2), self.MOST_STEPS)

    def _add_P(self, weight: float, v: Vector, total: Vector) -> None:
        if self._P is not None:
            self._P.times(v, self.change)
            self.backend.launch(combine, self.short, 1.0, total, weight, self.change, total)

    def correct(self) -> None:
        launch = self.backend.launch
        dot = self.backend.dot
        count = self.short
        r = self.residual
        direction = self._direction
        image = self._image
        eased = self._eased
        self._add_P(-self._P_weight, self.v, r)
        launch(multiply, count, self._jacobi, r, direction)
        dot(r, direction, self._first)
        dot(r, direction, self._size)
        for _ in range(self._steps):
            self.B.times(direction, self.spare)
            self.B.transposed_times(self.spare, image)
            launch(combine, count, 1.0, image, 1.0, direction, image)
            self._add_P(self._P_weight, direction, image)
            dot(direction, image, self._curvature)
            launch(combine_by_ratio, count, self.v, 1.0, self._size, self._curvature, direction, self.v)
            launch(combine_by_ratio, count, r, -1.0, self._size, self._curvature, image, r)
            launch(multiply, count, self._jacobi, r, eased)
            dot(r, eased, self._next)
            launch(combine_by_ratio, count, eased, 1.0, self._next, self._size, direction, direction)
            self._size, self._next = self._next, self._size


class LdlProjection:
    """Solves [[I + P / rho, A'], [A, -I]] (x, y - d) = (c, d)."""

    exact = True

    def __init__(self, backend: Backend, pattern: KktPattern, quadratic: bool) -> None:
        self.backend = backend
        self.pattern = pattern
        self._quadratic = quadratic
        self._factor = pattern.new_factor()
        self._inverse: Inverse
        self._rho: float | None = None
        if not quadratic:
            self._refactor(1.0)

    @property
    def nbytes(self) -> int:
        return max(self._factor.nbytes, self._inverse.nbytes if self._rho else 0)

    def _refactor(self, rho: float) -> None:
        m, n = self.pattern.shape
        self._rho = None
        self._factor.factor(self.pattern.values(np.ones(n), np.ones(m), 1 / rho), smallest=0.5, boost=1.0)
        self._inverse = self.backend.ldl_inverse(self._factor)
        self._rho = rho

    def begin(self, z: Vector, w: Vector, rho: float) -> None:
        self.set_rho(rho)

    def set_rho(self, rho: float) -> bool:
        stale = self._quadratic and rho != self._rho
        if stale:
            self._refactor(rho)
        return stale

    def rho_is_free(self) -> bool:
        return not self._quadratic

    def review(self) -> None:
        """Nothing to adapt."""

    def project(self, reflected: Vector, out: Vector) -> None:
        m, n = self.pattern.shape
        self._inverse.times(reflected, out)
        self.backend.launch(combine, m, 1.0, out[n:], 1.0, reflected[n:], out[n:])
