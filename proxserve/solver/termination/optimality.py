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
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.interface import Backend, Vector
from proxserve.solver.backends.vector_kernels import fill
from proxserve.solver.functions.table import WIDTH
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination import kernels

REACH = 0.25
FAR_REACH = 1e3  # times the square of the share of its forces that a coordinate leaves unbalanced
DATA_FLOOR = 1e-3  # residuals turn absolute only this far under the data's own size, so small units cannot fake success
GAP_STOP_SLACK = 10  # `stop: gap` lets the dual residual lag by this factor


@dataclass(frozen=True)
class Residuals:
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


class RowTotals(NamedTuple):
    """As `kernels.measure_rows` leaves them. From `off` to `scaled_nu` they are sums of squares."""

    cost: float
    bregman: float
    signed: float
    unsigned: float
    off: float
    miss: float
    y: float
    Ax: float
    nu: float
    scaled_miss: float
    scaled_y: float
    scaled_nu: float
    worst_miss: float
    largest_Ax: float


def data_sizes(model: Model, unit: Floats) -> Sizes:
    return Sizes(*model.costs.data_sizes(unit, model.columns))


class ResidualCheck:
    """Measures points that are on `backend`'s device. `product` is A'nu and then A x."""

    def __init__(
        self, backend: Backend, model: Model, table: Vector, natural: Vector, settings: Settings, sizes: Sizes
    ) -> None:
        self._backend = backend
        self._model = model
        self._settings = settings
        self._sizes = sizes
        self._table = table
        self._natural = natural
        m, n = model.A.shape
        self._row_sums = backend.partial_sums(m, kernels.ROW_SUMS)
        self._column_sums = backend.partial_sums(n, kernels.COLUMN_SUMS)
        self._fall = backend.partial_sums(n, 1)
        self.reach = backend.zeros(n)
        backend.launch(fill, n, REACH, self.reach)
        self._primal_floor = min(settings.floor, DATA_FLOOR * sizes.primal or 1)
        self._dual_floor = min(settings.floor, DATA_FLOOR * sizes.dual or 1)

    def measure(self, t: Vector, dual: Vector, product: Vector, Px: Vector) -> Residuals:
        """Also replaces mu, the first part of `dual`, with the best subgradient."""
        return self.by_reach(t, dual, product, Px, self.rows(t, dual, product))(self.reach)

    def rows(self, t: Vector, dual: Vector, product: Vector) -> RowTotals:
        backend = self._backend
        m, n = self._model.A.shape
        conic = int(self._model.cones is not None)
        rows = (self._table[n * WIDTH :], self._natural[n:], t[n:], dual[n:], product[n:])
        backend.launch(kernels.measure_rows, m, *rows, conic, self._row_sums)
        return RowTotals(*backend.totals(self._row_sums, kernels.ROW_SUMS, kernels.ROW_MAXIMA))

    def by_reach(
        self, t: Vector, dual: Vector, product: Vector, Px: Vector, rows: RowTotals
    ) -> Callable[[Vector], Residuals]:
        """The residuals as a function of the box's reach. Of the vectors, only the columns' parts are read."""
        backend = self._backend
        settings = self._settings
        n = self._model.columns
        conic = self._model.cones is not None
        columns = self._table[: n * WIDTH], self._natural[:n], t[:n]
        backend.launch(kernels.measure_columns, n, *columns, dual[:n], product[:n], Px, self._column_sums)
        sums = backend.totals(self._column_sums, kernels.COLUMN_SUMS, kernels.COLUMN_MAXIMA)
        off, miss, y_size, Ax_size, nu_size, scaled_miss, scaled_y, scaled_nu = map(math.sqrt, rows[4:12])
        g = sums[0]
        dual_miss, mu_size, scaled_dual_miss, scaled_mu, scaled_x = map(math.sqrt, sums[1:6])
        rx = sums[6]

        objective = rows.cost + g + self._model.constant
        primal = _relative(miss, max(y_size, Ax_size), scaled_miss, max(scaled_y, 1e-3 * scaled_x), self._primal_floor)
        # With large entries in A, the terms of A'nu cancel far above the size of nu itself.
        cancelling = 1e-3 * scaled_nu * dual_miss / scaled_dual_miss if scaled_dual_miss else 0.0
        dual_size = max(mu_size, cancelling, 0.0 if conic else nu_size)
        dual_size = max(dual_size, min(self._sizes.cost, 5 * dual_size))  # mu may be a small difference of large costs
        scaled_size = max(scaled_mu, scaled_nu, self._sizes.scaled_cost)
        dual_residual = _relative(dual_miss, dual_size, scaled_dual_miss, scaled_size, self._dual_floor)
        dual_residual = max(dual_residual, off / max(nu_size, self._dual_floor))
        if conic:  # one violated cone must not hide among many
            primal = max(primal, rows.worst_miss / max(rows.largest_Ax, self._primal_floor))

        measures = [primal, dual_residual / (GAP_STOP_SLACK if settings.stop == "gap" else 1)]
        if settings.stop == "residual":  # POGS, equation 11
            relative_floor = settings.abs_tol / settings.rel_tol + 1e-300
            measures += [miss / (relative_floor + y_size), dual_miss / (relative_floor + mu_size)]
        scaled = (scaled_miss, scaled_y, scaled_dual_miss, scaled_mu)

        def residuals(reach: Vector) -> Residuals:
            typical = scaled_x / math.sqrt(n)
            backend.launch(kernels.local_gap, n, *columns, product[:n], Px, typical, reach, self._fall)
            fall = max(backend.totals(self._fall, 1)[0], abs(rx))
            gap = max(abs(rows.bregman - rows.signed) + fall, abs(rows.signed), REACH * rows.unsigned)
            gap /= max(abs(objective), settings.floor)
            finite = math.isfinite(sum(measures) + gap + objective + scaled_x)
            score = max(*measures, gap) / settings.rel_tol if finite else math.inf
            return Residuals(objective, primal, dual_residual, gap, score, scaled)

        return residuals


def _relative(miss: float, size: float, scaled_miss: float, scaled_size: float, floor: float) -> float:
    return min(max(miss / (size + 1e-300), scaled_miss / (scaled_size + 1e-300)), miss / floor)


class HostCheck:
    """The recheck on the host: in float64, on the user's own matrix."""

    def __init__(self, model: Model, natural: Floats, settings: Settings, sizes: Sizes) -> None:
        self._model = model
        self.natural = natural
        self.sizes = sizes
        self._check = ResidualCheck(CPU, model, model.costs.packed, natural, settings, sizes)
        self.product = np.zeros(len(natural))
        self._Px = np.zeros(model.columns)

    def examine(self, point: Point) -> Residuals:
        self.multiply(point.t[: self._model.columns], point.dual[self._model.columns :])
        return self.measure(point)

    def multiply(self, x: Floats, nu: Floats) -> None:
        self._model.A.both(x, self.product[len(x) :], nu, self.product[: len(x)])
        if self._model.P is not None:
            self._model.P.times(x, self._Px)

    def measure(self, point: Point) -> Residuals:
        """Of a point whose x and nu were the last to be multiplied."""
        return self.measure_reduced(point, self._model, point.dual[self._model.columns :])

    def measure_reduced(self, point: Point, iterated: Model, nu: Floats) -> Residuals:
        """With `product` set. `iterated` has the rows that were not eliminated, and `nu` their duals."""
        check = self._check
        product = self.product
        n = iterated.columns
        within = check.by_reach(point.t, point.dual, product, self._Px, check.rows(point.t, point.dual, product))
        residuals = within(check.reach)
        if not residuals.solved or iterated.cones is not None:
            return residuals
        mu = point.dual[:n]
        far = FAR_REACH * np.square(product[:n] + mu)
        forces = np.square(np.maximum(np.maximum(abs(mu), abs(product[:n])), abs(iterated.g.linear_weight))) + 1e-300
        residuals = within(REACH + far / forces)
        for every in (16, 1):  # the terms of A'nu cost a pass; fewer of them can only make the test stricter
            if residuals.solved:
                break
            rows = np.flatnonzero(nu[::every]) * every
            terms = iterated.A.select(rows).column_squares(np.square(nu[rows]))
            residuals = within(REACH + far / np.maximum(forces, terms))
        return residuals

    def forecast(self, x: Floats, pull: Floats, rows: RowTotals) -> Residuals:
        """From the caller's own A'nu and totals, and so no ground for `solved`."""
        return self._check.by_reach(x, np.empty(len(x)), pull, self._Px, rows)(self._check.reach)
