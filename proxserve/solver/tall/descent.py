"""Newton steps on rounded kinks.

With far more rows than columns, the kinks lie so thick that their sum is nearly smooth. Rounding each off over a narrow
band makes it truly so, and only the band's few rows then have curvature: a Hessian costs less than a pass. The band
narrows until its error is within the tolerance. A re-solve takes some six steps, where splitting takes forty or more.
The verdict is the usual one, on all the rows.
"""

import math

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats
from proxserve.solver.kernels.separable import LOWER, UPPER
from proxserve.solver.model import Model, Point
from proxserve.solver.outcome import Outcome
from proxserve.solver.result import Status
from proxserve.solver.settings import Settings
from proxserve.solver.tall.hessian import Hessian
from proxserve.solver.tall.kinks import Kinks
from proxserve.solver.tall.proposal import column_cost, propose
from proxserve.solver.tall.screen import Motion, Screen
from proxserve.solver.verdict import ExactJudge, RowTotals, Verdict, data_sizes
from proxserve.solver.watch import OutOfTime, Watch


class Descent:
    def __init__(self, model: Model, natural: Floats, settings: Settings, watch: Watch, start: Point) -> None:
        self._settings, self._watch, n = settings, watch, model.columns
        self._judge = ExactJudge(model, natural, settings, data_sizes(model, natural))
        self._table, self._unit = model.table[:n], natural[:n]
        self._x = np.clip(start.t[:n], self._table[:, LOWER], self._table[:, UPPER])
        self._screen = Screen(Kinks.of(model, natural, start))
        self._hessian, self._smoothing = Hessian(model.A, self._unit), 1.0

    def run(self) -> Outcome:
        """An outcome that is not final means that the steps did not suit after all."""
        screen = self._screen
        verdict = self._forecast(totals := screen.first_totals)
        if verdict.score <= 2 and (outcome := self._examine()).final:
            return outcome
        if math.isfinite(verdict.objective):
            self._smoothing = self._first_smoothing(totals, verdict)
            screen.begin(self._x, self._smoothing)
            try:
                return self._descend() or self._examine()
            except OutOfTime:
                return self._examine("time_limit")
            except np.linalg.LinAlgError:
                pass
        return self._examine()

    def _allowed(self, verdict: Verdict) -> float:
        return self._settings.rel_tol * max(abs(verdict.objective), self._settings.floor)

    def _first_smoothing(self, totals: RowTotals, verdict: Verdict) -> float:
        """Wide enough for a good Hessian, and no narrower than would do if every row were in the band."""
        rows = self._screen.all
        distances, stakes = rows.survey(every := max(len(rows.u) // 20_000, 1))
        place = int(np.count_nonzero(distances == 0)) + tuning.FIRST_BAND * len(self._x) // every
        by_count = np.sort(distances)[min(place, len(distances) - 1)] if distances.size else 0.0
        by_gap = 8 * tuning.BAND_GAP * self._allowed(verdict) / (every * stakes.sum() + 1e-300)
        by_residual = self._settings.rel_tol * math.sqrt(totals.scaled_y / len(rows.u)) or math.inf
        return max(float(by_count), min(by_gap, by_residual))

    def _descend(self) -> Outcome | None:
        screen, watch, settings = self._screen, self._watch, self._settings
        strictness, coarse, patience = 1.0, math.inf, tuning.DESCENT_PATIENCE
        for _ in range(min(tuning.MOST_DESCENT, settings.max_iter - watch.iterations)):
            fall = self._step(rough=coarse > 1)
            watch.iterations, patience = watch.iterations + 1, patience - 1
            verdict, strayed = self._forecast(totals := screen.totals()), screen.strayed()
            allowed = self._allowed(verdict)
            if not math.isfinite(verdict.score) or self._hessian.hopeless or patience < 0:
                return None
            if max(verdict.score, verdict.gap / settings.rel_tol + strayed / allowed) <= strictness:
                if (outcome := self._examine()).final:
                    return outcome
                strictness *= 0.8
                screen.renew(self._judge.product[len(self._x) :].copy(), self._smoothing)
            elif strayed > max(tuning.STRAY_GAP * allowed, fall) or screen.old:
                screen.renew(screen.all.A.dot(self._x), self._smoothing)
            # Where rows are spread evenly, the band's gap grows as its width squared, and its residual a little slower.
            by_gap, by_residual = (
                totals.bregman / (tuning.BAND_GAP * allowed),
                verdict.primal / (0.9 * settings.rel_tol),
            )
            coarse = max(math.sqrt(max(by_gap, 0)), by_residual ** (2 / 3)) / strictness
            if coarse > 1 and fall < tuning.NARROW_AFTER * totals.bregman:
                self._smoothing *= max(tuning.NARROW_TO / coarse, tuning.NARROWEST)
                screen.take_slopes(self._smoothing)
                patience = tuning.DESCENT_PATIENCE
            watch.pulse()
        return None

    def _forecast(self, totals: RowTotals) -> Verdict:
        verdict = self._judge.forecast(self._x, self._screen.pull, totals)
        self._watch.latest = (verdict.objective, verdict.primal, verdict.dual, verdict.gap)
        return verdict

    def _step(self, rough: bool) -> float:
        """Returns about how far the objective fell."""
        screen, x = self._screen, self._x
        hessian = self._hessian.of(screen.near, self._smoothing, rough)
        goal, fall = propose(self._table, self._unit, hessian, screen.pull, x)
        if not math.isfinite(fall):
            raise np.linalg.LinAlgError("no row has curvature")
        motion = screen.motion(goal - x)
        length = self._length(motion, goal)
        self._hessian.learn(length)
        screen.advance(motion, goal - x, length, self._smoothing)
        self._x = goal if length == 1 else x + length * (goal - x)
        return fall * length

    def _length(self, motion: Motion, goal: Floats) -> float:
        """A whole step puts columns exactly on their bounds, so it may overshoot a little. The columns' costs are
        taken along their chord, which lies above them."""
        table = self._table.ravel()
        slope = self._screen.pull @ (goal - self._x) + column_cost(table, goal) - column_cost(table, self._x)

        def rise(length: float) -> float:
            return sum(count * rows.rise(self._smoothing, change, length) for rows, count, change in motion)

        level, low, high, length = rise(0.0) - slope, 0.0, 1.0, 1.0
        if rise(1.0) - level > -tuning.OVERSHOOT * slope:
            while high - low > 0.1 * high and high > 1e-9:
                length = (low + high) / 2
                low, high = (low, length) if rise(length) > level else (length, high)
        return length

    def _examine(self, otherwise: Status = "max_iter") -> Outcome:
        n, judge, nu = len(self._x), self._judge, self._screen.gather()
        judge.multiply(self._x, nu)
        point = Point(np.empty(n + len(nu)), np.concatenate([np.zeros(n), nu]))
        point.t[:n] = self._x
        self._screen.all.pair(judge.product[n:], point.t[n:])
        verdict = judge.measure(point)
        return Outcome("solved" if verdict.solved else otherwise, point, verdict, judge.natural)
