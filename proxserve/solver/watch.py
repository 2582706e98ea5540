"""The only part of the solver that reads the clock: the time limit, and progress reports."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from proxserve.solver.result import Progress

Monitor = Callable[[Progress], None]  # may raise, to cancel the solve
REPORT_EVERY = 0.1  # seconds


class OutOfTime(Exception):
    pass


class Watch:
    """Also keeps the counts that a solve adds up over its stages."""

    def __init__(self, time_limit: float | None = None, monitor: Monitor | None = None) -> None:
        self.began = self._reported = time.perf_counter()
        self._deadline = self.began + (time_limit or math.inf)
        self._monitor = monitor
        self.iterations = self.newton_steps = self.factorizations = 0
        self.setup_seconds = 0.0
        self.latest = (math.nan,) * 4  # objective, primal residual, dual residual, gap

    def report(self) -> None:
        if self._monitor and (now := time.perf_counter()) - self._reported >= REPORT_EVERY:
            self._reported = now
            self._monitor(Progress(self.iterations + self.newton_steps, *self.latest))

    def pulse(self) -> None:
        self.report()
        if time.perf_counter() > self._deadline:
            raise OutOfTime

    @contextmanager
    def setup(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.setup_seconds += time.perf_counter() - began
