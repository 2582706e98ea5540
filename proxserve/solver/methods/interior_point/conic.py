"""Mehrotra's predictor-corrector method for cone form, on the homogeneous embedding

    P x + A'z + c tau = 0,   A x + s = b tau,   kappa + c'x + b'z + x'Px / tau = 0.

At its solution either tau > 0, and (x, s, z) / tau is optimal, or kappa > 0, and x or z is a certificate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Matrix
from proxserve.solver.functions.cone_projection import triple_exponents
from proxserve.solver.functions.cones import Cones
from proxserve.solver.methods.interior_point.blocks import Block, Nonnegative, Zero
from proxserve.solver.methods.interior_point.conic_system import ConicSystem
from proxserve.solver.methods.interior_point.second_order import SecondOrder
from proxserve.solver.methods.interior_point.semidefinite import Semidefinite
from proxserve.solver.methods.interior_point.separable import longest_step
from proxserve.solver.methods.interior_point.triples import Triples
from proxserve.solver.problem.model import Model, Point

STEP_SHARE = 0.99  # of the way to the boundary


@dataclass
class Variables:
    x: Floats
    s: Floats
    z: Floats
    tau: float
    kappa: float

    def moved(self, by: "Variables", length: float) -> "Variables":
        return Variables(
            *(mine + length * change for mine, change in zip(vars(self).values(), vars(by).values(), strict=True))
        )


def _blocks(cones: Cones, nonneg: int, A: Matrix) -> list[Block]:
    exponents = triple_exponents(cones)
    kinds: list[tuple[int, Callable[[slice], Block]]] = [
        (cones.zero, Zero),
        (nonneg, Nonnegative),
        (sum(cones.soc), lambda rows: SecondOrder(rows, cones.soc)),
        (sum(side * (side + 1) // 2 for side in cones.psd), lambda rows: Semidefinite(rows, cones.psd, A)),
        (3 * len(exponents), lambda rows: Triples(rows, exponents)),
    ]
    blocks = []
    first = 0
    for count, make in kinds:
        if count:
            blocks.append(make(slice(first, first + count)))
        first += count
    return blocks


def _size(values: Floats) -> float:
    """The typical size of the entries that are not zero."""
    sizes = abs(values[values != 0])
    return float(np.exp(np.log(np.maximum(sizes, 1e-8 * sizes.max())).mean())) if sizes.size else 1.0


class ConicNewton:
    def __init__(self, model: Model, natural: Floats, checkpoint: Callable[[], None], order: Ints | None) -> None:
        """`order` is that of the projection's LDL, which serves again if all the cones are linear."""
        assert model.cones is not None
        self._model = model
        cones = model.cones
        n = model.columns
        unbounded = np.flatnonzero(np.isinf(model.f.upper[: cones.linear_rows]))
        self._rows = np.delete(np.arange(model.A.shape[0]), unbounded)
        if not self._rows.size:
            raise np.linalg.LinAlgError("there are no constraints")
        e = natural[:n]
        d = 1 / natural[n:][self._rows]
        A = sp.csr_array(model.A.select(self._rows).scaled(d, e, np.float64))
        b = d * model.b[self._rows]
        c = e * model.g.linear_weight
        primal = _size(b)
        P = sp.csr_array((n, n)) if model.P is None else sp.csr_array(model.P.scaled(e, e, np.float64)) * primal
        dual = _size(c if c.any() else P.diagonal())
        self._b = b / primal
        self._c = c / dual
        self._x_unit = e * primal
        self._s_unit = primal / d
        self._z_unit = dual * d
        self._dual_row_unit = e / dual
        self._blocks = _blocks(cones, cones.nonneg - len(unbounded), A)
        self._degree = 1 + sum(block.degree for block in self._blocks)
        self._system = ConicSystem(A, P / dual, self._blocks, checkpoint, None if cones.block_sizes else order)
        self._v = self._start()
        self._short_steps = 0

    def _scale(self, s: Floats, z: Floats) -> None:
        for block in self._blocks:
            block.scale(s[block.rows], z[block.rows])
        self._system.factor()

    def _start(self) -> Variables:
        """The least-squares point, pushed into the cones."""
        s, z = (np.concatenate(parts) for parts in zip(*(block.centre() for block in self._blocks), strict=True))
        if isinstance(self._blocks[-1], Triples):
            return Variables(np.zeros(len(self._c)), s, z, 1.0, 1.0)
        centre = s
        conic = np.ones(len(s))
        if isinstance(self._blocks[0], Zero):
            conic[self._blocks[0].rows] = 0
        self._scale(s, z)
        if self._system.P.entries:
            x, z = self._system.solve(-self._c, self._b)
            s = -z * conic
        else:
            x, s = self._system.solve(0 * self._c, self._b)
            s = -s * conic
            z = self._system.solve(-self._c, 0 * self._b)[1]

        def pushed(v: Floats) -> Floats:
            depth = min(block.depth(v[block.rows]) for block in self._blocks)
            margin = max(1.0, 0.1 * float(abs(v * conic).sum()) / self._degree)
            return v + centre * max(0.0, margin - depth * (1.01 if depth < 0 else 1))

        return Variables(x, pushed(s), pushed(z), 1.0, 1.0)

    def step(self) -> bool:
        v = self._v
        b = self._b
        c = self._c
        system = self._system
        Px = system.P.dot(v.x)
        dual_miss = Px + system.A.transposed_dot(v.z) + c * v.tau
        primal_miss = system.A.dot(v.x) + v.s - b * v.tau
        gap_miss = v.kappa + c @ v.x + b @ v.z + v.x @ Px / v.tau
        mu = float(v.s @ v.z + v.tau * v.kappa) / self._degree
        self._scale(v.s, v.z)
        slope = c + 2 * Px / v.tau
        tolerance = min(max(1e-3 * mu, 1e-13), 1e-7)  # early steps need not be exact
        x1, z1 = system.solve(-c, b, tolerance)
        pivot = v.kappa / v.tau + v.x @ Px / v.tau**2 - slope @ x1 - b @ z1

        def direction(share: float, offset: Floats, kappa_offset: float, tolerance: float) -> Variables:
            """Remove `share` of the three misses."""
            x2, z2 = system.solve(-share * dual_miss, offset - share * primal_miss, tolerance)
            tau = np.float64((share * gap_miss - kappa_offset / v.tau + slope @ x2 + b @ z2) / pivot)
            x = x2 + tau * x1
            z = z2 + tau * z1
            s = -offset - system.scaling_times(z)
            for block in self._blocks:
                if isinstance(block, Semidefinite):  # H is too ill-conditioned to multiply by
                    s[block.rows] = (b * tau - share * primal_miss - system.A.dot(x))[block.rows]
            return Variables(x, s, z, tau, -(kappa_offset + v.kappa * tau) / v.tau)

        move = direction(1.0, v.s, v.tau * v.kappa, 1e3 * tolerance)
        reach = min(1.0, self._reach(move))
        centring = (1 - reach) ** 3
        trust = min(1.0, 3 * reach)
        for _ in range(3):
            offset = np.concatenate(
                [
                    block.corrector(trust * move.s[block.rows], move.z[block.rows], centring * mu)
                    for block in self._blocks
                ]
            )
            final = direction(
                1 - centring, offset, v.tau * v.kappa + trust * move.tau * move.kappa - centring * mu, tolerance
            )
            length = min(1.0, STEP_SHARE * self._reach(final))
            if length >= 0.1:
                break
            centring = (1 + centring) / 2
            trust = 0.0
        moved = v.moved(final, length)
        if not np.isfinite(moved.x.sum() + moved.z.sum() + moved.s.sum()):
            return False
        self._v = moved
        self._short_steps = self._short_steps + 1 if length < 1e-2 else 0
        return self._short_steps < 5 and mu > 1e-40

    def _reach(self, move: Variables) -> float:
        pair = longest_step(np.array([self._v.tau, self._v.kappa]), np.array([move.tau, move.kappa]))
        return min(pair, *(block.reach(move.s[block.rows], move.z[block.rows]) for block in self._blocks))

    def _unscaled(self, tau: float) -> Point:
        model = self._model
        v = self._v
        n = self._model.columns
        x = v.x * self._x_unit / tau
        dual = np.zeros(len(model.costs))
        y = model.A.dot(x) if len(self._rows) < model.A.shape[0] else np.empty(len(self._rows))
        y[self._rows] = model.b[self._rows] - v.s * self._s_unit / tau
        dual[n + self._rows] = v.z * self._z_unit / tau
        return Point(np.concatenate([x, y]), dual)

    def point(self) -> Point:
        return self._unscaled(self._v.tau)

    def cancel(self, residual: Floats) -> tuple[Floats, Floats]:
        """The changes of nu and of x, least in the last step's metric, that take `residual` out of A'nu + P x + c."""
        scaled = residual * self._dual_row_unit
        dx, dz = self._system.solve(-scaled, 0 * self._b, 1e-14)
        change = np.zeros(self._model.A.shape[0])
        change[self._rows] = dz * self._z_unit
        return change, dx * self._x_unit

    def rays(self) -> list[Point]:
        return [self._unscaled(1.0)] if self._v.kappa > self._v.tau else []
