"""The iterates on the device, and one step of graph projection splitting in Douglas-Rachford form.

    z = prox(w);  r = project(2z - w) - z;  w <- pull * anchor + (1 - pull) * (w + gain * r)

With pull = 0 and gain = alpha this is POGS algorithm 1, over-relaxed: z is its half step, and w is x - x~.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends import vector_kernels
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.scaled import ScaledOperator
from proxserve.solver.functions.cone_projection import ConeProjection
from proxserve.solver.functions.table import settle
from proxserve.solver.linalg.projection import GramProjection
from proxserve.solver.methods.admm import kernels
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.problem.model import Model, Point


def few_heavy(weights: Floats, count: int) -> tuple[Floats, float, Ints]:
    """All but the `count` heaviest rows are given one light weight, so that a stored Gram matrix serves for them.

    Returns the new weights, the light one, and the heavy rows.
    """
    light = float(np.partition(weights, place := max(len(weights) - count - 1, 0))[place])
    heavy = weights > light * 1.01
    return np.where(heavy, weights, light), light, np.flatnonzero(heavy)


class Iterates:
    """Lives as long as its ScaledSystem, so a re-solve allocates nothing but its table."""

    def __init__(self, system: ScaledSystem, model: Model) -> None:
        self.backend = system.backend
        self._cached = (system.projection, system.B, system.device_unit, system.unit)
        self._projection, self._B, self._unit, self.unit = self._cached  # the last is on the host
        self._P = system.P
        self._wide = system.wide
        self._rows, self._columns = system.shape
        self._size = size = len(system.unit)
        zeros = self.backend.zeros
        self.w, self.z, self.anchor, self.anchor_z, self._reflected, self._projected = (zeros(size) for _ in range(6))
        self.t = zeros(size)
        self.dual = zeros(size)
        self.product = zeros(size)
        self.Px = zeros(self._columns)
        self._squares = self.backend.partial_sums(size, 1)
        self._moved = self.backend.partial_sums(size, 2)
        self._conic = model.cones is not None
        self._cones = ConeProjection(model.cones, self.backend) if model.cones and model.cones.block_sizes else None
        self._resident: Point | None = None  # a host copy of t and dual, while the device still holds them
        self.rho = 1.0

    def use(self, model: Model) -> None:
        self._projection, self._B, self._unit, self.unit = self._cached
        self.costs = model.costs
        self.table = self.backend.upload(model.costs.packed)
        if self._cones:
            curved = slice(self._size - self._cones.size, None)
            self._apex = self.backend.upload(model.costs.cone_apex[curved] / self.unit[curved])

    @property
    def can_reweigh(self) -> bool:
        projection, B, *_ = self._cached
        if not (isinstance(projection, GramProjection) and isinstance(B, ScaledOperator)) or self._wide:
            return False
        return getattr(projection.inverse, "gram", None) is not None

    def reweigh(self, penalties: Floats, heavy_rows: int) -> None:
        """Give each coordinate this multiple of rho; `begin` must follow."""
        projection: Any
        B: Any
        projection, B, _, unit = self._cached
        n = self._columns
        rows, light, heavy = few_heavy(penalties[n:], heavy_rows)
        roots = 1 / np.sqrt(penalties[:n])
        scale = self.backend.upload((roots * math.sqrt(light)).astype(B.dtype))
        gram = projection.inverse.gram * scale * scale.reshape(n, 1)
        B.add_rows(heavy, np.sqrt(rows[heavy] - light), roots, gram)
        with suppress(np.linalg.LinAlgError):  # too ill-conditioned for this precision: keep the present weights
            self._projection = GramProjection(self.backend, scaled := B.rescaled(np.sqrt(rows), roots), False, gram)
            self._B = scaled
            self.unit = unit * np.concatenate([roots, 1 / np.sqrt(rows)])
            self._unit = self.backend.upload(self.unit)

    def place(self, point: Point) -> None:
        """Make `point` the one that is measured and started from. Its mu is not used."""
        held = self._resident
        n = self._columns
        if not (held and np.array_equal(held.t, point.t) and np.array_equal(held.dual[n:], point.dual[n:])):
            self.t = self.backend.upload(point.t.copy())
            self.dual = self.backend.upload(point.dual.copy())
        self._resident = None
        if not self._conic:
            self.backend.launch(settle, self._size, self.table, self.t, self.dual)

    def clear(self) -> None:
        """Place the origin."""
        self._resident = None
        for vector in (self.t, self.dual):
            self.backend.launch(vector_kernels.fill, self._size, 0.0, vector)

    def centre(self, product: Floats) -> bool:
        """Offer A'nu and A x for t and dual, in float64. Returns whether they now keep rounding from building up."""
        return False

    def drop_anchor(self) -> None:
        self.backend.launch(kernels.restart, self._size, self.w, self.z, self.anchor, self.anchor_z, 1.0)

    def fetch(self) -> Point:
        point = Point(self.backend.download(self.t), self.backend.download(self.dual))
        if self.backend is not CPU:
            self._resident = Point(point.t.copy(), point.dual.copy())
        return point

    def begin(self, rho: float) -> bool:
        """Start from the placed point, whose mu a measurement has set. Returns whether rho took a factorization."""
        self._start(rho)
        refactored = self._projection.set_rho(rho)
        self._projection.begin(self.z, self.w, rho)
        return refactored

    def _start(self, rho: float) -> None:
        self.rho = rho
        self.backend.launch(
            kernels.start, self._size, self.table, self._unit, self.t, self.dual, 1 / rho, self.w, self.z
        )
        self._project_cones()
        self.drop_anchor()

    def _project_cones(self) -> None:
        if self._cones:
            count = self._cones.size
            w = self.w[self._size - count :]
            z = self.z[self._size - count :]
            self.backend.launch(vector_kernels.combine, count, 1.0, self._apex, -1.0, w, z)
            self._cones.project(z)
            self.backend.launch(vector_kernels.combine, count, 1.0, self._apex, -1.0, z, z)

    def step(self, x_gain: float, y_gain: float, pull: float, restart_rho: float | None = None) -> None:
        """With `restart_rho`, the step's end becomes the anchor, under that rho."""
        launch = self.backend.launch
        size = self._size
        launch(kernels.reflect, size, self.w, self.z, self._reflected)
        self._projection.project(self._reflected, self._projected)
        launch(
            kernels.advance,
            size,
            self.table,
            self._unit,
            self.w,
            self.z,
            self.anchor,
            self._projected,
            1 / self.rho,
            self._columns,
            x_gain,
            y_gain,
            pull,
            self._squares,
        )
        self._project_cones()
        if restart_rho is not None:
            launch(kernels.restart, size, self.w, self.z, self.anchor, self.anchor_z, self.rho / restart_rho)
            self.rho = restart_rho

    def rescale(self, rho: float) -> None:
        """POGS section 3.2: keep the projected iterate, and rescale the scaled duals x~ and y~ for a new rho."""
        launch = self.backend.launch
        ratio = self.rho / rho
        self._projection.project(self.w, self._projected)
        launch(vector_kernels.combine, self._size, 1 - ratio, self._projected, ratio, self.w, self.w)
        launch(vector_kernels.multiply, self._size, self.w, self._unit, self.t)
        launch(vector_kernels.fill, self._size, 0.0, self.dual)
        self.begin(rho)

    def residual(self) -> float:
        """|r| in the last step."""
        return math.sqrt(self.backend.totals(self._squares, 1)[0])

    def movement(self) -> tuple[float, float]:
        """How far the primals and the duals have come since the anchor."""
        self.backend.launch(kernels.movement, self._size, self.w, self.z, self.anchor, self.anchor_z, self._moved)
        primal, dual = self.backend.totals(self._moved, 2)
        return math.sqrt(primal), self.rho * math.sqrt(dual)

    def drift(self) -> Point:
        """The change since the anchor: where a problem without a solution shows its certificate."""
        w, z, anchor, anchor_z = map(self.backend.download, (self.w, self.z, self.anchor, self.anchor_z))
        return Point((z - anchor_z) * self.unit, (w - anchor - z + anchor_z) / self.unit)

    def unscale(self) -> None:
        """Set t and dual from the present iterate."""
        self._resident = None
        self.backend.launch(
            kernels.unscale,
            self._size,
            self.table,
            self._unit,
            self.w,
            self.z,
            self.rho,
            int(self._conic),
            self.t,
            self.dual,
        )

    def multiply(self) -> None:
        """Set `product` and `Px` for t and dual, through the device's scaled matrix."""
        launch = self.backend.launch
        m = self._rows
        n = self._columns
        unit = self._unit
        scaled = self._reflected
        x = scaled[:n]
        nu = scaled[n:]
        Atnu = self.product[:n]
        Ax = self.product[n:]
        launch(vector_kernels.divide, n, self.t[:n], unit[:n], x)
        launch(vector_kernels.multiply, m, self.dual[n:], unit[n:], nu)
        self._B.both(*((nu, Atnu, x, Ax) if self._wide else (x, Ax, nu, Atnu)))
        launch(vector_kernels.divide, n, Atnu, unit[:n], Atnu)
        launch(vector_kernels.multiply, m, Ax, unit[n:], Ax)
        if self._P is not None:
            self._P.times(x, self.Px)
            launch(vector_kernels.divide, n, self.Px, unit[:n], self.Px)
