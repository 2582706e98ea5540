"""A reduction turns a model into a smaller one, and knows the way back. It works under any method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from proxserve.solver.problem.model import Model
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.outcome import Outcome

# Whatever solves a model: a method, or further reductions over one. So reductions compose.
Solve = Callable[[Model, Settings, Start, Budget], Outcome]

TIGHTEN_BY = 4.0
TIGHTEST = 1e-3  # of the user's tolerance; if that is still not enough, rounding is what is left


class Reduction(Protocol):
    model: Model  # the smaller one

    def restrict(self, start: Start) -> Start:
        """The same start for the smaller model."""

    def expand(self, reduced: Outcome, settings: Settings, budget: Budget) -> Outcome:
        """The outcome for the original model. It is `solved` only if it passes that model's own check."""


def tighter(settings: Settings, factor: float) -> Settings:
    return replace(settings, rel_tol=settings.rel_tol / factor, abs_tol=settings.abs_tol and settings.abs_tol / factor)


def solve_reduced(reduction: Reduction, solve: Solve, settings: Settings, start: Start, budget: Budget) -> Outcome:
    """Solve the smaller model, and again more tightly for as long as its answer fails the original's check."""
    inner = settings
    start = reduction.restrict(start)
    while True:
        reduced = solve(reduction.model, inner, start, budget)
        outcome = reduction.expand(reduced, settings, budget)
        if outcome.final or reduced.status != "solved":
            return outcome
        if inner.rel_tol < TIGHTEST * settings.rel_tol:
            return replace(outcome, status="numerical_error")
        inner = tighter(inner, TIGHTEN_BY)
        start = Start(reduced.point, reduced.rho, start.rows)
