"""Sharing a machine's cores among its workers. Threads that spin on shared cores slow each other a hundredfold."""

import hashlib
import json
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from proxserve.logs import log
from proxserve.solver.backends.cpu.jit import THREADS
from proxserve.solver.backends.cpu.threads import use_threads

RECOUNT_SECONDS = 2.0
_BOOT = Path("/proc/sys/kernel/random/boot_id")  # the same in every container of a machine


class Cores:
    """`name` is the same for workers that have the same cores."""

    def __init__(self, call: Callable[..., Any]) -> None:
        machine = _BOOT.read_text() if _BOOT.exists() else socket.gethostname()
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
        self.name = hashlib.sha256(f"{machine} {cores}".encode()).hexdigest()[:16]
        self._call = call
        self._due = 0.0
        self._count = THREADS

    def share(self) -> None:
        """A count of threads that the operator has set stands."""
        if "NUMBA_NUM_THREADS" in os.environ or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + RECOUNT_SECONDS
        sharing = sum(json.loads(info).get("cores") == self.name for (info, _), _, _ in self._call("workers"))
        if (count := max(THREADS // max(sharing, 1), 1)) != self._count:
            self._count = count
            use_threads(count)
            log("cores divided", workers=sharing, threads=count)
