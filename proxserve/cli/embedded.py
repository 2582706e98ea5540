"""`proxserve serve`: the queue, a front end and workers as children of one process, restarted if they die."""

import fcntl
import logging
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx

from proxserve.cli.children import Child, stop
from proxserve.cli.queue_server import socket_url, start_queue
from proxserve.errors import ProxserveError
from proxserve.logs import log

LONGEST_SOCKET_PATH = 100
_PROXSERVE = [sys.executable, "-P", "-m", "proxserve"]


@contextmanager
def _own_folder(data: Path) -> Iterator[int]:
    """The queue's server inherits the lock, so the folder stays ours until it too has gone."""
    data.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (data / "lock").open("a") as lock:
        for _ in range(20):
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(0.1)
        else:
            raise ProxserveError(f"another proxserve is using {data}; stop it, or give another --data")
        shutil.rmtree(data / "blobs" / "scratch", ignore_errors=True)
        yield lock.fileno()


def _is_ready(http: httpx.Client) -> bool:
    try:
        return http.get("/readyz").is_success
    except httpx.HTTPError:
        return False


def serve(
    listener: socket.socket,
    url: str,
    data: Path,
    devices: list[str],
    environment: dict[str, str],
    on_ready: Callable[[], None],
    queue_server: str | None = None,
) -> None:
    """Runs until SIGINT or SIGTERM. `on_ready` is called once, in a thread, when jobs can be solved."""
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stopping.set())
    with ExitStack() as stack:
        lock, address = stack.enter_context(_own_folder(data)), data / "queue.sock"
        if len(bytes(address)) > LONGEST_SOCKET_PATH:
            address = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")), "queue.sock")
        environment = environment | {"PROXSERVE_REDIS_URL": socket_url(address), "PROXSERVE_REDIS_PASSWORD": ""}
        queue = start_queue(data, address, lock, queue_server)
        stack.callback(stop, [queue])
        children = [
            Child("front end", [*_PROXSERVE, "api", "--fd", str(listener.fileno())], environment, (listener.fileno(),))
        ]
        children += [Child("worker", [*_PROXSERVE, "worker", "--device", device], environment) for device in devices]
        for child in children:
            child.start()
        stack.callback(stop, children)
        print(f"Proxserve is at {url}", flush=True)

        def announce() -> None:
            with httpx.Client(base_url=url, trust_env=False) as http:
                while not stopping.wait(0.2):
                    if _is_ready(http):
                        return on_ready()

        threading.Thread(target=announce, daemon=True).start()
        while not stopping.wait(0.1):
            for child in (queue, *children):
                if (code := child.process.poll()) is not None and time.monotonic() > child.started + 1:
                    if code > 0 and child is not queue:
                        raise ProxserveError(f"the {child.name} could not run; its message is above")
                    log("restarting", logging.WARNING, part=child.name, code=code)
                    child.start()
