"""The processes that `proxserve serve` starts."""

import os
import subprocess
import time
from dataclasses import dataclass, field

from proxserve.lifeline import die_with_parent


@dataclass
class Child:
    name: str
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    files: tuple[int, ...] = ()

    def start(self) -> None:
        # A group of its own: Ctrl-C reaches only us, and we stop the children in order.
        self.process = subprocess.Popen(
            self.command,
            env=os.environ | self.environment,
            pass_fds=self.files,
            stdin=subprocess.DEVNULL,
            preexec_fn=die_with_parent,
            process_group=0,
        )
        self.started = time.monotonic()


def stop(children: list[Child]) -> None:
    for child in children:
        child.process.terminate()
    for child in children:
        try:
            child.process.wait(15)
        except subprocess.TimeoutExpired:
            child.process.kill()
            child.process.wait()
