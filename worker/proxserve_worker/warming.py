"""Getting a worker's kernels ready, without making the first job on a new machine wait for all of them."""

import logging
import os
import subprocess
import sys
import threading
from typing import Any

from proxserve.lifeline import die_with_parent, watch_parent
from proxserve.logs import log, start_logging
from proxserve.solver.backends.interface import Backend
from proxserve.solver.selfcheck import all_compiled, get_ready


def warm_up(backend: Backend) -> None:
    """Compiled kernels are loaded now. Otherwise a job compiles what it needs, and an idle core the rest.

    A GPU is always checked before it takes a job.
    """
    if backend.name != "cpu" or all_compiled():
        get_ready(backend)
    else:
        command = [sys.executable, "-P", "-m", __name__]
        quiet: Any = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        threading.Thread(
            target=subprocess.Popen(command, **quiet, preexec_fn=die_with_parent).wait, daemon=True
        ).start()


if __name__ == "__main__":
    watch_parent()
    os.nice(19)
    start_logging("info")
    logging.getLogger("proxserve.solver").setLevel(logging.ERROR)  # its small problems are no jobs
    log("compiling the kernels beside the first jobs, which are slower meanwhile")
    get_ready()
    log("all kernels are compiled")
