"""Second-order cones under Nesterov-Todd scaling, all in one batch.

H = eta^2 (2 w w' - J), with J = diag(1, -1, ..., -1) and w'Jw = 1. A small cone puts H in the system whole. For a large
one, H = eta^2 (I + u u' - v v') along the two eigenvectors (1, +-w1 / |w1|), and u and v each add one unknown.
"""

from collections.abc import Sequence

import numpy as np

from proxserve.solver.arrays import Floats, Ints

WHOLE_UP_TO = 5


class SecondOrder:
    def __init__(self, rows: slice, sizes: Sequence[int]) -> None:
        self.rows = rows
        self.degree = len(sizes)
        counts = np.array(sizes)
        self._heads = np.cumsum(counts) - counts
        self._cone = np.repeat(np.arange(len(counts)), counts)
        self._tail = np.ones(len(self._cone))
        self._tail[self._heads] = 0
        self._J = 1 - 2 * self._tail
        large = counts > WHOLE_UP_TO
        self._spread = np.flatnonzero(large[self._cone])
        self._extra = 2 * (np.cumsum(large) - 1)[self._cone[self._spread]]
        self.extra_signs = np.tile([1.0, -1.0], large.sum())
        pairs = [
            self._heads[counts == size, None, None] + np.array(np.tril_indices(size)).T
            for size in range(1, WHOLE_UP_TO + 1)
        ]
        self._one, self._other = np.concatenate([pair.reshape(-1, 2) for pair in pairs]).T

    def _tail_dot(self, u: Floats, v: Floats) -> Floats:
        return np.add.reduceat(u * v * self._tail, self._heads)

    def _size(self, v: Floats) -> Floats:
        """sqrt(v'Jv)."""
        head = v[self._heads]
        length = np.sqrt(self._tail_dot(v, v))
        return np.sqrt((head - length) * (head + length))

    def centre(self) -> tuple[Floats, Floats]:
        return 1 - self._tail, 1 - self._tail

    def depth(self, v: Floats) -> float:
        return float((v[self._heads] - np.sqrt(self._tail_dot(v, v))).min())

    def pattern(self, first_row: int, first_extra: int) -> tuple[Ints, Ints]:
        spread = first_row + self._spread
        extra = first_extra + self._extra
        corner = first_extra + np.arange(len(self.extra_signs))
        return (
            np.concatenate([first_row + self._one, spread, extra, extra + 1, corner]),
            np.concatenate([first_row + self._other, spread, spread, spread, corner]),
        )

    def scale(self, s: Floats, z: Floats) -> None:
        cone = self._cone
        s_size = self._size(s)
        z_size = self._size(z)
        if not (s_size * z_size).min() > 0:
            raise np.linalg.LinAlgError("the iterate has reached a cone's boundary")
        self._pair = ((s / s_size[cone], s_size), (z / z_size[cone], z_size))
        unit_s = self._pair[0][0]
        unit_z = self._pair[1][0]
        self._w = w = (unit_s + self._J * unit_z) / np.sqrt(2 + 2 * np.add.reduceat(unit_s * unit_z, self._heads))[cone]
        self._w_tail = np.sqrt(self._tail_dot(w, w))
        w[self._heads] = np.sqrt(1 + self._w_tail**2)
        self._eta = np.sqrt(s_size / z_size)[cone]
        self._lambda = self._eta * self._boost(w, z, 1)
        self._determinant = s_size * z_size

    def _boost(self, w: Floats, v: Floats, sign: int) -> Floats:
        """The hyperbolic rotation that takes (1, 0) to w, or with sign -1 its inverse."""
        heads = self._heads
        along = self._tail_dot(w, v)
        out = v + (sign * v[heads] + along / (1 + w[heads]))[self._cone] * w
        out[heads] = w[heads] * v[heads] + sign * along
        return out

    def entries(self) -> Floats:
        w = self._w
        eta = self._eta
        one = self._one
        other = self._other
        spread = self._spread
        whole = eta[one] ** 2 * (self._J[one] * (one == other) - 2 * w[one] * w[other])
        cone = self._cone[spread]
        stretch = ((w[self._heads] + self._w_tail) ** 2)[cone]
        axis = np.where(self._tail[spread] > 0, w[spread] / (self._w_tail[cone] + 1e-300), 1) * eta[spread] / np.sqrt(2)
        u = np.sqrt(stretch - 1) * axis
        v = np.sqrt(1 - 1 / stretch) * axis * self._J[spread]
        return np.concatenate([whole, -(eta[spread] ** 2), u, v, self.extra_signs])

    def times(self, v: Floats) -> Floats:
        return self._eta**2 * (2 * self._w * np.add.reduceat(self._w * v, self._heads)[self._cone] - self._J * v)

    def corrector(self, ds: Floats, dz: Floats, target: float) -> Floats:
        heads = self._heads
        cone = self._cone
        scaled = self._lambda
        one = self._boost(self._w, ds, -1) / self._eta
        other = self._boost(self._w, dz, 1) * self._eta
        product = one[heads][cone] * other + other[heads][cone] * one
        product[heads] = np.add.reduceat(one * other, heads) - target
        head = (scaled[heads] * product[heads] - self._tail_dot(scaled, product)) / self._determinant
        quotient = (product - head[cone] * scaled) / scaled[heads][cone]
        quotient[heads] = head
        return self._eta * self._boost(self._w, scaled + quotient, 1)

    def reach(self, ds: Floats, dz: Floats) -> float:
        steepest = max(
            -self.depth(self._boost(unit, change, -1) / size[self._cone])
            for (unit, size), change in zip(self._pair, (ds, dz), strict=True)
        )
        return 1 / steepest if steepest > 0 else np.inf
