"""The step of `iterates.py` in one pass over the matrix: on the CPU, with a Gram projection and separable costs."""

import math
from contextlib import suppress

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.cpu import fused
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.cpu.fused import CENTRE, PRODUCT, SCALE
from proxserve.solver.cpu.inverse import TriangularInverse
from proxserve.solver.cpu.matrix import HostMatrix, aligned_zeros
from proxserve.solver.iterates import Iterates
from proxserve.solver.kernels import separable
from proxserve.solver.linear.projection import GramProjection
from proxserve.solver.model import Model
from proxserve.solver.prepared import Prepared


class FusedIterates(Iterates):
    """Its units may differ from the stored matrix's, which the kernel then scales by rows and columns as it goes."""

    def __init__(self, prepared: Prepared, model: Model) -> None:
        super().__init__(prepared, model)
        gram, B = prepared.projection, prepared.B
        assert isinstance(gram, GramProjection) and isinstance(B, HostMatrix)
        assert isinstance(gram.inverse, TriangularInverse)
        self._gram, self._stored, self._stored_inverse, self._stored_unit = gram, B, gram.inverse, prepared.unit
        lanes = len(B.edges) - 1
        self._frames = [np.empty((3, count)) for count in B.shape]
        self._ramps = [np.empty((separable.WIDTH, count)) for count in B.shape]
        self._for_M, self._partial = np.zeros(gram.short), np.zeros((lanes + 1, gram.short + 16))
        self._scratch = aligned_zeros((lanes, 2, (gram.short + 31) // 16 * 16), B.dtype)
        self._work = aligned_zeros((lanes, 2, fused.BLOCK))
        self._short_squares = 0.0

    def use(self, model: Model) -> None:
        super().use(model)
        for frame in self._frames:
            frame[:], frame[SCALE] = 0, 1
        self._take_units(self._stored_unit, self._stored_inverse)

    def centre(self, product: Floats) -> bool:
        if self._stored.dtype == np.float32:
            n, unit, sign = self._columns, self._stored_unit, 1 if self._wide else -1
            x, y = self._frames if self._wide else self._frames[::-1]
            x[CENTRE], y[PRODUCT] = self.t[:n] / unit[:n], product[n:] / unit[n:]
            y[CENTRE], x[PRODUCT] = sign * self.dual[n:] * unit[n:], sign * product[:n] * unit[:n]
        return True

    def _take_units(self, unit: Floats, inverse: TriangularInverse) -> None:
        self.unit = self._unit = unit
        self._inverse, self._sides, self._mend = inverse, [], []
        vectors = (self.table.reshape(len(unit), -1), unit, self.w, self.z, self.anchor, self.anchor_z)
        sides = zip(*map(self._gram.sides, vectors), strict=True)
        for ramps, frame, (table, *rest) in zip(self._ramps, self._frames, sides, strict=True):
            self._sides.append((table.ravel(), ramps, *rest, frame))
            self._mend.append(float(fused.tabulate_ramps(table.ravel(), rest[0], ramps)))

    @property
    def can_reweigh(self) -> bool:
        return self._stored_inverse.gram is not None

    def reweigh(self, penalties: Floats, heavy_rows: int) -> None:
        """Give each coordinate this multiple of rho; `begin` must follow. All but the `heavy_rows` rows that count
        most in the Gram matrix are given one weight, so that the stored Gram matrix serves for them."""
        penalties = penalties.copy()
        long, short = self._gram.sides(penalties)
        rows, columns = (1 / long, short) if self._wide else (long.copy(), 1 / short)
        light = float(np.partition(rows, place := max(len(rows) - heavy_rows - 1, 0))[place])
        np.maximum(rows, light, out=rows)
        heavy = np.flatnonzero(rows > light * 1.01)
        rows[rows <= light * 1.01] = light
        long[:] = 1 / rows if self._wide else rows
        stored, roots = self._stored, np.sqrt(columns)
        gram = self._stored_inverse.gram * np.outer(*[(roots * math.sqrt(light)).astype(stored.dtype)] * 2)
        for part in stored.select(heavy).scaled_grams(np.sqrt(rows[heavy] - light), roots):
            gram += part
        with suppress(np.linalg.LinAlgError):  # too ill-conditioned for this precision: keep the present weights
            self._take_units(self._stored_unit / np.sqrt(penalties), TriangularInverse(gram, keep=False))
            self._frames[0][SCALE], self._frames[1][SCALE] = np.sqrt(rows), roots

    def begin(self, rho: float) -> bool:
        """A step of length 0, from the v that is right at a fixed point, leaves what the first real step needs."""
        self._start(rho)
        (w, z), v = self._sides[1][3:5], self._gram.v
        v[:] = w - z if self._wide else z
        self._partial[:] = 0
        self._partial[0, : len(v)] = (z if self._wide else w - z) / self._frames[1][SCALE]  # so that v stays
        self.step(0.0, 0.0, 0.0)
        return False

    def step(self, x_gain: float, y_gain: float, pull: float, restart_rho: float | None = None) -> None:
        step, ratio, wide = 1 / self.rho, self.rho / restart_rho if restart_rho else 0.0, float(self._wide)
        long_gain, short_gain = (x_gain, y_gain) if self._wide else (y_gain, x_gain)
        (long, short), v, M, partial = self._sides, self._gram.v, self._stored, self._partial
        move = (step, short_gain, pull, ratio, wide, self._mend[1])
        fused.gather(short, move, v, partial, self._inverse.rhs)
        self._short_squares = fused.short_side(short, move, self._inverse.solve(), v, self._for_M, partial[-1])
        move = (step, long_gain, pull, ratio, wide, self._mend[0])
        if len(M.edges) > 2:
            fused.threaded_long(M.arrays, M.edges, self._for_M, move, partial, self._scratch, self._work, *long)
        else:
            fused.long_lane(
                M.arrays, 0, M.shape[0], self._for_M, long, move, partial[0], self._scratch[0], self._work[0]
            )
        self.rho = restart_rho or self.rho

    def residual(self) -> float:
        return math.sqrt(self._short_squares + self._partial[:, self._gram.short].sum())


def iterates_for(prepared: Prepared, model: Model) -> Iterates:
    if prepared.workspace is None:
        fusable = prepared.backend is CPU and prepared.kind == "gram" and not (model.cones and model.cones.block_sizes)
        prepared.workspace = (FusedIterates if fusable else Iterates)(prepared, model)
    prepared.workspace.use(model)
    return prepared.workspace
