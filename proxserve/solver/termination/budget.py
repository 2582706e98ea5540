"""Limits on a solve's work, and the counts that it adds up. Nothing else in the solver reads the clock."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from proxserve.solver.backends.compiling import COMPILING
from proxserve.solver.problem.result import Progress

Monitor = Callable[[Progress], None]  # may raise, to cancel the solve
REPORT_EVERY = 0.1  # seconds


class OutOfTime(Exception):
    """Raised by `Tracker.checkpoint`; the method that is running turns it into the status `time_limit`."""


class Tracker:
    """One solve's clock and counts, over all its methods. Compiling a kernel does not count against the time limit."""

    def __init__(self, time_limit: float | None = None, monitor: Monitor | None = None) -> None:
        self.began = time.perf_counter()
        self._reported = self.began
        self._deadline = self.began + (time_limit or math.inf) - COMPILING.seconds
        self._monitor = monitor
        self.iterations = 0
        self.newton_steps = 0  # of the interior-point method
        self.factorizations = 0  # after the first
        self.setup_seconds = 0.0
        self.latest = (math.nan,) * 4  # objective, primal residual, dual residual, gap

    def checkpoint(self) -> None:
        """Report progress if that is due, and raise OutOfTime if the time limit has passed."""
        now = time.perf_counter()
        if self._monitor and now - self._reported >= REPORT_EVERY:
            self._reported = now
            self._monitor(Progress(self.iterations + self.newton_steps, *self.latest))
        if now > self._deadline + COMPILING.seconds:
            raise OutOfTime

    @contextmanager
    def setup(self) -> Iterator[None]:
        """Count the enclosed time as set-up."""
        began = time.perf_counter()
        yield
        self.setup_seconds += time.perf_counter() - began


@dataclass(frozen=True)
class Budget:
    """What one run of a method may spend."""

    tracker: Tracker
    max_iter: int  # of the whole solve
    most: int | None = None  # iterations of this run
    rival_seconds: float = math.inf  # the estimated cost of the next method; give up if that is clearly cheaper
    needs_proof: bool = True  # not for a run whose answer is only a start, or is proved on a larger model

    @property
    def iterations(self) -> int:
        """How many this run may take, as it begins."""
        left = max(self.max_iter - self.tracker.iterations, 0)
        return left if self.most is None else min(left, self.most)

    @property
    def exhausted(self) -> bool:
        return self.tracker.iterations >= self.max_iter

    @property
    def unfinished(self) -> Literal["max_iter", "stalled"]:
        """The status of a run that stops now without an answer."""
        return "max_iter" if self.exhausted else "stalled"
