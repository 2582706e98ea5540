"""Mehrotra's predictor-corrector method for graph form.

Each coordinate t of x and y has a smooth cost, and up to four complementary pairs (slack, force): one for each bound,
and two for a kink, where t - kink = p - q and the slope u lies between the two slopes. Optimality is

    gradient + u - lower force + upper force = (-A'nu, nu),   y = A x,   slack * force = 0.

Eliminating the pairs leaves one curvature for each coordinate, and a system of the projection's own shape.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats, add_by_index
from proxserve.solver.methods.interior_point.separable_system import SeparableSystem
from proxserve.solver.methods.interior_point.units import typical_sizes
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.problem.model import Model, Point

PUSH = 0.1  # how far inside its bounds the start is moved, against the typical size
REGULARIZATION = 1e-10
PINNED = 1e30  # the curvature of a coordinate whose bounds meet
norm = np.linalg.norm


def longest_step(values: Floats, changes: Floats) -> float:
    """The step at which the first of the positive `values` reaches 0."""
    steepest = float((-changes / values).max(initial=0))
    return 1 / steepest if steepest > 0 else np.inf


@dataclass
class Direction:
    t: Floats
    nu: Floats
    slack: Floats
    force: Floats


class SeparableNewton:
    """Works in units where the primals and the duals that ADMM reached are both near 1."""

    def __init__(self, model: Model, system: ScaledSystem, start: Point, checkpoint: Callable[[], None]) -> None:
        self._model = model
        self._n = model.columns
        costs = model.costs
        self._system = SeparableSystem(model, system, checkpoint)
        natural = system.natural
        primal, dual = typical_sizes(model, natural, start)
        self._unit = natural * primal
        self._dual_unit = dual / natural
        self._emphasis = natural / system.unit
        low = costs.lower / self._unit
        high = costs.upper / self._unit
        kink, *slopes = costs.kinks()
        left, right = (slope / self._dual_unit for slope in slopes)
        self._pinned = low == high
        lower, upper = (np.flatnonzero(np.isfinite(bound) & ~self._pinned) for bound in (low, high))
        self._kinked = kinked = np.flatnonzero((left < right) & ~self._pinned)
        self._left = left
        self._bounded = np.concatenate([lower, upper])
        self._sign = np.repeat([1.0, -1.0], [len(lower), len(upper)])
        self._bounds = slice(len(self._bounded))
        self._p = slice(len(self._bounded), len(self._bounded) + len(kinked))
        self._q = slice(self._p.stop, None)

        margin = np.minimum(PUSH, (high - low) / 2)
        self._t = t = np.clip(start.t / self._unit, low + margin, high - margin)
        self._nu = start.dual[self._n :] / self._dual_unit[self._n :]
        excess = start.dual / self._dual_unit - self._derivatives(t)[0]
        rim = np.minimum(PUSH, (right - left) / 4)
        u = np.clip(excess, left + rim, right - rim)
        room = self._sign * (t[self._bounded] - np.concatenate([low[lower], high[upper]]))
        room = np.maximum(room, margin[self._bounded])
        past = (t - kink / self._unit)[kinked]
        self._slack = np.concatenate([room, np.maximum(past, 0) + PUSH, np.maximum(-past, 0) + PUSH])
        push = np.maximum(-self._sign * (excess - u)[self._bounded], 0) + PUSH * PUSH / room
        self._force = np.concatenate([push, (right - u)[kinked], (u - left)[kinked]])
        self._last: Direction | None = None
        self._short_steps = 0

    def _derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = self._model.costs.derivatives(t * self._unit)
        return gradient / self._dual_unit, curvature * self._unit / self._dual_unit

    def _spread(self, values: Floats) -> Floats:
        return add_by_index(self._bounded, values, len(self._t))

    def _duals_and_image(self) -> tuple[Floats, Floats]:
        """(-A'nu, nu) and A x, from the user's own matrix."""
        n = self._n
        product = np.empty(len(self._t))
        self._model.A.both(self._t[:n] * self._unit[:n], product[n:], self._nu * self._dual_unit[n:], product[:n])
        return np.concatenate([-product[:n] / self._dual_unit[:n], self._nu]), product[n:] / self._unit[n:]

    def step(self) -> bool:
        n = self._n
        slack = self._slack
        force = self._force
        kinked = self._kinked
        bounds = self._bounds
        p = self._p
        q = self._q
        gradient, curvature = self._derivatives(self._t)
        duals, Ax = self._duals_and_image()
        stationarity = gradient + self._left - duals - self._spread(self._sign * force[bounds])
        stationarity[kinked] += force[q]
        stationarity[self._pinned] = 0
        infeasibility = Ax - self._t[n:]
        stiffness = 1 / (slack[p] / force[p] + slack[q] / force[q])
        hessian = curvature + self._spread(force[bounds] / slack[bounds])
        hessian[kinked] += stiffness
        hessian = np.where(self._pinned, PINNED, np.clip(hessian, 1e-30, PINNED))
        if not np.isfinite(stationarity.sum() + hessian.sum()):
            return False
        # The system's units differ from ours by the iteration's emphasis.
        scale = np.concatenate([1 / self._emphasis[:n], self._emphasis[n:]])
        floor = REGULARIZATION * scale**2
        self._system.factor(hessian[:n] * scale[:n] ** 2, scale[n:] ** 2 / hessian[n:], floor[:n], floor[n:])

        def direction(wanted: Floats, refinements: int) -> Direction:
            """`wanted` is the change that each slack times force should make."""
            bend = wanted[p] / force[p] - wanted[q] / force[q]
            r = self._spread(self._sign * wanted[bounds] / slack[bounds]) - stationarity
            r[kinked] += stiffness * bend
            rhs = np.concatenate([r[:n], r[n:] / hessian[n:] - infeasibility])
            answer, product = self._system.solve(rhs * scale, refinements)
            dx = answer[:n] * scale[:n]
            dnu = answer[n:] * scale[n:]
            dy = np.where(hessian[n:] > 1, (r[n:] + dnu) / hessian[n:], product[n:] / scale[n:] + infeasibility)
            dt = np.where(self._pinned, 0, np.concatenate([dx, dy]))
            du = stiffness * (dt[kinked] - bend)
            moved = self._sign * dt[self._bounded]
            dp = (wanted[p] + slack[p] * du) / force[p]
            dq = (wanted[q] - slack[q] * du) / force[q]
            pushed = (wanted[bounds] - force[bounds] * moved) / slack[bounds]
            return Direction(dt, dnu, np.concatenate([moved, dp, dq]), np.concatenate([pushed, -du, du]))

        gap = slack * force
        move = direction(-gap, 0 if gap.size else 3)
        mean = float(gap.mean()) if gap.size else 0.0
        if gap.size:
            reach = min(1.0, self._reach(move))
            centring = (((slack + reach * move.slack) * (force + reach * move.force)).mean() / mean) ** 3
            move = direction(max(centring, 1e-4) * mean - gap - min(1, 2 * reach) * move.slack * move.force, 3)
        length = min(1.0, 0.995 * self._reach(move))
        if curvature.any():
            allowed = max(float(np.hypot(norm(stationarity), norm(infeasibility))), np.sqrt(gap.sum()), 1e-14)
            length = self._trusted(move.t, length, gradient, curvature, allowed)
        self._t = self._t + length * move.t
        self._nu = self._nu + length * move.nu
        self._slack = slack + length * move.slack
        self._force = force + length * move.force
        self._last = move
        self._short_steps = self._short_steps + 1 if length < 1e-3 else 0
        exhausted = mean < 1e-30 and norm(move.t) <= 1e-15 * norm(self._t)
        return bool(np.isfinite(self._t.sum() + self._nu.sum())) and self._short_steps < 10 and not exhausted

    def _reach(self, move: Direction) -> float:
        return min(longest_step(self._slack, move.slack), longest_step(self._force, move.force))

    def _trusted(self, dt: Floats, length: float, gradient: Floats, curvature: Floats, allowed: float) -> float:
        """Shorten the step until the gradient's linear model errs by less than the step gains."""
        for _ in range(40):
            error = self._derivatives(self._t + length * dt)[0] - gradient - length * curvature * dt
            if norm(error / np.sqrt(1 + curvature)) <= 0.7 * length * allowed:
                break
            length /= 2
        return length

    def point(self) -> Point:
        """One prox puts each coordinate and its dual exactly on the graph of its subdifferential."""
        step = self._unit / self._dual_unit
        w = (self._t + self._duals_and_image()[0]) * self._unit
        t = self._model.costs.prox(w, step)
        dual = (w - t) / step
        self._model.costs.settle(t, dual)
        return Point(t, dual)

    def rays(self) -> list[Point]:
        if self._last is None or max(abs(self._t).max(), abs(self._nu).max()) < 1e2:
            return []
        pad = np.zeros(self._n)
        return [
            Point(t * self._unit, np.concatenate([pad, nu]) * self._dual_unit)
            for t, nu in ((self._last.t, self._last.nu), (self._t, self._nu))
        ]
