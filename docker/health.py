"""A container's health check: a worker holds a lease, or the front end answers."""

import json
import os
import socket
import sys
from pathlib import Path

import httpx

from proxserve.store.connection import Connection, with_password


def healthy(arguments: list[str]) -> bool:
    if "worker" in arguments:
        url = with_password(os.environ["PROXSERVE_REDIS_URL"], os.environ.get("PROXSERVE_REDIS_PASSWORD"))
        workers = Connection(url).call("workers")
        return any(json.loads(info)["id"].startswith(f"{socket.gethostname()}-") for (info, _), _, _ in workers)
    route = "healthz" if "api" in arguments else "readyz"
    return httpx.get(f"http://127.0.0.1:{os.environ.get('PROXSERVE_PORT', 8000)}/{route}", trust_env=False).is_success


if __name__ == "__main__":
    sys.exit(not healthy(sys.argv[1:] or Path("/proc/1/cmdline").read_text().split("\0")))
