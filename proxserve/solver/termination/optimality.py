"""The residuals, and an estimate of the gap: cheap measures that steer a method, and say when to try a proof.

Take x and y within their domains, nu in df(y), and mu in dg(x). Let y' be A x moved into f's domain; a user computes
the objective p = f(y') + g(x). With r = A'nu + mu, convexity gives, for an optimal x* and nu*,

    p - p* <= [f(y') - f(y) - nu'(y' - y)] - nu'(A x - y') + r'(x - x*)
    p* - p <= nu*'(A x - y').

Only x* and nu* are unknown. The estimate takes them to be within REACH times each coordinate's size, which is often
false: only `proof.py` can say `solved`.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.interface import Backend, Vector
from proxserve.solver.functions.table import WIDTH
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination import kernels
from proxserve.solver.termination.proof import prove
from proxserve.solver.termination.repair import Hints

REACH = 0.25
FIRST_RETRY = 4  # checks after a failed proof, until the next whatever the score; each failure doubles it
NO_BOUND_MISS = 4.0  # a proof that found no bound counts as missing by this factor
LARGEST_MISS = 100.0  # the score falls as the root of a smooth cost's gap, so a larger miss would overshoot
DATA_FLOOR = 1e-3  # residuals turn absolute only this far under the data's own size, so small units cannot fake success
OBJECTIVE_FLOOR = 1e-6  # and the estimate of the gap this far under the data's size
GAP_STOP_SLACK = 10  # `stop: gap` lets the dual residual lag by this factor


@dataclass(frozen=True)
class Residuals:
    objective: float
    primal: float
    dual: float
    gap: float
    score: float  # the worst measure over its tolerance
    scaled: tuple[float, float, float, float]  # |Ax - y|, |y|, |A'nu + mu|, |mu| under equilibration
    lower_bound: float = -math.inf
    solved: bool = False  # proved, or for a run that needs no proof, estimated
    acceptable: bool = False  # see `proof.py`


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
        self._primal_floor = DATA_FLOOR * sizes.primal or 1.0
        self._dual_floor = DATA_FLOOR * sizes.dual or 1.0
        self.objective_floor = OBJECTIVE_FLOOR * (sizes.scaled_primal or 1.0) * (sizes.scaled_dual or 1.0)

    def measure(self, t: Vector, dual: Vector, product: Vector, Px: Vector) -> Residuals:
        """Also replaces mu, the first part of `dual`, with the best subgradient."""
        return self.with_rows(t, dual, product, Px, self.rows(t, dual, product))

    def rows(self, t: Vector, dual: Vector, product: Vector) -> RowTotals:
        backend = self._backend
        m, n = self._model.A.shape
        conic = int(self._model.cones is not None)
        rows = (self._table[n * WIDTH :], self._natural[n:], t[n:], dual[n:], product[n:])
        backend.launch(kernels.measure_rows, m, *rows, conic, self._row_sums)
        return RowTotals(*backend.totals(self._row_sums, kernels.ROW_SUMS, kernels.ROW_MAXIMA))

    def with_rows(self, t: Vector, dual: Vector, product: Vector, Px: Vector, rows: RowTotals) -> Residuals:
        """The residuals, given the rows' totals. Of the vectors, only the columns' parts are read."""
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
            relative_floor = settings.paper_abs_tol / settings.rel_tol + 1e-300
            measures += [miss / (relative_floor + y_size), dual_miss / (relative_floor + mu_size)]
        scaled = (scaled_miss, scaled_y, scaled_dual_miss, scaled_mu)

        typical = scaled_x / math.sqrt(n)
        backend.launch(kernels.local_gap, n, *columns, product[:n], Px, typical, REACH, self._fall)
        fall = max(backend.totals(self._fall, 1)[0], abs(rx))
        gap = max(abs(rows.bregman - rows.signed) + fall, abs(rows.signed), REACH * rows.unsigned)
        gap /= max(abs(objective), self.objective_floor)
        if not self._model.has_costs:  # every feasible point is optimal, whatever the duals
            measures, gap = [primal], 0.0
        finite = math.isfinite(sum(measures) + gap + objective + scaled_x)
        score = max(*measures, gap) / settings.rel_tol if finite else math.inf
        return Residuals(objective, primal, dual_residual, gap, score, scaled)


def _relative(miss: float, size: float, scaled_miss: float, scaled_size: float, floor: float) -> float:
    return min(max(miss / (size + 1e-300), scaled_miss / (scaled_size + 1e-300)), miss / floor)


class HostCheck:
    """The check of a point on the host: in float64, on the user's own matrix, wherever that is.

    It remembers how far its failed proofs missed.
    """

    def __init__(self, model: Model, natural: Floats, settings: Settings, sizes: Sizes, hints: Hints) -> None:
        self._model = model
        self._settings = settings
        self._check = ResidualCheck(CPU, model, model.costs.packed, natural, settings, sizes)
        self.natural = natural
        self.sizes = sizes
        self.hints = hints
        self.objective_floor = self._check.objective_floor
        self.product = np.zeros(len(natural))  # A'nu and then A x
        self._Px = np.zeros(model.columns)
        self.threshold = 1.0  # the score from which the next proof is tried
        self.failures = 0
        self._waited = 0

    def examine(self, point: Point) -> Residuals:
        """The residuals and the estimate. Also sets the point's mu to the best subgradient."""
        self.multiply(point.t[: self._model.columns], point.dual[self._model.columns :])
        return self.measure(point)

    def multiply(self, x: Floats, nu: Floats) -> None:
        self._model.A.both(x, self.product[len(x) :], nu, self.product[: len(x)])
        if self._model.P is not None:
            self._model.P.times(x, self._Px)

    def measure(self, point: Point) -> Residuals:
        """Of a point whose x and nu were the last to be multiplied."""
        return self._check.measure(point.t, point.dual, self.product, self._Px)

    def forecast(self, x: Floats, pull: Floats, rows: RowTotals) -> Residuals:
        """From the caller's own A'nu and totals."""
        return self._check.with_rows(x, np.empty(len(x)), pull, self._Px, rows)

    def due(self, residuals: Residuals) -> bool:
        """Whether a proof is worth trying. Each call counts as one check."""
        self._waited += residuals.score <= 1
        return residuals.score <= (1 if self._waited >= FIRST_RETRY * 2**self.failures else self.threshold)

    def certify(self, point: Point, residuals: Residuals) -> Residuals:
        """Try to prove the point that was last measured. If it is acceptable, its x becomes the one that was judged."""
        n = self._model.columns
        product = self.product.copy()
        product[:n] += self._Px
        proof = prove(self._model, self.natural, self._settings, point, product, residuals.score <= 1, self.hints)
        if not proof.holds:
            miss = min(1.2 * proof.score, LARGEST_MISS) if math.isfinite(proof.score) else NO_BOUND_MISS
            self.threshold = min(residuals.score, self.threshold) / miss
            self.failures += 1
            self._waited = 0
        if not proof.acceptable:
            return replace(residuals, lower_bound=proof.lower_bound)
        point.t[:n] = proof.x
        gap = proof.gap if proof.holds else residuals.gap
        return replace(
            residuals,
            objective=proof.objective,
            gap=gap,
            lower_bound=proof.lower_bound,
            solved=proof.holds,
            acceptable=True,
        )

    def conclude(self, point: Point, residuals: Residuals, needs_proof: bool) -> Residuals:
        """Decide on the point that was last measured, with a proof if one is needed and due."""
        if not needs_proof:
            return replace(residuals, solved=residuals.score <= 1)
        return self.certify(point, residuals) if self.due(residuals) else residuals
