"""The step of `iterates.py` in one pass over the matrix: on the CPU, with a Gram projection and separable costs."""

import math
from contextlib import suppress

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.inverse import TriangularInverse
from proxserve.solver.backends.cpu.matrix import HostMatrix, aligned_zeros
from proxserve.solver.backends.cpu.threads import in_parallel, numba_threads_usable
from proxserve.solver.functions.ramps import tabulate_ramps
from proxserve.solver.functions.table import WIDTH
from proxserve.solver.linalg.projection import GramProjection
from proxserve.solver.methods.admm import fused_kernels as fused
from proxserve.solver.methods.admm.fused_kernels import CENTRE, PRODUCT, SCALE
from proxserve.solver.methods.admm.iterates import Iterates, few_heavy
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.problem.model import Model


class FusedIterates(Iterates):
    """Its units may differ from the stored matrix's, which the kernel then scales by rows and columns as it goes."""

    def __init__(self, system: ScaledSystem, model: Model) -> None:
        super().__init__(system, model)
        gram = system.projection
        B = system.B
        assert isinstance(gram, GramProjection) and isinstance(B, HostMatrix)
        assert isinstance(gram.inverse, TriangularInverse)
        self._gram = gram
        self._stored = B
        self._stored_inverse = gram.inverse
        self._stored_unit = system.unit
        lanes = len(B.edges) - 1
        self._frames = [np.empty((3, count)) for count in B.shape]
        self._ramps = [np.empty((WIDTH, count)) for count in B.shape]
        self._for_M = np.zeros(gram.short)
        self._partial = np.zeros((lanes + 1, gram.short + 16))
        self._scratch = aligned_zeros((lanes, 2, (gram.short + 31) // 16 * 16), B.dtype)
        self._work = aligned_zeros((lanes, 2, fused.BLOCK))
        self._short_squares = 0.0

    def use(self, model: Model) -> None:
        super().use(model)
        for frame in self._frames:
            frame[:] = 0
            frame[SCALE] = 1
        self._take_units(self._stored_unit, self._stored_inverse)

    def centre(self, product: Floats) -> bool:
        if self._stored.dtype == np.float32:
            n = self._columns
            unit = self._stored_unit
            sign = 1 if self._wide else -1
            x, y = self._frames if self._wide else self._frames[::-1]
            x[CENTRE] = self.t[:n] / unit[:n]
            y[PRODUCT] = product[n:] / unit[n:]
            y[CENTRE] = sign * self.dual[n:] * unit[n:]
            x[PRODUCT] = sign * product[:n] * unit[:n]
        return True

    def _take_units(self, unit: Floats, inverse: TriangularInverse) -> None:
        self.unit = self._unit = unit
        self._inverse = inverse
        self._sides = []
        self._mend = []
        vectors = (self.table.reshape(len(unit), -1), unit, self.w, self.z, self.anchor, self.anchor_z)
        sides = zip(*map(self._gram.sides, vectors), strict=True)
        for ramps, frame, (table, *rest) in zip(self._ramps, self._frames, sides, strict=True):
            self._sides.append((table.ravel(), ramps, *rest, frame))
            self._mend.append(float(tabulate_ramps(table.ravel(), rest[0], ramps)))

    @property
    def can_reweigh(self) -> bool:
        return self._stored_inverse.gram is not None

    def reweigh(self, penalties: Floats, heavy_rows: int) -> None:
        penalties = penalties.copy()
        long, short = self._gram.sides(penalties)
        rows, columns = (1 / long, short) if self._wide else (long.copy(), 1 / short)
        rows, light, heavy = few_heavy(rows, heavy_rows)
        long[:] = 1 / rows if self._wide else rows
        stored = self._stored
        roots = np.sqrt(columns)
        gram = self._stored_inverse.gram * np.outer(*[(roots * math.sqrt(light)).astype(stored.dtype)] * 2)
        for part in stored.select(heavy).scaled_grams(np.sqrt(rows[heavy] - light), roots):
            gram += part
        with suppress(np.linalg.LinAlgError):  # too ill-conditioned for this precision: keep the present weights
            self._take_units(self._stored_unit / np.sqrt(penalties), TriangularInverse(gram, keep=False))
            self._frames[0][SCALE] = np.sqrt(rows)
            self._frames[1][SCALE] = roots

    def begin(self, rho: float) -> bool:
        """A step of length 0, from the v that is right at a fixed point, leaves what the first real step needs."""
        self._start(rho)
        w, z = self._sides[1][3:5]
        v = self._gram.v
        v[:] = w - z if self._wide else z
        self._partial[:] = 0
        self._partial[0, : len(v)] = (z if self._wide else w - z) / self._frames[1][SCALE]  # so that v stays
        self.step(0.0, 0.0, 0.0)
        return False

    def step(self, x_gain: float, y_gain: float, pull: float, restart_rho: float | None = None) -> None:
        step = 1 / self.rho
        ratio = self.rho / restart_rho if restart_rho else 0.0
        wide = float(self._wide)
        long_gain, short_gain = (x_gain, y_gain) if self._wide else (y_gain, x_gain)
        long, short = self._sides
        v = self._gram.v
        M = self._stored
        partial = self._partial
        move = (step, short_gain, pull, ratio, wide, self._mend[1])
        fused.gather(short, move, v, partial, self._inverse.rhs)
        self._short_squares = fused.short_side(short, move, self._inverse.solve(), v, self._for_M, partial[-1])
        move = (step, long_gain, pull, ratio, wide, self._mend[0])
        if len(M.edges) > 2 and numba_threads_usable():
            fused.threaded_long(M.arrays, M.edges, self._for_M, move, partial, self._scratch, self._work, *long)
        else:
            in_parallel(lambda lane: self._step_lane(lane, move), range(len(M.edges) - 1))
        self.rho = restart_rho or self.rho

    def _step_lane(self, lane: int, move: fused.Move) -> None:
        M = self._stored
        first, last = M.edges[lane : lane + 2]
        buffers = (self._partial[lane], self._scratch[lane], self._work[lane])
        fused.long_lane(M.arrays, first, last, self._for_M, self._sides[0], move, *buffers)

    def residual(self) -> float:
        return math.sqrt(self._short_squares + self._partial[:, self._gram.short].sum())


def iterates_for(system: ScaledSystem, model: Model) -> Iterates:
    if system.iterates is None:
        separable = not (model.cones and model.cones.block_sizes)
        fusable = isinstance(system.B, HostMatrix) and system.kind == "gram" and separable
        system.iterates = (FusedIterates if fusable else Iterates)(system, model)
    system.iterates.use(model)
    return system.iterates
