"""Solve one model: splitting first, and Newton steps where it crawls."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

from proxserve.solver import tuning
from proxserve.solver.backend import Backend
from proxserve.solver.cpu.backend import CPU
from proxserve.solver.folding import Folder
from proxserve.solver.model import Model, Point, without_costs
from proxserve.solver.newton.finish import finish, newton_seconds
from proxserve.solver.outcome import Outcome
from proxserve.solver.prepared import Prepared, Recipe, recipe_for, rows_digest
from proxserve.solver.settings import Settings
from proxserve.solver.splitting import Splitting
from proxserve.solver.tall.descent import Descent
from proxserve.solver.tall.outline import Outline, suits
from proxserve.solver.watch import Watch

MOST_PREPARED = 6  # for one matrix
Preparation = Prepared | Outline
Kept = TypeVar("Kept", Prepared, Outline)


class Engine:
    """One solve's view of a matrix's preparations."""

    def __init__(self, cache: OrderedDict[Recipe, Preparation], backend: Backend, watch: Watch) -> None:
        self._cache, self._backend, self.watch = cache, backend, watch
        self.began_cached: bool | None = None
        self.prepared: Preparation | None = None  # the latest that was used

    def _prepare(self, model: Model, recipe: Recipe, make: Callable[[], Kept]) -> Kept:
        cached = recipe in self._cache
        if not cached:
            self._make_room(model)
            with self.watch.setup():
                self._cache[recipe] = make()
            self.watch.factorizations += self.began_cached is not None
        if self.began_cached is None:
            self.began_cached = cached
        self._cache.move_to_end(recipe)
        self.prepared = self._cache[recipe]
        return cast(Kept, self.prepared)

    def _make_room(self, model: Model) -> None:
        """Copies of a large matrix may add up to no more than an eighth of the device."""
        self.prepared = None
        room = self._backend.memory() // 8 - 4 * model.A.entries
        while self._cache and (len(self._cache) >= MOST_PREPARED or sum(p.nbytes for p in self._cache.values()) > room):
            self._cache.popitem(last=False)

    def solve(
        self, model: Model, settings: Settings, start: Point | None, rho: float | None, most: int | None = None
    ) -> Outcome:
        """`most` caps this call's iterations, within the whole solve's `max_iter`."""
        watch, recipe = self.watch, recipe_for(model, settings)
        prepared = self._prepare(model, recipe, lambda: Prepared(model, recipe, self._backend))
        splitting = Splitting(model, prepared, settings, watch)
        if outcome := splitting.start(start, rho):
            return outcome
        end = min(settings.max_iter, watch.iterations + (most or settings.max_iter))
        rival = _newton_cost(model, prepared, settings)
        patience = max(
            tuning.FEWEST_BEFORE_NEWTON,
            (tuning.NEWTON_AFTER if model.cones is None else tuning.CONE_NEWTON_AFTER) * rival,
        )
        if watch.iterations + patience < end:
            outcome = splitting.run(int(patience), rival)
            if not outcome.final:
                outcome = finish(model, prepared, settings, splitting.exact, outcome, watch)
            if outcome.final:
                return self._confirm(model, settings, outcome)
            if outcome.verdict.score < 100 and (solved := splitting.start(outcome.point, outcome.rho)):
                return solved
        return self._confirm(model, settings, splitting.run(max(end - watch.iterations, 0)))

    def descend(self, folder: Folder, settings: Settings, start: Callable[[], Point | None]) -> Outcome | None:
        """Newton steps on rounded kinks, if they suit the model. An outcome that is not final is a good start."""
        if self._backend is not CPU or not suits(folder, settings):
            return None
        model = folder.whole
        recipe = Recipe("descent", "", "", "", rows_digest(model.A).digest())
        outline = self._prepare(model, recipe, lambda: Outline(model.A))
        if (point := start()) is None:
            return None
        self.prepared = outline  # finding a start may have prepared a sample
        return Descent(model, outline.natural, settings, self.watch, point).run()

    def _confirm(self, model: Model, settings: Settings, outcome: Outcome) -> Outcome:
        """A falling ray means unbounded only if some point is feasible."""
        if outcome.status != "unbounded":
            return outcome
        bare = replace(model, table=without_costs(model.table), constant=0.0)
        feasibility = self.solve(bare, settings, None, None, most=5000)
        return feasibility if feasibility.status == "infeasible" else outcome


def _newton_cost(model: Model, prepared: Prepared, settings: Settings) -> float:
    """In iterations. From estimates and not the clock, so that runs repeat."""
    newton = newton_seconds(model, prepared) if settings.method == "auto" and settings.newton else math.inf
    if newton > tuning.LONGEST_NEWTON:
        return math.inf
    sides = model.cones.psd if model.cones else ()
    return newton / (prepared.step_seconds + sum(3e-6 + 1.5e-7 * side**2 + 1e-9 * side**3 for side in sides))
