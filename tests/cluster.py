"""Real processes on loopback, each ended by its own id when the test is over."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import numpy as np
import psutil
import redis

from proxserve.cli.queue_server import servers

PROXSERVE = [sys.executable, "-m", "proxserve"]
LASSO = {
    "matrix": [[1, 0], [0, 1]],
    "f": [{"name": "fit", "h": "square", "b": [3, -2]}],
    "g": [{"name": "penalty", "h": "abs", "c": 1}],
    "settings": {"rel_tol": 1e-6},
}
LASSO_X = [2, -1]
VALKEY = next(server for server in servers() if server.endswith("valkey-server"))


def slow_problem(seconds=None):
    """Its tolerance cannot be met, so it runs until it is stopped; after a moment its x is right all the same."""
    A = np.random.default_rng(0).standard_normal((30, 10))
    settings = {"rel_tol": 1e-300, "abs_tol": 0, "max_iter": 10**12, "newton": False, "time_limit": seconds or 120}
    return {"matrix": A.tolist(), "f": {"h": "square", "b": (A @ np.arange(10)).tolist()}, "settings": settings}


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError, redis.ConnectionError):
            if value := condition():
                return value
        time.sleep(0.03)
    raise TimeoutError("the condition never held")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def peak_bytes(process):
    with open(f"/proc/{process.pid}/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def dask_array(matrix, chunks=3):
    import dask.array as da

    return da.from_array(matrix, (-(-matrix.shape[0] // chunks), -1), asarray=False)


class Part:
    def __init__(self, command, log, environment=None, **options):
        self.command, self.log, self._options = list(map(str, command)), log, options
        self._environment = os.environ | (environment or {})
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.process = psutil.Popen(self.command, stdout=log, stderr=log, env=self._environment, **self._options)

    def family(self):
        return [self.process, *self.process.children(recursive=True)]

    def child(self, word):
        return next(p for p in self.family()[1:] if not is_gone(p) and word in " ".join(p.cmdline()))

    def signal_all(self, number):
        with suppress(psutil.NoSuchProcess):
            for process in self.family():
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)

    def kill(self):
        self.signal_all(signal.SIGKILL)
        self.process.wait()


class FrontEnd(Part):
    def connect(self, port):
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=70)
        until(lambda: self.http.get("/healthz").is_success)
        return self

    def await_ready(self):
        until(lambda: self.http.get("/readyz").is_success, 400)  # the first start on a machine compiles
        return self

    def workers(self):
        return self.http.get("/workers").json().get("workers", [])

    def job(self, job):
        return self.http.get(f"/jobs/{job['id']}").json()

    def submit(self, body, route="/problems", wait=0):
        return self.http.post(route, json=body, params={"wait": wait}).raise_for_status().json()

    def ended(self, job):
        def look():
            latest = self.http.get(f"/jobs/{job['id']}", params={"wait": 5}).json()
            return latest["status"] in ("finished", "failed", "cancelled") and latest

        return until(look, 120)

    def iterating(self, job, attempt=1):
        def look():
            latest = self.job(job)
            return latest.get("attempts") == attempt and latest.get("progress", {}).get("iteration") and latest

        return until(look)

    def x(self, job):
        return self.http.get(f"/jobs/{job['id']}/solution").raise_for_status().json()["x"]


class Cluster:
    def __init__(self, folder):
        self.folder, self._parts, self.environment = folder, [], {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for part in reversed(self._parts):
            part.kill()

    def run(self, command, kind=Part, environment=None, **options):
        log = self.folder / f"part-{len(self._parts)}.log"
        self._parts.append(kind(command, log, self.environment | (environment or {}), **options))
        return self._parts[-1]

    def serve(self, *flags, ready=True, command=(*PROXSERVE, "serve"), **options):
        port = free_port()
        flags = ["--port", port, "--data", self.folder / "data", "--device", "cpu", *flags]
        front = self.run([*command, *flags], FrontEnd, **options).connect(port)
        return front.await_ready() if ready else front

    def queue(self, server="valkey", tls=False):
        """A Redis with a password, and blobs in a folder unless `bucket` is called."""
        binary, port = VALKEY if server == "valkey" else shutil.which("redis-server"), free_port()
        flags = ["--bind", "127.0.0.1", "--dir", self.folder, "--requirepass", "sesame-4711", "--appendonly", "yes"]
        url = f"redis://:sesame-4711@127.0.0.1:{port}"
        if tls:
            key, certificate = self.folder / "key.pem", self.folder / "certificate.pem"
            request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
            subprocess.run(
                ["openssl", *request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
            )
            flags += [
                "--tls-port",
                port,
                "--tls-cert-file",
                certificate,
                "--tls-key-file",
                key,
                "--tls-auth-clients",
                "no",
            ]
            url = f"{url.replace('redis:', 'rediss:')}?ssl_ca_certs={certificate}"
        part = self.run([binary, "--port", 0 if tls else port, "--appendfsync", "always", *flags])
        self.redis = redis.Redis.from_url(url)
        until(self.redis.ping)
        self.environment |= {"PROXSERVE_REDIS_URL": url, "PROXSERVE_BLOB_URL": str(self.folder / "blobs")}
        return part

    def bucket(self):
        endpoint = f"http://127.0.0.1:{(port := free_port())}"
        server = self.run([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port])
        until(lambda: httpx.put(f"{endpoint}/plans", trust_env=False).is_success)
        self.environment |= {
            "PROXSERVE_BLOB_URL": "s3://plans/test",
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "NO_PROXY": "127.0.0.1",
        }
        return server

    def scheduler(self, port=None):
        """Dask's, on loopback and with no dashboard."""
        port = port or free_port()
        self.dask = f"tcp://127.0.0.1:{port}"
        flags = ["--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return self.run([sys.executable, "-m", "distributed.cli.dask_scheduler", *flags])

    def dask_workers(self, count, *flags, **options):
        import distributed

        command = [sys.executable, "-m", "distributed.cli.dask_worker", self.dask, "--host", "127.0.0.1", *flags]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", 1]
        options["environment"] = {"OPENBLAS_NUM_THREADS": "1"} | options.get("environment", {})
        parts = [self.run([*command, "--local-directory", self.folder / "dask"], **options) for _ in range(count)]
        with distributed.Client(self.dask, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(count, 60)
        return parts

    def _own_folder(self):
        return ["--data", self.folder / f"host-{len(self._parts)}"]

    def api(self, *flags, **options):
        port = free_port()
        return self.run([*PROXSERVE, "api", "--port", port, *self._own_folder(), *flags], FrontEnd, **options).connect(
            port
        )

    def worker(self, *flags, **options):
        return self.run([*PROXSERVE, "worker", "--device", "cpu", "--lease", 2, *self._own_folder(), *flags], **options)
