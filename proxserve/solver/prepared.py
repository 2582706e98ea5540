"""Prepare a matrix once, solve on it many times: its scaling, its copy on the device, and its factorization."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from proxserve.solver import scaling, tuning
from proxserve.solver.backend import Backend, Operator
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.errors import InvalidInput
from proxserve.solver.linear.kkt import KktPattern
from proxserve.solver.linear.projection import CgProjection, GramProjection, LdlProjection, Projection
from proxserve.solver.model import Model
from proxserve.solver.settings import Settings


@dataclass(frozen=True)
class Recipe:
    """All that a preparation depends on besides the matrix, and so its key in a cache. Weights are no part of it."""

    method: str
    projector: str
    preconditioner: str
    precision: str
    structure: bytes  # a digest of the rows kept, the equalities, the free columns and the cones


def rows_digest(A: HostMatrix) -> xxhash.xxh3_128:
    return xxhash.xxh3_128(b"" if A.complete else A.rows.tobytes())


def recipe_for(model: Model, settings: Settings) -> Recipe:
    precision: str = settings.precision
    if precision == "auto":
        exact = model.A.dtype == np.float32  # then single precision loses nothing of the data
        loose = settings.rel_tol >= (tuning.FLOAT32_TOLERANCE if exact else tuning.NARROWING_TOLERANCE)
        worthwhile = model.A.entries >= tuning.FLOAT32_ENTRIES and model.cones is None
        precision = "float32" if loose and worthwhile else "float64"
    digest = rows_digest(model.A)
    if settings.method == "auto":
        digest.update(model.equalities.tobytes() + model.free_columns.tobytes())
    digest.update(repr(model.cones).encode())
    return Recipe(settings.method, settings.projector, settings.preconditioner, precision, digest.digest())


class Prepared:
    """`natural` is each coordinate's unit under equilibration; `unit` adds the emphasis that the iteration uses."""

    def __init__(self, model: Model, recipe: Recipe, backend: Backend) -> None:
        self.backend, self.precision, self.matrix = backend, recipe.precision, model.A
        m, n = self.shape = model.A.shape
        d, e = _equilibrate(model, recipe)
        self.natural, plain = np.concatenate([e, 1 / d]), (d, e)
        if recipe.method == "auto":
            d, e = _emphasize(model, d, e)
        self.kind, pattern = _choose_system(model, recipe, d, e)
        if self.kind == "cg":  # emphasis makes the system ill-conditioned, which only a factorization shrugs off
            d, e = plain
        self.unit = np.concatenate([e, 1 / d])
        self.device_unit, self.device_natural = backend.upload(self.unit), backend.upload(self.natural)
        self.used = False
        self.workspace: Any = None  # the iterates of the latest solve

        self.pattern = pattern
        self.wide = m < n and self.kind != "ldl" and model.P is None
        dense = model.A.entries >= tuning.DENSE_FROM * m * n and m * n <= tuning.DENSIFY_UP_TO and self.kind == "gram"
        P = None if model.P is None else model.P.scaled(e, e, np.float64)
        self.P: Operator | None = None if P is None else backend.operator(P)
        B = model.A.scaled(d, e, recipe.precision, transposed=self.wide, dense=dense)
        self.B: Operator = backend.operator(B)  # the scaled matrix, transposed if `wide`
        host = self.B if isinstance(self.B, HostMatrix) else HostMatrix(B)
        self.gram_flops = host.gram_flops()
        self.pass_seconds = (host.nbytes * (2 if host.sparse else 1)) / CPU.speed  # on the host, whatever the device
        self.projection: Projection
        if pattern is not None:
            self.projection = LdlProjection(backend, pattern, quadratic=P is not None)
            self.pass_seconds = 2.5e-9 * pattern.analysis.fill + 1e-8 * (m + n)
        elif self.kind == "gram":
            self.projection = self._gram_projection(model, d, e, dense)
        else:
            diagonal = None if recipe.preconditioner == "none" else host.column_squares()
            P_diagonal = None if P is None else P.diagonal()
            self.projection = CgProjection(backend, self.B, self.wide, self.P, diagonal, P_diagonal)

    def _gram_projection(self, model: Model, d: Any, e: Any, dense: bool) -> Projection:
        try:
            return GramProjection(self.backend, self.B, self.wide)
        except np.linalg.LinAlgError:
            if self.precision == "float64":
                raise
        self.precision = "float64"
        self.B = self.backend.operator(model.A.scaled(d, e, np.float64, transposed=self.wide, dense=dense))
        return GramProjection(self.backend, self.B, self.wide)

    @property
    def step_seconds(self) -> float:
        """A rough time for one iteration."""
        return 2e-5 + (self.pass_seconds + 1.5e-8 * len(self.unit)) * CPU.speed / self.backend.speed

    @property
    def nbytes(self) -> int:
        vectors = 8 * 32 * len(self.unit)  # the units, the table and the iterates
        return self.B.nbytes + (self.P.nbytes if self.P else 0) + self.projection.nbytes + vectors


def _equilibrate(model: Model, recipe: Recipe) -> scaling.Scaling:
    if model.cones is not None:
        classic = recipe.method == "classic"
        return scaling.pdos(model.A, model.cones) if classic else scaling.ruiz(model.A, model.cones)
    return scaling.sinkhorn_knopp(model.A, recipe.precision) if recipe.method == "classic" else scaling.balance(model.A)


def _emphasize(model: Model, d: Any, e: Any) -> scaling.Scaling:
    """An equality wants a heavy penalty, and a free variable a light one: their proxes ignore the step."""
    e = e * np.where(model.A.empty_columns, tuning.EMPTY, 1)
    if model.cones is not None:
        return d * np.where(model.equalities, tuning.CONE_EQUALITY, 1), e * np.where(
            model.free_columns, tuning.CONE_FREE, 1
        )
    d = d * np.where(model.equalities, tuning.EQUALITY, 1)
    return d * tuning.NORM, e * np.where(model.free_columns, tuning.FREE, 1)


def _choose_system(model: Model, recipe: Recipe, d: Any, e: Any) -> tuple[str, KktPattern | None]:
    """A dense Cholesky of the short side, a sparse LDL or conjugate gradients: by estimated time over a solve."""
    if recipe.projector == "indirect":
        return "cg", None
    A, short = model.A, float(min(model.A.shape))
    times = {"cg": np.inf if recipe.projector == "direct" else tuning.CG_PASSES * 2e-9 * A.entries + 1.0}
    if model.P is None and short <= tuning.LARGEST_GRAM:
        flops = A.gram_flops() if A.shape[0] >= A.shape[1] else min(A.shape[1] * short**2, 25 * A.entries * short)
        times["gram"] = (flops + short**3) / 6e10 + tuning.TYPICAL_ITERATIONS * (short**2 * 5e-10 + A.entries * 1e-9)
        crowded = not A.sparse or A.entries >= short**2
        if crowded and (short <= tuning.ALWAYS_GRAM or times["gram"] <= times["cg"]):
            return "gram", None
    pattern = None
    if A.entries <= tuning.LARGEST_LDL:
        P = None if model.P is None else model.P.scaled(e, e, np.float64)
        pattern = KktPattern(A.scaled(d, e, np.float64), P)
        times["ldl"] = pattern.analysis.seconds + tuning.TYPICAL_ITERATIONS * 2.5e-9 * pattern.analysis.fill
    kind = min(times, key=times.__getitem__)
    if times[kind] == np.inf:
        raise InvalidInput("settings.projector is direct, but this matrix's factorization would not fit in memory")
    return kind, pattern if kind == "ldl" else None
