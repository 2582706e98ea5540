"""Graph form: fold rows out, solve what is left, and judge the answer on the whole problem."""

from dataclasses import replace

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.certificates import unboundedness
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.engine import Engine
from proxserve.solver.folding import CONSTANT_SLOPE, Fold, Folder, RowSums
from proxserve.solver.kernels import separable
from proxserve.solver.model import Model, Point
from proxserve.solver.outcome import Outcome
from proxserve.solver.problem import GraphProblem
from proxserve.solver.result import WarmStart
from proxserve.solver.settings import Settings
from proxserve.solver.terms import fill_table
from proxserve.solver.verdict import ExactJudge, data_sizes
from proxserve.solver.working_set import WorkingSet

SAMPLE_TOLERANCE, SAMPLE_ITERATIONS = 1e-2, 300
FIRST_ROUND = 30  # iterations on a working set before a full pass; each round allows twice as many
MOST_ROUNDS = 30


def graph_model(A: HostMatrix, problem: GraphProblem) -> Model:
    m, n = A.shape
    table = np.empty((n + m, separable.WIDTH))
    constant = fill_table(table[:n], problem.g) + fill_table(table[n:], problem.f)  # type: ignore[arg-type]
    return Model(A, table, problem.offset + constant)


def starting_point(model: Model, warm: WarmStart | None) -> Point | None:
    """As in POGS, a missing nu is estimated from x, and a missing x from nu."""
    if warm is None or (warm.x is None and warm.nu is None):
        return None
    (m, n), table = model.A.shape, model.table.ravel()
    point = Point(np.zeros(n + m), np.zeros(n + m))
    if warm.nu is not None:
        point.dual[n:] = warm.nu
    if warm.x is None:
        # Where the costs are strictly convex, nu fixes x and y; elsewhere they stay near 0.
        point.dual[:n] = -model.A.transposed_dot(warm.nu)
        curved = (model.table[:, separable.H] != separable.LINEAR) | (model.table[:, separable.E] > 0)
        step = np.where(curved, 1e6, 1e-6)
        CPU.launch(separable.prox_all, n + m, table, step * point.dual, step, point.t)
        return point
    point.t[:n] = warm.x
    point.t[n:] = model.A.dot(point.t[:n]) if warm.y is None else warm.y
    if warm.y is None and warm.nu is not None and warm.nu.any():  # a y just off its kink would lose its nu
        step = np.full(m, np.linalg.norm(point.t[n:]) / np.linalg.norm(warm.nu) or 1.0)
        CPU.launch(separable.prox_all, m, model.table[n:].ravel(), point.t[n:] + step * warm.nu, step, point.t[n:])
    return point  # placing the point moves nu into the subdifferential at y


def _restrict(point: Point | None, columns: int, rows: Ints) -> Point | None:
    if point is None or len(rows) + columns == len(point.t):
        return point
    index = np.concatenate([np.arange(columns), rows + columns])
    return Point(point.t[index], point.dual[index])


class GraphSolve:
    """Two layers: rows of constant slope fold for good, and of the rest a working set may be enough."""

    def __init__(self, engine: Engine, model: Model, sums: RowSums, settings: Settings) -> None:
        self._engine, self._whole, self._settings, self._sums = engine, model, settings, sums
        self._n = model.columns

    def run(self, warm: WarmStart | None) -> Outcome:
        whole, settings, start = self._whole, self._settings, starting_point(self._whole, warm)
        rho, earlier = settings.rho or (warm.rho if warm else None), warm.rows if warm else None
        if settings.method == "classic":
            return self._engine.solve(whole, settings, start, rho)
        folder = Folder(whole, self._sums)
        needed = folder.kinds != CONSTANT_SLOPE
        rows = np.flatnonzero(needed)
        if earlier is not None and len(rows) < len(earlier) and np.count_nonzero(needed[earlier]) == len(rows):
            rows = earlier if len(earlier) <= 2 * len(rows) + 1000 else rows  # idle rows cost less than refactoring
        fold = folder.fold(rows if rows.size else np.zeros(1, np.int64))
        start = _restrict(start, self._n, fold.rows)
        while True:
            inner = folder if fold.model is whole else Folder(fold.model, RowSums(fold.model.A))
            reduced = self._solve_folded(inner, settings, start, rho, earlier)
            if fold.model is whole:
                return reduced
            outcome = self._expand(whole, fold, reduced, whole.A.dot(reduced.point.t[: self._n]), self._settings)
            if outcome.status == "unbounded" and not _falls_for_ever(whole, outcome):
                return self._engine.solve(whole, self._settings, None, None)
            if outcome.status != "max_iter" or reduced.status != "solved":
                return outcome
            if settings.rel_tol < 1e-3 * self._settings.rel_tol:
                return replace(outcome, status="numerical_error")
            settings, start, rho = _tighter(settings, 4), reduced.point, reduced.rho

    def _solve_folded(
        self, folder: Folder, settings: Settings, start: Point | None, rho: float | None, earlier: Ints | None
    ) -> Outcome:
        engine, model = self._engine, folder.whole
        outcome = engine.descend(folder, settings, lambda: start or self._guess(WorkingSet(folder), model, settings))
        if outcome and (outcome.final or engine.watch.iterations >= settings.max_iter):
            return outcome
        start = outcome.point if outcome and outcome.verdict.gap < 0.1 else start
        screened = self._screen(folder, settings, start, rho, earlier) if WorkingSet.pays(folder) else None
        return screened or engine.solve(model, settings, start, rho)

    def _guess(self, working: WorkingSet, whole: Model, settings: Settings) -> Point | None:
        """A rough answer from a sample of the rows."""
        rough = replace(settings, rel_tol=SAMPLE_TOLERANCE, abs_tol=SAMPLE_TOLERANCE / 10, newton=False)
        guess = self._engine.solve(working.sample(), rough, None, None, SAMPLE_ITERATIONS)
        if guess.status not in ("solved", "max_iter", "time_limit"):
            return None
        return starting_point(whole, WarmStart(x=guess.point.t[: self._n]))

    def _expand(
        self, whole: Model, fold: Fold, reduced: Outcome, Ax: Floats, settings: Settings, y: Floats | None = None
    ) -> Outcome:
        """The point and verdict of `whole`. `y` is A x with the folded rows held on their pieces."""
        n, kept = self._n, fold.rows + self._n
        point = Point(
            np.concatenate([reduced.point.t[:n], Ax if y is None else y]),
            np.concatenate([reduced.point.dual[:n], fold.slopes]),
        )
        t, nu = reduced.point.t[n:].copy(), reduced.point.dual[n:].copy()
        if y is not None:  # a steepened kink allows duals that the row itself does not
            CPU.launch(separable.settle, len(t), whole.table[kept].ravel(), t, nu)
        point.t[kept], point.dual[kept] = t, nu
        natural = np.zeros(len(point.t))
        natural[:n], natural[kept] = reduced.natural[:n], reduced.natural[n:]
        judge = ExactJudge(whole, natural, settings, data_sizes(fold.model, reduced.natural))
        judge.product[:n], judge.product[n:] = fold.model.A.transposed_dot(nu) + fold.shift, Ax
        verdict = judge.measure_folded(point, fold.model, nu)
        status, ray = reduced.status, reduced.ray
        if status in ("solved", "max_iter"):
            status = "solved" if verdict.solved else "max_iter"
        elif status == "infeasible":
            ray = np.zeros(len(Ax))
            ray[fold.rows] = reduced.ray
        return Outcome(status, point, verdict, natural, ray, reduced.rho)

    def _screen(
        self, folder: Folder, settings: Settings, start: Point | None, rho: float | None, earlier: Ints | None
    ) -> Outcome | None:
        """Solve on a working set. None if that fails, and all the rows must be used."""
        engine, n, whole, working = self._engine, self._n, folder.whole, WorkingSet(folder)
        if (start := start or self._guess(working, whole, settings)) is None:
            return None
        rows = None if earlier is None else np.flatnonzero(np.isin(whole.A.rows, earlier, kind="table"))
        rows = rows if rows is not None and rows.size and working.suits(rows) else None
        most, inner, fold, horizon = FIRST_ROUND, settings, None, np.inf
        for _ in range(MOST_ROUNDS):
            if fold is None:
                y = start.t[n:]
                distance = working.distance(y)
                fold, rows = (
                    working.fold(working.choose(distance, horizon) if rows is None else rows, y, distance),
                    None,
                )
            reduced = engine.solve(fold.model, inner, _restrict(start, n, fold.rows), rho, most)
            Ax = whole.A.dot(reduced.point.t[:n])
            held = working.on_piece(Ax, y)
            outcome = self._expand(whole, fold, reduced, Ax, settings, held)
            if outcome.status in ("unbounded", "numerical_error"):
                return None
            if outcome.final or engine.watch.iterations >= settings.max_iter:
                return outcome
            held[fold.rows] = Ax[fold.rows]
            crossed = np.flatnonzero(held != Ax)
            start, rho, most = outcome.point, reduced.rho, 2 * most
            if outcome.verdict.score > 1.5 * reduced.verdict.score * inner.rel_tol / settings.rel_tol:
                start.t[n + crossed], fold, horizon = Ax[crossed], None, working.horizon(y, Ax)
                working.size += working.size // 8
            elif reduced.status == "solved":
                inner = _tighter(inner, 1.5)
        return None


def _falls_for_ever(whole: Model, outcome: Outcome) -> bool:
    """Folding can leave a slope that is only the rounding of costs that cancel."""
    assert outcome.ray is not None
    return unboundedness(whole, np.where(outcome.natural > 0, outcome.natural, 1), outcome.ray) is not None


def _tighter(settings: Settings, factor: float) -> Settings:
    return replace(settings, rel_tol=settings.rel_tol / factor, abs_tol=settings.abs_tol / factor)
