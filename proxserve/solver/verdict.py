"""What `solved` means.

Take x and y within their domains, nu in df(y), and mu in dg(x). Let y' be A x moved into f's domain; a user computes
the objective p = f(y') + g(x). With r = A'nu + mu, convexity gives, for an optimal x* and nu*,

    p - p* <= [f(y') - f(y) - nu'(y' - y)] - nu'(A x - y') + r'(x - x*)
    p* - p <= nu*'(A x - y').

Only x* and nu* are unknown. For r'(x - x*) we take the worst case over a box around x that reaches REACH times each
coordinate's size, and never less than |r'x|; for nu* likewise. The larger bound is the `gap`. It must be within
rel_tol of the objective, and both residuals within rel_tol of their terms, in the user's units and in equilibrated
ones.

A coordinate whose forces (mu and the terms of A'nu) do not nearly cancel is still on its way, however small they are,
and its size says little of its end. In graph form the box reaches much further for those.
"""

import math
from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backend import Backend, Vector
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.kernels import iteration, residuals
from proxserve.solver.kernels.separable import WIDTH, D
from proxserve.solver.model import Model, Point
from proxserve.solver.settings import Settings

REACH = 0.25
FAR_REACH = 1e3  # times the square of the share of its forces that a coordinate leaves unbalanced
DATA_FLOOR = 1e-3  # residuals turn absolute only this far under the data's own size, so small units cannot fake success
GAP_STOP_SLACK = 10  # `stop: gap` lets the dual residual lag by this factor


@dataclass(frozen=True)
class Verdict:
    objective: float
    primal: float
    dual: float
    gap: float
    score: float  # the worst measure over its tolerance: at most 1 when solved
    scaled: tuple[float, float, float, float]  # |Ax - y|, |y|, |A'nu + mu|, |mu| under equilibration

    @property
    def solved(self) -> bool:
        return self.score <= 1


@dataclass(frozen=True)
class Sizes:
    """The lengths of the data that x and y are pulled toward, and of the slopes that pull them."""

    primal: float
    dual: float
    cost: float  # of x's linear cost alone
    scaled_primal: float
    scaled_dual: float
    scaled_cost: float


def data_sizes(model: Model, unit: Floats) -> Sizes:
    sums = np.zeros(6)
    CPU.launch(residuals.measure_data, len(unit), model.table.ravel(), unit, model.columns, sums)
    return Sizes(*np.sqrt(sums).tolist())


class Judge:
    """Measures points that are on `backend`'s device. `product` is A'nu and then A x."""

    def __init__(
        self, backend: Backend, model: Model, table: Vector, natural: Vector, settings: Settings, sizes: Sizes
    ) -> None:
        self._backend, self._model, self._settings, self._sizes = backend, model, settings, sizes
        self._table, self._natural = table, natural
        m, n = model.A.shape
        self._row_sums = backend.partial_sums(m, residuals.ROW_SUMS)
        self._column_sums = backend.partial_sums(n, residuals.COLUMN_SUMS)
        self._fall = backend.partial_sums(n, 1)
        self._reach = backend.zeros(n)
        backend.launch(iteration.fill, n, REACH, self._reach)
        self._primal_floor = min(settings.floor, DATA_FLOOR * sizes.primal or 1)
        self._dual_floor = min(settings.floor, DATA_FLOOR * sizes.dual or 1)

    def measure(self, t: Vector, dual: Vector, product: Vector, Px: Vector) -> Verdict:
        """Also replaces mu, the first part of `dual`, with the best subgradient."""
        return self._verdict(t, product, Px, self._sums(t, dual, product, Px), self._reach)

    def measure_strictly(self, point: Point, product: Floats, Px: Floats, iterated: Model, nu: Floats) -> Verdict:
        """On the host. `iterated` has the rows that were not folded into the cost of x, and `nu` their duals."""
        sums, n = self._sums(point.t, point.dual, product, Px), iterated.columns
        verdict = self._verdict(point.t, product, Px, sums, self._reach)
        if not verdict.solved or iterated.cones is not None:
            return verdict
        mu = point.dual[:n]
        far = FAR_REACH * np.square(product[:n] + mu)
        forces = np.square(np.maximum(np.maximum(abs(mu), abs(product[:n])), abs(iterated.table[:n, D]))) + 1e-300
        if (verdict := self._verdict(point.t, product, Px, sums, REACH + far / forces)).solved:
            return verdict
        forces = np.maximum(forces, iterated.A.column_squares(nu * nu))  # last, since it costs a pass
        return self._verdict(point.t, product, Px, sums, REACH + far / forces)

    def _columns(self, t: Vector) -> tuple[Vector, ...]:
        n = self._model.columns
        return self._table[: n * WIDTH], self._natural[:n], t[:n]

    def _sums(self, t: Vector, dual: Vector, product: Vector, Px: Vector) -> tuple[list[float], list[float]]:
        backend, (m, n), conic = self._backend, self._model.A.shape, int(self._model.cones is not None)
        rows = (self._table[n * WIDTH :], self._natural[n:], t[n:], dual[n:], product[n:])
        backend.launch(residuals.measure_rows, m, *rows, conic, self._row_sums)
        backend.launch(residuals.measure_columns, n, *self._columns(t), dual[:n], product[:n], Px, self._column_sums)
        return (
            backend.totals(self._row_sums, residuals.ROW_SUMS, residuals.ROW_MAXIMA),
            backend.totals(self._column_sums, residuals.COLUMN_SUMS, residuals.COLUMN_MAXIMA),
        )

    def _verdict(
        self, t: Vector, product: Vector, Px: Vector, both: tuple[list[float], list[float]], reach: Vector
    ) -> Verdict:
        backend, settings, n, (rows, sums) = self._backend, self._settings, self._model.columns, both
        conic, columns = self._model.cones is not None, self._columns(t)
        f, bregman, signed, unsigned = rows[:4]
        off, miss, y_size, Ax_size, nu_size, scaled_miss, scaled_y, scaled_nu = map(math.sqrt, rows[4:12])
        g, (dual_miss, mu_size, scaled_dual_miss, scaled_mu, scaled_x), rx = sums[0], map(math.sqrt, sums[1:6]), sums[6]
        backend.launch(residuals.local_gap, n, *columns, product[:n], Px, scaled_x / math.sqrt(n), reach, self._fall)
        fall = backend.totals(self._fall, 1)[0]

        objective = f + g + self._model.constant
        gap = max(abs(bregman - signed) + max(fall, abs(rx)), abs(signed), REACH * unsigned)
        gap /= max(abs(objective), settings.floor)
        primal = _relative(miss, max(y_size, Ax_size), scaled_miss, max(scaled_y, 1e-3 * scaled_x), self._primal_floor)
        # With large entries in A, the terms of A'nu cancel far above the size of nu itself.
        cancelling = 1e-3 * scaled_nu * dual_miss / scaled_dual_miss if scaled_dual_miss else 0.0
        dual_size = max(mu_size, cancelling, 0.0 if conic else nu_size)
        dual_size = max(dual_size, min(self._sizes.cost, 5 * dual_size))  # mu may be a small difference of large costs
        scaled_size = max(scaled_mu, scaled_nu, self._sizes.scaled_cost)
        dual_residual = _relative(dual_miss, dual_size, scaled_dual_miss, scaled_size, self._dual_floor)
        dual_residual = max(dual_residual, off / max(nu_size, self._dual_floor))
        if conic:  # one violated cone must not hide among many
            primal = max(primal, rows[12] / max(rows[13], self._primal_floor))

        measures = [primal, dual_residual / (GAP_STOP_SLACK if settings.stop == "gap" else 1), gap]
        if settings.stop == "residual":  # POGS, equation 11
            relative_floor = settings.abs_tol / settings.rel_tol + 1e-300
            measures += [miss / (relative_floor + y_size), dual_miss / (relative_floor + mu_size)]
        total = sum(measures) + objective + scaled_x
        score = max(measures) / settings.rel_tol if math.isfinite(total) else math.inf
        return Verdict(
            objective, primal, dual_residual, gap, score, (scaled_miss, scaled_y, scaled_dual_miss, scaled_mu)
        )


def _relative(miss: float, size: float, scaled_miss: float, scaled_size: float, floor: float) -> float:
    return min(max(miss / (size + 1e-300), scaled_miss / (scaled_size + 1e-300)), miss / floor)


class ExactJudge:
    """The recheck on the host: in float64, on the user's own matrix."""

    def __init__(self, model: Model, natural: Floats, settings: Settings, sizes: Sizes) -> None:
        self._model, self.natural, self.sizes = model, natural, sizes
        self._judge = Judge(CPU, model, model.table.ravel(), natural, settings, sizes)
        self.product, self._Px = np.zeros(len(natural)), np.zeros(model.columns)

    def examine(self, point: Point) -> Verdict:
        model, n = self._model, self._model.columns
        model.A.both(point.t[:n], self.product[n:], point.dual[n:], self.product[:n])
        if model.P is not None:
            model.P.times(point.t[:n], self._Px)
        return self._judge.measure_strictly(point, self.product, self._Px, model, point.dual[n:])
