"""Iterating on only some of very many piecewise-linear rows.

Near the optimum most such rows stay on one piece, and can be eliminated like linear ones. The working set holds every
row that is near its kink, and a thinning sample of the others. A sampled row's kink is made steeper, to stand for the
rows around it. That changes nothing while those rows stay on their pieces, and charges about the right cost when they
do not, so the set need not be right at once: each full pass recentres it.
"""

from dataclasses import replace

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask
from proxserve.solver.functions.shape import BOUNDED, CURVED, KINKED
from proxserve.solver.presolve.linear_rows import RowElimination, RowSums
from proxserve.solver.presolve.reduction import Solve, tighter
from proxserve.solver.presolve.sampling import draw
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.optimality import HostCheck, data_sizes
from proxserve.solver.termination.outcome import Outcome
from proxserve.solver.termination.repair import Hints

SAMPLE_ROWS = 12  # for each column: enough for a start that is within some percent
WORKING_ROWS = 8  # for each column, since about one for each ends on its kink
WORKING_SHARE = 0.04  # of all rows, if that is more
FIRST_ROUND = 30  # iterations before a full pass; each round allows twice as many
MOST_ROUNDS = 30
DISTORTION = 1.5  # the set is chosen anew when the whole model's score is this much worse than the set's own
NEARLY_WHOLE = (
    1.3  # a band of rows with less than this many for each kept one is not steepened: it would blur the duals
)
BANDS = 200  # doublings of distance, each way from 1


def piecewise_rows(model: Model) -> Mask:
    return (model.row_kinds == KINKED) | (model.row_kinds == BOUNDED)


class WorkingSet:
    """Which rows to keep, by how near they are to bending and how much they bend."""

    def __init__(self, whole: Model) -> None:
        self.whole = whole
        self._piecewise = piecewise_rows(whole)
        self._always = whole.row_kinds == CURVED
        place, left, right = whole.f.kinks()
        self._jump = (right - left) * self._piecewise
        self._kink = np.where(self._jump > 0, place, np.inf)
        self._low = whole.f.lower.copy()
        self._high = whole.f.upper.copy()
        self._bounded = bool(np.isfinite(self._low).any() or np.isfinite(self._high).any())
        norms = whole.A.row_norms + 1e-300
        stake = self._jump * norms
        self._stake = np.where(stake > 0, stake / (stake.mean() or 1), 1) * self._piecewise
        self._reach = norms * np.sqrt(np.where(stake > 0, self._jump / (self._jump.mean() or 1), 1))
        self.size = int(max(WORKING_ROWS * whole.columns, WORKING_SHARE * whole.A.shape[0]))

    def sample(self) -> Model:
        """With no point to measure from: a sample of the rows, each weighted by the inverse of its chance."""
        chance = np.minimum(1, SAMPLE_ROWS * self.whole.columns * self._stake / self._stake.sum())
        chance[~self._piecewise] = 1
        rows = draw(chance)
        model = self.whole.on_rows(rows)
        model.f.divide_slopes(chance[rows])
        return model

    def distance(self, y: Floats) -> Floats:
        """About how far x must move before each row's cost bends, less for the rows that bend more."""
        room = abs(y - self._kink)
        if self._bounded:
            room = np.maximum(np.minimum(room, np.minimum(y - self._low, self._high - y)), 0)
        return np.where(self._always, 0, room / self._reach)

    def choose(self, distance: Floats, horizon: float) -> Ints:
        """All of the nearest rows, as many from each doubling of the distance, and few from beyond `horizon`."""
        core = min(self.size + int(np.count_nonzero(self._always)), len(distance) - 1)
        radius = np.partition(distance, core)[core] + 1e-300
        distance = distance + 1e-300
        return draw(np.minimum(1, radius / distance) * np.minimum(1, max(horizon, radius) / distance) ** 2)

    def horizon(self, before: Floats, after: Floats) -> float:
        """How far the next round may move, from how far the last one did."""
        return float(np.quantile((abs(after - before) / self._reach)[::16], 0.9))

    def reusable(self, earlier: Ints | None) -> Ints | None:
        """The rows of the user's matrix that an `earlier` solve kept, as rows of this model, if they will do."""
        if earlier is None:
            return None
        rows = np.flatnonzero(np.isin(self.whole.A.rows, earlier, kind="table"))
        covers = np.count_nonzero(self._always[rows]) == np.count_nonzero(self._always)
        return rows if covers and 0 < len(rows) < len(self._always) else None

    def steepening(self, rows: Ints, y: Floats, distance: Floats) -> tuple[Floats, Floats]:
        """What each kept row's kink gains, left and right, to stand for the eliminated rows at about its distance."""
        band = np.clip(np.frexp(distance + 1e-300)[1], -BANDS, BANDS) + BANDS
        total = np.bincount(band, self._stake, 2 * BANDS + 1)
        kept = np.bincount(band[rows], self._stake[rows], 2 * BANDS + 1)
        share = (total / (kept + 1e-300))[band[rows]]
        extra = np.where(share > NEARLY_WHOLE, share - 1, 0) * self._jump[rows]
        on_the_right = y[rows] >= self._kink[rows]
        return extra * on_the_right, extra * ~on_the_right

    def on_piece(self, y: Floats, assumed: Floats) -> Floats:
        """y moved to the nearest point of the piece that holds `assumed`."""
        held = np.where(assumed >= self._kink, np.maximum(y, self._kink), np.minimum(y, self._kink))
        return np.clip(held, self._low, self._high) if self._bounded else held


class WorkingRows(RowElimination):
    """The reduction to one working set, around the rows' values `y`."""

    def __init__(self, working: WorkingSet, sums: RowSums, y: Floats, rows: Ints | None, horizon: float) -> None:
        distance = working.distance(y)
        super().__init__(working.whole, sums, working.choose(distance, horizon) if rows is None else rows, y)
        self.model.f.steepen(*working.steepening(self.rows, y, distance))
        self._working = working
        self._y = y
        self._Ax = y  # of the latest expansion

    def _rows_of(self, reduced: Point, Ax: Floats) -> tuple[Floats, Floats, Floats]:
        """Eliminated rows are held on their pieces. A steepened kink allows duals that the row itself does not."""
        n = self.whole.columns
        self._Ax = Ax
        kept_y = reduced.t[n:].copy()
        kept_nu = reduced.dual[n:].copy()
        self.whole.f.take(self.rows).settle(kept_y, kept_nu)
        return self._working.on_piece(Ax, self._y), kept_y, kept_nu

    def _recheck(self, outcome: Outcome, Ax: Floats, reduced: Outcome, settings: Settings, budget: Budget) -> None:
        """The working set is another problem, so only the whole model can be proved."""
        n = self.whole.columns
        point = outcome.point
        check = HostCheck(
            self.whole, outcome.natural, settings, data_sizes(self.model, reduced.natural), Hints(rows=self.rows)
        )
        check.product[:n] = self.model.A.transposed_dot(point.dual[n + self.rows]) + self._shift
        check.product[n:] = Ax
        outcome.residuals = check.conclude(point, check.measure(point), budget.needs_proof)
        if reduced.status == "solved" or not reduced.final:
            outcome.status = "solved" if outcome.residuals.solved else budget.unfinished

    def release(self, y: Floats) -> float:
        """Let the eliminated rows of the latest expansion's `y` leave their pieces. Returns the next set's horizon."""
        kept = y[self.rows]
        y[:] = self._Ax
        y[self.rows] = kept
        return self._working.horizon(self._y, self._Ax)


def solve_on_working_set(
    working: WorkingSet, sums: RowSums, solve: Solve, settings: Settings, start: Start, budget: Budget
) -> Outcome | None:
    """Rounds of `solve`, each followed by a full pass. None if that fails, and all the rows must be used."""
    assert start.point is not None
    n = working.whole.columns
    reduction = WorkingRows(working, sums, start.point.t[n:], working.reusable(start.rows), np.inf)
    inner = settings
    for number in range(MOST_ROUNDS):
        allowed = replace(budget, most=FIRST_ROUND * 2**number, needs_proof=False)
        reduced = solve(reduction.model, inner, reduction.restrict(start), allowed)
        outcome = reduction.expand(reduced, settings, budget)
        if outcome.status in ("unbounded", "numerical_error"):
            return None
        if outcome.final or budget.exhausted:
            return outcome
        start = Start(outcome.point, reduced.rho)
        if outcome.residuals.score <= 1:  # but it was not proved
            inner = tighter(inner, DISTORTION**2)
        if outcome.residuals.score > DISTORTION * reduced.residuals.score * inner.rel_tol / settings.rel_tol:
            y = outcome.point.t[n:]
            horizon = reduction.release(y)
            working.size += working.size // 8
            reduction = WorkingRows(working, sums, y, None, horizon)
        elif reduced.status == "solved":
            inner = tighter(inner, DISTORTION)
    return None
