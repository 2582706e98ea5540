"""Newton steps on rounded kinks.

With far more rows than columns, the kinks lie so thick that their sum is nearly smooth. Rounding each off over a narrow
band makes it truly so, and only the band's few rows then have curvature: a Hessian costs less than a pass. The band
narrows until its error is within the tolerance. A re-solve takes some six steps, where ADMM takes forty or more.
The test of optimality is the usual one, on all the rows.
"""

import math

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.methods.smoothing_newton.hessian import Hessian
from proxserve.solver.methods.smoothing_newton.kinks import Kinks
from proxserve.solver.methods.smoothing_newton.near_rows import Motion, NearRows
from proxserve.solver.methods.smoothing_newton.subproblem import solve_subproblem
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.termination.budget import Budget, OutOfTime
from proxserve.solver.termination.optimality import HostCheck, Residuals, RowTotals, data_sizes
from proxserve.solver.termination.outcome import Origin, Outcome, RunStatus
from proxserve.solver.termination.repair import Hints

MOST_STEPS = 300
PATIENCE = 35  # steps at one width of the band, after which the method stalls
FIRST_BAND = 4  # rows for each column, so that the first Hessian has full rank
BAND_GAP = 0.75  # the share of the tolerance that the rounding may use
STRAY_GAP = 0.25  # and the share for rows that crossed their kinks unread
NARROW_AFTER = 3.0  # the band narrows once a step gains less than this many times the band's gap
NARROW_TO = 0.85  # of the width that would just do
NARROWEST = 0.4  # of the width before; any faster, and the band loses the rows that it needs
REPAIR_ROWS = 4  # of the band, for each column: the duals of so many can take up the residual
OVERSHOOT = 0.5  # the slope at the end of a whole step, as a share of that at its start


class Descent:
    def __init__(
        self, model: Model, natural: Floats, settings: Settings, budget: Budget, start: Point, origin: Origin
    ) -> None:
        self._settings = settings
        self._budget = budget
        self._tracker = budget.tracker
        self._origin = origin
        n = model.columns
        self._check = HostCheck(model, natural, settings, data_sizes(model, natural), Hints())
        self._g = model.g
        self._unit = natural[:n]
        self._x = np.clip(start.t[:n], self._g.lower, self._g.upper)
        self._rows = NearRows(Kinks.of(model, natural, start))
        self._hessian = Hessian(model.A, self._unit)
        self._smoothing = 1.0

    def run(self) -> Outcome:
        """Step until the point is optimal, or the steps stop helping."""
        rows = self._rows
        residuals = self._forecast(totals := rows.first_totals)
        if residuals.score <= 2 and (outcome := self._examine()).final:
            return outcome
        if math.isfinite(residuals.objective):
            self._smoothing = self._first_smoothing(totals, residuals)
            rows.begin(self._x, self._smoothing)
            try:
                return self._descend() or self._examine()
            except OutOfTime:
                return self._examine("time_limit")
            except np.linalg.LinAlgError:
                pass
        return self._examine()

    def _allowed(self, residuals: Residuals) -> float:
        return self._settings.rel_tol * max(abs(residuals.objective), self._check.objective_floor)

    def _first_smoothing(self, totals: RowTotals, residuals: Residuals) -> float:
        """Wide enough for a good Hessian, and no narrower than would do if every row were in the band."""
        rows = self._rows.all
        distances, stakes = rows.survey(every := max(len(rows.u) // 20_000, 1))
        place = int(np.count_nonzero(distances == 0)) + FIRST_BAND * len(self._x) // every
        by_count = np.sort(distances)[min(place, len(distances) - 1)] if distances.size else 0.0
        by_gap = 8 * BAND_GAP * self._allowed(residuals) / (every * stakes.sum() + 1e-300)
        by_residual = self._settings.rel_tol * math.sqrt(totals.scaled_y / len(rows.u)) or math.inf
        return max(float(by_count), min(by_gap, by_residual))

    def _descend(self) -> Outcome | None:
        rows = self._rows
        tracker = self._tracker
        settings = self._settings
        strictness = 1.0
        coarse = math.inf
        patience = PATIENCE
        for _ in range(min(MOST_STEPS, self._budget.iterations)):
            fall = self._step(rough=coarse > 1)
            tracker.iterations = tracker.iterations + 1
            patience = patience - 1
            residuals = self._forecast(totals := rows.totals())
            strayed = rows.strayed()
            allowed = self._allowed(residuals)
            if not math.isfinite(residuals.score) or self._hessian.hopeless or patience < 0:
                return None
            if max(residuals.score, residuals.gap / settings.rel_tol + strayed / allowed) <= strictness:
                if (outcome := self._examine()).final:
                    return outcome
                strictness *= 0.8
                rows.renew(self._check.product[len(self._x) :].copy(), self._smoothing)
            elif strayed > max(STRAY_GAP * allowed, fall) or rows.old:
                rows.renew(rows.all.A.dot(self._x), self._smoothing)
            # Where rows are spread evenly, the band's gap grows as its width squared, and its residual a little slower.
            by_gap = totals.bregman / (BAND_GAP * allowed)
            by_residual = residuals.primal / (0.9 * settings.rel_tol)
            coarse = max(math.sqrt(max(by_gap, 0)), by_residual ** (2 / 3)) / strictness
            if coarse > 1 and fall < NARROW_AFTER * totals.bregman:
                self._smoothing *= max(NARROW_TO / coarse, NARROWEST)
                rows.take_slopes(self._smoothing)
                patience = PATIENCE
            tracker.checkpoint()
        return None

    def _forecast(self, totals: RowTotals) -> Residuals:
        residuals = self._check.forecast(self._x, self._rows.pull, totals)
        self._tracker.latest = (residuals.objective, residuals.primal, residuals.dual, residuals.gap)
        return residuals

    def _step(self, rough: bool) -> float:
        """Returns about how far the objective fell."""
        rows = self._rows
        x = self._x
        hessian = self._hessian.of(rows.near, self._smoothing, rough)
        goal, fall = solve_subproblem(self._g, self._unit, hessian, rows.pull, x, rows.all.A.space)
        if not math.isfinite(fall):
            raise np.linalg.LinAlgError("no row has curvature")
        motion = rows.motion(goal - x)
        length = self._length(motion, goal)
        self._hessian.learn(length)
        rows.advance(motion, goal - x, length, self._smoothing)
        self._x = goal if length == 1 else x + length * (goal - x)
        return fall * length

    def _length(self, motion: Motion, goal: Floats) -> float:
        """A whole step puts columns exactly on their bounds, so it may overshoot a little. The columns' costs are
        taken along their chord, which lies above them."""
        slope = self._rows.pull @ (goal - self._x) + self._g.total(goal) - self._g.total(self._x)

        def rise(length: float) -> float:
            return sum(count * part.rise(self._smoothing, change, length) for part, count, change in motion)

        level = rise(0.0) - slope
        low = 0.0
        high = 1.0
        length = 1.0
        if rise(1.0) - level > -OVERSHOOT * slope:
            while high - low > 0.1 * high and high > 1e-9:
                length = (low + high) / 2
                low, high = (low, length) if rise(length) > level else (length, high)
        return length

    def _examine(self, otherwise: RunStatus | None = None) -> Outcome:
        n = len(self._x)
        check = self._check
        nu = self._rows.gather()
        check.multiply(self._x, nu)
        point = Point(np.empty(n + len(nu)), np.concatenate([np.zeros(n), nu]))
        point.t[:n] = self._x
        self._rows.all.pair(check.product[n:], point.t[n:])
        band = np.flatnonzero(point.t[n:] != check.product[n:])
        check.hints = Hints(
            rows=band[:: len(band) // (REPAIR_ROWS * n)] if len(band) > REPAIR_ROWS * n and not check.failures else None
        )
        check.threshold = 1.0  # the caller decides when to examine
        residuals = check.conclude(point, check.measure(point), self._budget.needs_proof)
        return Outcome(
            "solved" if residuals.solved else otherwise or self._budget.unfinished,
            point,
            residuals,
            check.natural,
            self._origin,
        )
