"""Progress on standard error, shown only once something has taken half a second."""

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
    from proxserve.solver.backends.cpu.jit import on_compile

    with Display(shown) as display, on_compile(lambda: display.show("compiling kernels, once for this machine")):
        yield lambda now: display.show(describe_progress(now))
