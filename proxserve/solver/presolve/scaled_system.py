"""A matrix made ready for many solves: its scaling, its scaled form on the device, and the factorization of that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.interface import Backend, Operator, RowMatrix, can_fetch, in_host_memory
from proxserve.solver.backends.scaled import ScaledOperator
from proxserve.solver.errors import InvalidInput
from proxserve.solver.linalg.kkt import KktPattern
from proxserve.solver.linalg.normal import SparsePattern
from proxserve.solver.linalg.projection import CgProjection, GramProjection, LdlProjection, Projection
from proxserve.solver.presolve import scaling
from proxserve.solver.problem.model import Model
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.outcome import Origin
from proxserve.solver.termination.repair import Hints

# Emphasis. POGS scales A to singular values near 1; larger ones make each projection count for more.
NORM = 3.0
EQUALITY = 10.0  # a heavier penalty, since an equality's prox ignores the step
FREE = 10.0  # and a lighter one for a free variable, for the same reason
EMPTY = 1e3  # an empty column goes straight to its own minimum
CONE_EQUALITY = 30.0
CONE_FREE = 100.0  # in cone form every variable is free

# Precision. Single precision halves a pass, and resolves residuals to about 1e-7.
FLOAT32_ENTRIES = 100_000  # a smaller matrix stays in cache either way
FLOAT32_TOLERANCE = 1e-6
NARROWING_TOLERANCE = 1e-4  # for data given in float64

# The linear system.
TYPICAL_ITERATIONS = 500
CG_PASSES = 20_000  # over a typical solve
ALWAYS_GRAM = 6_000  # a short side whose Cholesky takes about a second
LARGEST_GRAM = 25_000  # 5 GB in float64
LARGEST_LDL = 50_000_000  # entries of A; ordering more takes minutes
DENSE_FROM = 0.25  # share of nonzeros from which the dense kernel is the faster
DENSIFY_UP_TO = 100_000_000  # entries

# Rough costs on two cores. They only weigh one choice against another.
GRAM_FLOPS_PER_SECOND = 6e10
LDL_SOLVE_SECONDS = 2.5e-9  # for each entry of L
ITERATION_OVERHEAD = 2e-5  # seconds in Python
UPDATE_SECONDS = 1.5e-8  # for each coordinate, in an iteration


@dataclass(frozen=True)
class SystemKey:
    """All that a ScaledSystem depends on besides the matrix, and so its key in a cache. Weights are no part of it."""

    method: str
    projector: str
    preconditioner: str
    precision: str
    structure: bytes  # a digest of the rows kept, the equalities, the free columns and the cones


def rows_digest(A: RowMatrix) -> xxhash.xxh3_128:
    return xxhash.xxh3_128(A.label + (b"" if A.complete else A.rows.tobytes()))


def system_key(model: Model, settings: Settings) -> SystemKey:
    precision: str = settings.precision
    if precision == "auto":
        exact = model.A.dtype == np.float32  # then single precision loses nothing of the data
        loose = settings.rel_tol >= (FLOAT32_TOLERANCE if exact else NARROWING_TOLERANCE)
        worthwhile = model.A.entries >= FLOAT32_ENTRIES and model.cones is None
        precision = "float32" if loose and worthwhile else "float64"
    digest = rows_digest(model.A)
    if settings.method == "auto":
        digest.update(model.equalities.tobytes() + model.free_columns.tobytes())
    digest.update(repr(model.cones).encode())
    return SystemKey(settings.method, settings.projector, settings.preconditioner, precision, digest.digest())


class ScaledSystem:
    """D A E on the device, and the projection onto its graph.

    `natural` is each coordinate's unit under equilibration; `unit` adds the emphasis that the iteration uses.
    `kind` is that of the projection: gram, ldl or cg.
    """

    def __init__(self, model: Model, key: SystemKey, backend: Backend) -> None:
        self.backend = backend
        self.precision = key.precision
        self.matrix = model.A
        m, n = self.shape = model.A.shape
        d, e = _equilibrate(model, key)
        self.natural = np.concatenate([e, 1 / d])
        plain = (d, e)
        if key.method == "auto":
            d, e = _emphasize(model, d, e)
        self.kind, pattern = _choose_system(model, key, d, e)
        if self.kind == "cg":  # emphasis makes the system ill-conditioned, which only a factorization shrugs off
            d, e = plain
        self.unit = np.concatenate([e, 1 / d])
        self.device_unit = backend.upload(self.unit)
        self.device_natural = backend.upload(self.natural)
        self.used = False
        self.iterates: Any = None  # ADMM keeps its vectors here, so that a re-solve allocates none

        self.pattern = pattern
        self.wide = m < n and self.kind != "ldl" and model.P is None
        dense = model.A.entries >= DENSE_FROM * m * n and m * n <= DENSIFY_UP_TO and self.kind == "gram"
        P = None if model.P is None else model.P.scaled(e, e, np.float64)
        self.P: Operator | None = None if P is None else backend.operator(P)
        self.B = self._scaled(d, e, dense)  # transposed if `wide`
        self.gram_flops = self.B.gram_flops()
        self.pass_seconds = self._pass_bytes() / CPU.speed  # on the host, whatever the device
        self.projection: Projection
        if pattern is not None:
            self.projection = LdlProjection(backend, pattern, quadratic=P is not None)
            self.pass_seconds = LDL_SOLVE_SECONDS * pattern.analysis.fill + 1e-8 * (m + n)
        elif self.kind == "gram":
            self.projection = self._gram_projection(d, e, dense)
        else:
            diagonal = None if key.preconditioner == "none" else self.B.column_squares()
            P_diagonal = None if P is None else P.diagonal()
            self.projection = CgProjection(backend, self.B, self.wide, self.P, diagonal, P_diagonal)

    def _scaled(self, d: Floats, e: Floats, dense: bool) -> HostMatrix | ScaledOperator:
        A = self.matrix
        if not in_host_memory(A):
            return ScaledOperator(A, d, e, self.precision, self.wide)
        copy = A.scaled(d, e, self.precision, transposed=self.wide, dense=dense)
        if self.backend is CPU:
            return HostMatrix(copy)
        sent = self.backend.operator(copy)
        operator = ScaledOperator(sent, np.ones(sent.shape[0]), np.ones(sent.shape[1]), self.precision, False)
        operator.nbytes = sent.nbytes
        return operator

    def _pass_bytes(self) -> float:
        """A sparse entry counts twice."""
        if isinstance(self.B, HostMatrix):
            return self.B.nbytes * (2 if self.B.sparse else 1)
        size = self.B.dtype.itemsize
        return self.matrix.entries * (2 * (size + 4) if self.matrix.sparse else size)

    def _gram_projection(self, d: Any, e: Any, dense: bool) -> Projection:
        try:
            return GramProjection(self.backend, self.B, self.wide)
        except np.linalg.LinAlgError:
            if self.precision == "float64":
                raise
        self.precision = "float64"
        self.B = self._scaled(d, e, dense)
        return GramProjection(self.backend, self.B, self.wide)

    def hints(self) -> Hints:
        """What the repair of a dual point can reuse."""
        if self.pattern:
            return Hints(pattern=SparsePattern(self.pattern, self.unit))
        if not isinstance(self.projection, GramProjection) or self.wide:
            return Hints()
        inverse = self.projection.inverse
        e = self.unit[: self.shape[1]]

        def gram_inverse(r: Floats) -> Floats:
            size = abs(r * e).max() or 1.0  # the inverse may be in single precision
            inverse.times(self.backend.upload(r * e / size), out := self.backend.zeros(len(r)))
            return self.backend.space.get(out) * e * size

        return Hints(gram_inverse=gram_inverse)

    def origin(self, method: str) -> Origin:
        return Origin(method, "indirect" if self.kind == "cg" else "direct", self.precision, self.matrix.rows)

    @property
    def step_seconds(self) -> float:
        """A rough time for one iteration."""
        return (
            ITERATION_OVERHEAD + (self.pass_seconds + UPDATE_SECONDS * len(self.unit)) * CPU.speed / self.backend.speed
        )

    @property
    def nbytes(self) -> int:
        vectors = 8 * 32 * len(self.unit)  # the units, the table and the iterates
        return self.B.nbytes + (self.P.nbytes if self.P else 0) + self.projection.nbytes + vectors


def _equilibrate(model: Model, key: SystemKey) -> scaling.Scaling:
    if model.cones is not None:
        classic = key.method == "classic"
        return scaling.pdos(model.A, model.cones) if classic else scaling.ruiz(model.A, model.cones)
    return scaling.sinkhorn_knopp(model.A, key.precision) if key.method == "classic" else scaling.balance(model.A)


def _emphasize(model: Model, d: Any, e: Any) -> scaling.Scaling:
    """The scaling with the weights of equalities, and of free and empty columns, in it."""
    e = e * np.where(model.A.empty_columns, EMPTY, 1)
    if model.cones is not None:
        return d * np.where(model.equalities, CONE_EQUALITY, 1), e * np.where(model.free_columns, CONE_FREE, 1)
    d = d * np.where(model.equalities, EQUALITY, 1)
    return d * NORM, e * np.where(model.free_columns, FREE, 1)


def _choose_system(model: Model, key: SystemKey, d: Any, e: Any) -> tuple[str, KktPattern | None]:
    """A dense Cholesky of the short side, a sparse LDL or conjugate gradients: by estimated time over a solve."""
    if key.projector == "indirect":
        return "cg", None
    A = model.A
    short = float(min(model.A.shape))
    times = {"cg": np.inf if key.projector == "direct" else CG_PASSES * 2e-9 * A.entries + 1.0}
    if model.P is None and short <= LARGEST_GRAM:
        flops = A.gram_flops() if A.shape[0] >= A.shape[1] else min(A.shape[1] * short**2, 25 * A.entries * short)
        times["gram"] = (flops + short**3) / GRAM_FLOPS_PER_SECOND + TYPICAL_ITERATIONS * (
            short**2 * 5e-10 + A.entries * 1e-9
        )
        crowded = not A.sparse or A.entries >= short**2
        if crowded and (short <= ALWAYS_GRAM or times["gram"] <= times["cg"]):
            return "gram", None
    pattern = None
    if A.entries <= LARGEST_LDL and can_fetch(A):
        P = None if model.P is None else model.P.scaled(e, e, np.float64)
        pattern = KktPattern(A.scaled(d, e, np.float64), P)
        times["ldl"] = pattern.analysis.seconds + TYPICAL_ITERATIONS * LDL_SOLVE_SECONDS * pattern.analysis.fill
    kind = min(times, key=times.__getitem__)
    if times[kind] == np.inf:
        raise InvalidInput("settings.projector is direct, but this matrix's factorization would not fit in memory")
    return kind, pattern if kind == "ldl" else None
