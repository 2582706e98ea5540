"""Exponential and power cones and their duals, all in one batch. They have no symmetric scaling.

A linear map takes each dual cone to its primal, whose barrier is F(v) = -log(margin(v)) - weights' log(v). H is
mu F''(z) with a rank-two change that makes H z = s, and the corrector comes from F's third derivative.
"""

from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.functions.cone_projection import EXPONENTIAL

_LOWER = np.tril_indices(3)
FURTHEST = 25.0  # the squared distance from a cone's own central path that a step may end at


def _apply(matrices: Any, vectors: Any) -> Any:
    return np.einsum("kij,kj->ki", matrices, vectors)


def _outer(u: Any, v: Any) -> Any:
    return u[:, :, None] * v[:, None, :]


class Triples:
    extra_signs = np.empty(0)

    def __init__(self, rows: slice, exponents: Floats) -> None:
        self.rows = rows
        self.degree = 3 * len(exponents)
        self._exp = abs(exponents) == EXPONENTIAL
        self._alpha = alpha = np.where(self._exp, 0.5, abs(exponents))
        zero = np.zeros_like(alpha)
        identity = np.eye(3)
        self._weights = np.where(self._exp[:, None], [0.0, 1, 1], np.stack([1 - alpha, alpha, zero], 1))
        power_map = identity * np.stack([1 / alpha, 1 / (1 - alpha), zero + 1], 1)[:, None]
        from_dual = np.where(self._exp[:, None, None], np.array([[1, -1, 0], [-1, 0, 0], [0, 0, 1]]), power_map)
        primal = (exponents > 0)[:, None, None]
        self._z_map = np.where(primal, from_dual, identity)
        self._s_map = np.where(primal, identity, from_dual)

    def _margin(self, v: Any) -> tuple[Any, Any, Any]:
        """The margin, its gradient and its Hessian."""
        margin = np.empty_like(v[:, 0])
        gradient = np.zeros_like(v)
        hessian = np.zeros((len(v), 3, 3), v.dtype)
        at = self._exp
        x, y, z = v[at].T
        logarithm = np.log(z / y)
        margin[at] = y * logarithm - x
        gradient[at] = np.stack([-np.ones_like(x), logarithm - 1, y / z], 1)
        hessian[at, 1, 1] = -1 / y
        hessian[at, 2, 2] = -y / z**2
        hessian[at, 1, 2] = hessian[at, 2, 1] = 1 / z
        at = ~self._exp
        x, y, z = v[at].T
        a = 2 * self._alpha[at]
        b = 2 - 2 * self._alpha[at]
        mean = x**a * y**b
        margin[at] = mean - z * z
        gradient[at] = np.stack([a * mean / x, b * mean / y, -2 * z], 1)
        hessian[at, 0, 0] = a * (a - 1) * mean / x**2
        hessian[at, 1, 1] = b * (b - 1) * mean / y**2
        hessian[at, 2, 2] = -2
        hessian[at, 0, 1] = hessian[at, 1, 0] = a * b * mean / (x * y)
        return margin, gradient, hessian

    def _inside(self, v: Floats) -> bool:
        return bool((v[self._weights > 0] > 0).all() and (self._margin(v)[0] > 0).all())

    def _barrier(self, z: Any) -> tuple[Any, Any]:
        """The gradient and the Hessian of the dual cone's barrier."""
        v = _apply(self._z_map, z)
        margin, rise, bend = self._margin(v)
        rise = rise / margin[:, None]
        safe = np.where(self._weights > 0, v, 1)
        hessian = _outer(rise, rise) - bend / margin[:, None, None] + np.eye(3) * (self._weights / safe**2)[:, None]
        back = self._z_map.swapaxes(1, 2)
        return _apply(back, -rise - self._weights / safe), back @ hessian @ self._z_map

    def centre(self) -> tuple[Floats, Floats]:
        v = np.where(self._exp[:, None], [-1.0, 1, 1.3], [1.0, 1, 0])
        z = np.linalg.solve(self._z_map, v[:, :, None])[:, :, 0]
        return -self._barrier(z)[0].ravel(), z.ravel()

    def depth(self, v: Floats) -> float:
        raise NotImplementedError("with these cones the method starts from their centre")

    def pattern(self, first_row: int, first_extra: int) -> tuple[Ints, Ints]:
        heads = first_row + np.arange(0, self.degree, 3)[:, None]
        return (heads + _LOWER[0]).ravel(), (heads + _LOWER[1]).ravel()

    def scale(self, s: Floats, z: Floats) -> None:
        self._s, self._z = s, z = s.reshape(-1, 3), z.reshape(-1, 3)
        self._gradient, self._hessian = gradient, hessian = self._barrier(z)
        gap = (s * z).sum(1)[:, None, None]
        self._H = gap / 3 * (hessian - _outer(gradient, gradient) / 3) + _outer(s, s) / gap

    def entries(self) -> Floats:
        return -self._H[:, _LOWER[0], _LOWER[1]].ravel()

    def times(self, v: Floats) -> Floats:
        return _apply(self._H, v.reshape(-1, 3)).ravel()

    def corrector(self, ds: Floats, dz: Floats, target: float) -> Floats:
        third = self._barrier(self._z + 1e-40j * dz.reshape(-1, 3))[1].imag * 1e40  # a complex step is exact
        bend = _apply(third, _solve(self._hessian, ds.reshape(-1, 3))) / -2
        return (self._s + target * self._gradient + bend).ravel()

    def reach(self, ds: Floats, dz: Floats) -> float:
        length = 1.02
        for _ in range(50):
            s = self._s + length * ds.reshape(-1, 3)
            z = self._z + length * dz.reshape(-1, 3)
            if self._inside(_apply(self._s_map, s)) and self._inside(_apply(self._z_map, z)):
                gradient, hessian = self._barrier(z)
                off = 3 * s / (s * z).sum(1, keepdims=True) + gradient
                if (off * _solve(hessian, off)).sum(1).max() <= FURTHEST:
                    return length
            length *= 0.85
        return 0.0


def _solve(matrices: Floats, vectors: Floats) -> Any:
    lifted = matrices * (1 + 1e-15 * np.eye(3))
    return np.linalg.solve(lifted, vectors[:, :, None])[:, :, 0]
