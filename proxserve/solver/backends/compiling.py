"""The account of compiling in this process: for the user, who would take it for a hang, and for time limits."""

import logging
import time

NOTICE_SECONDS = 5.0


class Compiling:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._count = 0
        self._due = 0.0
        self._began: list[float] = []  # a kernel may call another

    def begin(self) -> None:
        now = time.perf_counter()
        if now >= self._due:
            so_far = f"{self._count} are done" if self._count else "each is compiled once on a machine"
            logging.getLogger("proxserve.solver").warning("Proxserve is compiling kernels; %s", so_far)
            self._due = now + NOTICE_SECONDS
        self._count += 1
        self._began.append(now)

    def end(self) -> None:
        began = self._began.pop()
        if not self._began:
            self.seconds += time.perf_counter() - began


COMPILING = Compiling()
