"""Projecting onto a product of cones, a batch of like cones to a kernel."""

from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.interface import Backend, Vector
from proxserve.solver.functions import cone_kernels as kernels
from proxserve.solver.functions.cones import Cones

EXPONENTIAL = 2.0  # stands among the power cones' exponents


def triangle_layout(side: int) -> tuple[Ints, Floats]:
    """For each entry of a symmetric matrix: its place in the lower triangle by columns, and its factor there."""
    index = np.zeros((side, side), np.int64)
    index[np.triu_indices(side)] = np.arange(side * (side + 1) // 2)
    return np.maximum(index, index.T), np.where(np.eye(side, dtype=bool), 1, np.sqrt(2))


def triple_exponents(cones: Cones) -> Floats:
    return np.concatenate([np.repeat([EXPONENTIAL, -EXPONENTIAL], [cones.exp, cones.exp_dual]), cones.power])


class ConeProjection:
    """Acts on the rows after the linear ones."""

    def __init__(self, cones: Cones, backend: Backend) -> None:
        self._backend = backend
        starts = np.cumsum([0, *cones.block_sizes], dtype=np.int64)
        self.size = int(starts[-1])
        self._socs = len(cones.soc)
        self._soc_starts = backend.upload(starts[: len(cones.soc) + 1].copy())
        sides = np.array(cones.psd)
        psd_starts = starts[len(cones.soc) : len(cones.soc) + len(cones.psd)]
        self._psd = []
        for side in sorted(set(cones.psd)):
            layout, weight = triangle_layout(side)
            index = (psd_starts[sides == side, None] + layout.ravel()).ravel()
            self._psd.append(
                (side, len(index), backend.upload(index), backend.upload(weight.ravel()), backend.zeros(len(index)))
            )
        exponents = triple_exponents(cones)
        self._triples = len(exponents)
        self._exponents = backend.upload(exponents)

    def project(self, s: Vector) -> None:
        launch = self._backend.launch
        if self._socs:
            launch(kernels.project_soc, self._socs, self._soc_starts, s)
        for side, count, index, weight, matrices in self._psd:
            launch(kernels.unpack_symmetric, count, s, index, weight, side * side, matrices)
            launch(kernels.rebuild_positive, count, *self._backend.eigh(matrices, side), side, index, weight, s)
        if self._triples:
            launch(kernels.project_triples, self._triples, self._exponents, s[self.size - 3 * self._triples :])


def onto_cones(cones: Cones, v: Floats, dual: bool = False) -> Floats:
    """The projection of a whole host vector onto K, or onto its dual."""
    s = -v if dual else v.copy()
    s[: cones.zero] = 0
    np.maximum(s[cones.zero : cones.linear_rows], 0, out=s[cones.zero : cones.linear_rows])
    if len(s) > cones.linear_rows:
        ConeProjection(cones, CPU).project(s[cones.linear_rows :])
    return v + s if dual else s


def within_cones(values: Floats, cones: Cones, reduce: Any = np.add) -> Floats:
    """The mean, or with `np.maximum` the largest, of `values` over each cone."""
    if not (sizes := cones.block_sizes):
        return values
    linear = cones.linear_rows
    starts = np.cumsum([0, *sizes[:-1]])
    pooled = reduce.reduceat(values[linear:], starts) / (sizes if reduce is np.add else 1)
    return np.concatenate([values[:linear], np.repeat(pooled, sizes)])
