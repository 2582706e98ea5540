"""The worker's outer process. It renews the lease, since a solving process can hold the GIL for longer than one, and
replaces that process when it dies."""

import json
import logging
import os
import secrets
import select
import signal
import socket
import subprocess
import sys
import time
from dataclasses import asdict

import psutil

from proxserve.errors import Unavailable
from proxserve.lifeline import die_with_parent
from proxserve.logs import log, start_logging
from proxserve.store.connection import Connection
from proxserve_worker.config import WorkerConfig

GRACE = 8.0  # seconds from SIGTERM until the solving process is killed and its job handed back
_TUNING = {
    # Or glibc returns a solve's vectors to the system, and the next solve spends a fifth of its time on page faults.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    # Idle OpenMP threads otherwise spin for milliseconds, on cores that the Gram products and the front end need.
    "GOMP_SPINCOUNT": "10000",
}


class Supervisor:
    def __init__(self, config: WorkerConfig) -> None:
        self._config, self._queue = config, Connection(config.redis_url)
        self._deadline: float | None = None
        self._child: subprocess.Popen[bytes] | None = None

    def _stop(self, *_: object) -> None:
        self._deadline = self._deadline or time.monotonic() + GRACE
        if self._child:
            self._child.terminate()

    def run(self) -> int:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        while self._deadline is None:
            name = f"{socket.gethostname()}-{secrets.token_hex(4)}"
            ready, code = self._watch(name)
            cause = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
            self._tell("retire", worker=name, cause=None if self._deadline else cause)
            if self._deadline is None:
                log("solving process ended", logging.ERROR, worker=name, cause=cause)
                if not ready and code > 0:
                    return code  # it cannot start, and has said why
        return 0

    def _watch(self, name: str) -> tuple[bool, int]:
        """Run one solving process to its end. Its one line of output says that it is ready, and what it is."""
        self._child = child = subprocess.Popen(
            [sys.executable, "-P", "-m", "proxserve_worker.runner"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=_TUNING | dict(os.environ),
            preexec_fn=die_with_parent,
            process_group=0,
        )
        assert child.stdin and child.stdout
        child.stdin.write(json.dumps([name, asdict(self._config)]).encode())  # not in argv: the URL may hold a password
        child.stdin.close()
        info, process = None, psutil.Process(child.pid)
        while True:
            if select.select([child.stdout], [], [], min(self._config.lease / 4, 1))[0]:
                if not (line := child.stdout.readline()):
                    break
                info = info or (line.decode() if line.startswith(b"{") else None)
            if self._deadline and (info is None or time.monotonic() > self._deadline):
                child.kill()
            if info and process.status() != psutil.STATUS_STOPPED:
                self._tell("renew", worker=name, lease=self._config.lease, info=info)
                self._tell("reap")
        child.stdout.close()
        return info is not None, child.wait()

    def _tell(self, operation: str, **arguments: object) -> None:
        try:
            self._queue.call(operation, **arguments)
        except Unavailable as error:
            log("queue unreachable", logging.WARNING, detail=str(error))


def run_worker(config: WorkerConfig) -> int:
    start_logging(config.log_level)
    return Supervisor(config).run()
