"""Moving a nearly feasible dual point until it is feasible to rounding.

A dual point is feasible when each nu is within its cost's range of slopes (in cone form, within the dual cones), and
mu = -(A'nu + P w) is within the range of g's. Among such points we take the nearest, in the norm of weights W and V
that say how cheaply each dual moves. With Pi the projections onto those ranges, that point has the form

    nu = Pi(nu0 + W A z),   mu = Pi(mu0 + V z),   w = x + z,

for the z at which R(z) = A'nu + P w + mu is 0. R is the gradient of a convex function, which conjugate gradients
minimize. Where a factorization of A'WA + V + P preconditions them, they are Newton's method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.functions.cone_projection import onto_cones
from proxserve.solver.linalg.normal import NormalEquations, Solve, SparsePattern
from proxserve.solver.problem.model import Model

ROUNDING = 3e-14  # of the terms of a column's sum: what float64 leaves of it
LEAST_FORCE = 1e-4  # of the typical dual: smaller terms are lost in the other columns' rounding
MARGIN = 0.03  # of the typical violation; aiming this far inside spares an inexact solver most of its steps
MOST_STEPS = 80
MOST_FACTORIZATIONS = 12
DIVERGED = 1e3  # times the first violation
FACTORIZATIONS_WITH_MARGIN = 4  # after which the margin is dropped, since there may be no room for one
LIKELY = 5.0  # times the worst violation: a column so near the end of its range may reach it
CHEAP_PASSES = 12  # a factorization that costs no more is made at once
SLOW_FALL = 0.6  # of the residual in a step, from which a new factorization pays


@dataclass(frozen=True)
class Hints:
    """What a method already has that makes a repair cheaper. The repair is right without any."""

    pattern: SparsePattern | None = None
    gram_inverse: Solve | None = None  # about a multiple of (A'A)^-1
    rows: Ints | None = None  # all those whose duals can move cheaply
    newton_step: Callable[[Floats], tuple[Floats, Floats]] | None = None  # changes of nu and w that cancel an R
    bound: float = -np.inf  # a lower bound that is known already


@dataclass(frozen=True)
class DualPoint:
    nu: Floats
    pull: Floats  # A'nu + P w
    w: Floats


@dataclass(frozen=True)
class Weights:
    rows: Ints  # whose duals may move
    W: Floats  # of those rows
    V: Floats  # of every column
    size: float  # the ratio of the typical dual to the typical primal, under equilibration
    dual: float  # the typical dual there
    direct: bool = False  # whether steps without a factorization would surely crawl


class Repair:
    """`mu` is a subgradient of g at the primal point: where it is on the edge of its range, it should stay there."""

    def __init__(
        self,
        model: Model,
        natural: Floats,
        start: DualPoint,
        mu: Floats,
        weights: Weights,
        hints: Hints,
        leeway: float = 0.0,
    ) -> None:
        """`leeway` is the share of its range's end by which a column may stay outside."""
        n = model.columns
        self._model = model
        self._hints = hints
        self._start = start
        self._weights = weights
        self._unit = natural[:n]
        self._A = model.A.select(weights.rows)
        self._normal = NormalEquations(self._A, model.P, hints.pattern, self._unit / np.sqrt(weights.size))
        self._nu_range = model.nu_range(weights.rows)
        self._low, self._high = model.g.slope_range()
        self._nu0 = start.nu[weights.rows]
        forces = np.sqrt(self._A.column_squares(self._nu0**2)) + abs(start.pull) + abs(model.g.linear_weight)
        if model.P is not None:
            forces += model.P.absolute_dot(start.w)
        costless = (self._low == 0) | (self._high == 0)  # all of such a column's terms may be rounding
        self._allowed = ROUNDING * (forces + np.where(costless, 1, LEAST_FORCE) * weights.dual / self._unit)
        if leeway:
            self._allowed = np.maximum(self._allowed, leeway * np.minimum(-self._low, self._high))

        self._u = self._nu0.copy()  # nu0 + W A z
        self._v = np.clip(mu, self._low, self._high)  # mu0 + V z
        self._w = start.w.copy()
        self._nu = self._nu0
        self._pull = start.pull
        self._held = (self._v == self._low) | (self._v == self._high)  # the columns whose R is driven to 0
        violation = self._violation() * self._unit
        typical = np.sqrt(np.square(violation).sum() / max(np.count_nonzero(violation), 1))
        self._margin = np.minimum(MARGIN * typical / self._unit, (self._high - self._low) / 2)
        self._v = self._onto_columns(self._v)
        room = np.minimum(-start.pull - self._low, self._high + start.pull)
        self._likely = room * self._unit < LIKELY * violation.max()  # to be held later
        if self._likely.sum() > 2 * self._held.sum() + 50:
            self._likely[:] = False

    def _onto_rows(self, u: Floats) -> Floats:
        nu = np.clip(u, *self._nu_range)
        if (cones := self._model.cones) and cones.block_sizes:
            nu[cones.linear_rows :] = onto_cones(cones, u, dual=True)[cones.linear_rows :]
        return nu

    def _onto_columns(self, v: Floats) -> Floats:
        return np.clip(v, self._low + self._margin, self._high - self._margin)

    def _violation(self) -> Floats:
        return abs(np.clip(-self._pull, self._low, self._high) + self._pull)

    def _active_weights(self) -> tuple[Floats, Floats]:
        """W and V, but 0 where the projection has cut the move off. A cone counts as whole, or as not at all."""
        low, high = self._nu_range
        rows = (low <= self._u) & (self._u <= high) & (low < high)
        columns = (self._onto_columns(self._v) == self._v) & (self._low < self._high)
        return self._weights.W * rows, self._weights.V * columns

    def run(self) -> DualPoint | None:
        """None if no feasible point was reached."""
        try:
            return self._descend()
        except np.linalg.LinAlgError:
            return None

    def _descend(self) -> DualPoint | None:
        solve: Solve | None = None
        factored: Floats | None = None  # the active weights of the factorization
        direction = eased = residual = np.zeros(len(self._w))
        factorizations = 0
        sizes: list[float] = []
        for _ in range(MOST_STEPS):
            violation = self._violation()
            if (broken := violation > self._allowed).sum() == 0:
                nu = self._start.nu.copy()
                nu[self._weights.rows] = self._nu
                return DualPoint(nu, self._pull, self._w)
            if not np.isfinite(violation.sum()):
                return None
            joined = broken & ~self._held
            self._v[joined] = self._onto_columns(-self._pull)[joined]
            self._held |= joined
            sizes.append(float(np.linalg.norm(violation * broken * self._unit)))

            if sizes[-1] > DIVERGED * sizes[0]:
                return None
            W, V = self._active_weights()
            passes = self._normal.passes(self._held)
            active = np.concatenate([W, V, self._held])
            slow = len(sizes) > 3 and sizes[-1] > SLOW_FALL**3 * sizes[-4]
            if factored is None:
                refactor = passes <= CHEAP_PASSES or ((slow or self._weights.direct) and passes < np.inf)
            else:
                stale = not np.array_equal(active, factored)
                refactor = stale and (
                    slow or joined.any() or passes <= CHEAP_PASSES or sizes[-1] > SLOW_FALL * sizes[-2]
                )
            restart = refactor or solve is None or joined.any()
            if refactor:
                if (factorizations := factorizations + 1) > MOST_FACTORIZATIONS:
                    return None
                if factorizations > FACTORIZATIONS_WITH_MARGIN:
                    self._margin[:] = 0
                solve = self._normal.factor(W, V, self._held, self._likely, self._weights.size)
                factored = active
            elif restart:
                solve = self._inexact_solver(W, V)
            elif len(sizes) > 12 and sizes[-1] > 0.5 * sizes[-12]:
                return None
            assert solve is not None

            before, eased_before = residual, eased
            residual = (self._pull + self._onto_columns(self._v)) * self._held
            eased = solve(residual)
            keep = 0.0 if restart else max(eased @ (residual - before) / (eased_before @ before), 0.0)
            direction = keep * direction - eased
            if not direction @ residual < 0:
                direction = -eased
            if not self._step(direction, float(direction @ residual), W, V):
                return None
        return None

    def _inexact_solver(self, W: Floats, V: Floats) -> Solve:
        if self._hints.gram_inverse and self._held.all():
            return self._hints.gram_inverse
        return self._normal.diagonal(W, V, self._held)

    def _step(self, direction: Floats, slope: float, W: Floats, V: Floats) -> bool:
        """Move z along `direction`, to about where R is orthogonal to it. Returns whether there is such a place."""
        model = self._model
        image = self._A.dot(direction)
        du = self._weights.W * image
        dv = self._weights.V * direction
        mu = self._onto_columns(self._v)
        bend = 0.0 if model.P is None else float(direction @ model.P.dot(direction))

        def slope_at(length: float) -> float:
            rows = image @ (self._onto_rows(self._u + length * du) - self._nu)
            columns = direction @ (self._onto_columns(self._v + length * dv) - mu)
            return float(slope + rows + columns + length * bend)

        curvature = W @ image**2 + V @ direction**2 + bend or du @ image + dv @ direction
        if not (slope < 0 < curvature) or (length := _root(slope_at, slope, float(-slope / curvature))) is None:
            return False
        self._u = self._u + length * du
        self._v = self._v + length * dv
        self._nu = self._onto_rows(self._u)
        self._pull = self._start.pull + self._A.transposed_dot(self._nu - self._nu0)
        if model.P is not None:
            self._w = self._w + length * direction
            self._pull += model.P.dot(self._w - self._start.w)
        return True


def _root(slope_at: Callable[[float], float], first_slope: float, guess: float) -> float | None:
    """About where a rising function that begins at `first_slope`, under 0, reaches 0."""
    low = (0.0, first_slope)
    high = None
    length = guess
    for _ in range(30):
        slope = slope_at(length)
        if abs(slope) <= -0.05 * first_slope:
            return length
        if slope < 0:
            low = (length, slope)
        else:
            high = (length, slope)
        if high is None:
            length *= 4
        else:
            length = low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), 0.1), 0.9)
    return None if high is None else length
