"""What `strategy.py` needs of a method. Each is made from the matrix's cache and the solve's settings."""

from typing import Protocol

from proxserve.solver.problem.model import Model
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.outcome import Outcome


class Method(Protocol):
    name: str  # as the result shows it

    def supports(self, problem: Model) -> bool:
        """Whether it can solve this model under its settings. Whether it should is for the strategy to say."""

    def cost(self, problem: Model) -> float:
        """Rough seconds for a typical run, from sizes and never from the clock, so that runs repeat."""

    def run(self, problem: Model, start: Start, budget: Budget) -> Outcome:
        """If it gives up, the outcome is `stalled` and holds the best point that it reached."""
