"""Progress on standard error, shown only once something has taken half a second."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 0.5


def describe_progress(progress: Any) -> str:
    measures = (
        ("objective", progress.objective, ".6g"),
        ("primal", progress.primal_residual, ".1e"),
        ("dual", progress.dual_residual, ".1e"),
        ("gap", progress.gap, ".1e"),
    )
    known = [f"{name} {value:{style}}" for name, value, style in measures if value is not None and value == value]
    return "  ".join([f"iteration {progress.iteration}", *known])


class IterationLog:
    """What `verbose` prints: a row for each report of progress, which is about ten a second, and the end."""

    _MEASURES = (("objective", "15.7e"), ("primal_residual", "9.1e"), ("dual_residual", "9.1e"), ("gap", "9.1e"))

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted
        self._began = time.monotonic()
        self._last = -1
        if wanted:
            print(f"{'iteration':>9} {'objective':>15} {'primal':>9} {'dual':>9} {'gap':>9} {'seconds':>8}", flush=True)

    def _print(self, iteration: int, state: Any) -> None:
        values = [(getattr(state, name), style) for name, style in self._MEASURES]
        cells = [format(math.nan if value is None else value, style).replace("nan", "  -") for value, style in values]
        print(f"{iteration:9} {' '.join(cells)} {time.monotonic() - self._began:8.2f}", flush=True)

    def row(self, progress: Any) -> None:
        if self.wanted and progress and progress.iteration != self._last:
            self._last = progress.iteration
            self._print(progress.iteration, progress)

    def end(self, result: Any) -> None:
        if self.wanted:
            self._print(result.iterations + result.newton_steps, result)
            print(f"{result.status} by {result.method}. {result.message or ''}".rstrip(), flush=True)


class Display:
    """`shown` is True, False, or None for only on a terminal or in a notebook."""

    def __init__(self, shown: bool | None) -> None:
        self._terminal = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._wanted = self._terminal if shown is None else shown
        self._due, self._live = time.monotonic() + QUIET_SECONDS, None

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show(self, text: str, done: float = 0, total: float | None = None) -> None:
        if not self._wanted or time.monotonic() < self._due:
            return
        if not self._terminal:  # a log gets a line a second
            print(text + (f" {done / total:.0%}" if total else ""), file=sys.stderr, flush=True)
            self._due = time.monotonic() + 1
            return
        self._live = self._live or _start_bar()
        self._live.update(self._live.task_ids[0], description=text, completed=done, total=total)


def _start_bar() -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.BarColumn(16),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console.Console(stderr=True),
        transient=True,
    )
    bar.add_task("", total=None)
    bar.start()
    return bar


@contextmanager
def local_progress(shown: bool | None) -> Iterator[Callable[[Any], None]]:
    """The monitor of a solve in this process."""
    with Display(shown) as display:
        yield lambda now: display.show(describe_progress(now))
