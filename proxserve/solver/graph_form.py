"""Graph form: fold rows out, solve what is left, and judge the answer on the whole problem."""

from dataclasses import replace

import numpy as np

from proxserve.solver import tuning
from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.engine import Engine
from proxserve.solver.folding import CONSTANT_SLOPE, CURVED, Fold, Folder, RowSums
from proxserve.solver.kernels import separable
from proxserve.solver.model import Model, Point
from proxserve.solver.outcome import Outcome
from proxserve.solver.problem import GraphProblem
from proxserve.solver.result import WarmStart
from proxserve.solver.settings import Settings
from proxserve.solver.terms import fill_table
from proxserve.solver.verdict import Judge, data_sizes
from proxserve.solver.working_set import WorkingSet
import os

SAMPLE_TOLERANCE, SAMPLE_ITERATIONS = tuning._t("STOL", 1e-2), int(tuning._t("SIT", 300))
FIRST_ROUND = int(tuning._t("ROUND", 100))  # iterations on a working set before a full pass; each round allows half as many again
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
    return point  # placing the point moves nu into the subdifferential at y


def _restrict(point: Point | None, columns: int, rows: Ints) -> Point | None:
    if point is None or len(rows) + columns == len(point.t):
        return point
    index = np.concatenate([np.arange(columns), rows + columns])
    return Point(point.t[index], point.dual[index])


class GraphSolve:
    def __init__(self, engine: Engine, model: Model, sums: RowSums, settings: Settings) -> None:
        self._engine, self._whole, self._settings = engine, model, settings
        self._folder, self._n = Folder(model, sums), model.columns
        self.rows: Ints | None = None  # that the last iterations were on

    def run(self, warm: WarmStart | None) -> Outcome:
        start, kinds = starting_point(self._whole, warm), self._folder.kinds
        rho, earlier = self._settings.rho or (warm.rho if warm else None), warm.rows if warm else None
        if self._settings.method == "classic":
            return self._engine.solve(self._whole, self._settings, start, rho)
        if WorkingSet.pays(self._folder) and (outcome := self._screen(start, rho, earlier)):
            return outcome
        rows = np.flatnonzero(kinds != CONSTANT_SLOPE)
        if earlier is not None and len(rows) < len(earlier) <= 2 * len(rows) + 1000 and np.isin(rows, earlier).all():
            rows = earlier  # a weight went to zero: a few idle rows cost less than a new factorization
        return self._solve_exactly(self._folder.fold(rows if rows.size else np.zeros(1, np.int64)), start, rho)

    def _solve_exactly(self, fold: Fold, start: Point | None, rho: float | None) -> Outcome:
        self.rows, settings = fold.rows, self._settings
        reduced = self._engine.solve(fold.model, settings, _restrict(start, self._n, fold.rows), rho)
        while fold.model is not self._whole:
            outcome = self._expand(fold, reduced, self._whole.A.dot(reduced.point.t[:self._n]))
            if outcome.status != "max_iter" or reduced.status != "solved":
                return outcome
            if settings.rel_tol < 1e-3 * self._settings.rel_tol:
                return replace(outcome, status="numerical_error")
            settings = replace(settings, rel_tol=settings.rel_tol / 4, abs_tol=settings.abs_tol / 4)
            reduced = self._engine.solve(fold.model, settings, reduced.point, reduced.rho)
        return reduced

    def _expand(self, fold: Fold, reduced: Outcome, Ax: Floats, y: Floats | None = None) -> Outcome:
        """The whole problem's point and verdict. `y` is A x with folded rows held on their pieces."""
        n, whole, prepared, kept = self._n, self._whole, self._engine.prepared, fold.rows + self._n
        assert prepared is not None
        point = Point(np.concatenate([reduced.point.t[:n], Ax if y is None else y]),
                      np.concatenate([reduced.point.dual[:n], fold.slopes]))
        point.t[kept], point.dual[kept] = reduced.point.t[n:], reduced.point.dual[n:]
        natural = np.zeros(len(point.t))
        natural[:n], natural[kept] = prepared.natural[:n], prepared.natural[n:]
        product = np.concatenate([fold.model.A.transposed_dot(reduced.point.dual[n:]) + fold.shift, Ax])
        judge = Judge(CPU, whole, whole.table.ravel(), natural, self._settings, data_sizes(fold.model, prepared.natural))
        verdict = judge.measure(point.t, point.dual, product, np.zeros(n))
        status, ray = reduced.status, reduced.ray
        if status in ("solved", "max_iter"):
            status = "solved" if verdict.solved else "max_iter"
        elif status == "infeasible":
            ray = np.zeros(len(Ax))
            ray[fold.rows] = reduced.ray
        return Outcome(status, point, verdict, ray, reduced.rho)

    def _screen(self, start: Point | None, rho: float | None, earlier: Ints | None) -> Outcome | None:
        """Solve on a working set. None if that fails, and all the rows must be used."""
        engine, n, A, working = self._engine, self._n, self._whole.A, WorkingSet(self._folder)
        if start is None:
            sample = working.sample()
            rough = replace(self._settings, rel_tol=SAMPLE_TOLERANCE, abs_tol=SAMPLE_TOLERANCE / 10, newton=False)
            guess = engine.solve(sample, rough, None, None, SAMPLE_ITERATIONS)
            if guess.status not in ("solved", "max_iter", "time_limit"):
                return None
            start = starting_point(self._whole, WarmStart(x=guess.point.t[:n]))
        assert start is not None
        y = start.t[n:]
        covers = earlier is not None and np.isin(np.flatnonzero(self._folder.kinds == CURVED), earlier).all()
        rows = earlier if covers and earlier is not None else working.nearest(y, working.size)
        most = FIRST_ROUND
        for _ in range(MOST_ROUNDS):
            self.rows, fold = rows, self._folder.fold(rows, y)
            reduced = engine.solve(fold.model, self._settings, _restrict(start, n, rows), rho, most)
            Ax = A.dot(reduced.point.t[:n])
            held = working.on_piece(Ax, y)
            outcome = self._expand(fold, reduced, Ax, held)
            if outcome.status in ("unbounded", "numerical_error"):
                return None
            if outcome.final or engine.watch.iterations >= self._settings.max_iter:
                return outcome
            held[rows] = Ax[rows]
            crossed = np.flatnonzero(held != Ax)
            if os.environ.get("V"): print("  round", len(rows), len(crossed), engine.watch.iterations, reduced.verdict.score, outcome.verdict.score, outcome.verdict.objective, reduced.verdict.objective, reduced.rho)
            start, rho, most = outcome.point, reduced.rho, most * 3 // 2
            if reduced.status == "solved" or outcome.verdict.score > 1.5 * reduced.verdict.score:
                if not crossed.size:
                    return None
                start.t[n + crossed], y = Ax[crossed], Ax
                base = rows if len(rows) < 2 * working.size else working.nearest(Ax, working.size)
                rows = np.union1d(np.union1d(base, crossed), working.nearest(Ax, working.size // 2))
        return None
