"""Records a data folder with a released Proxserve, for `test_promises.py`.

    PYTHONPATH=RELEASE:RELEASE/service:RELEASE/worker python tests/released/record.py COMMIT

RELEASE is a checkout of COMMIT. This writes COMMIT.tar.gz: the folder, and the replies that the release gave from it.
"""

import json
import socket
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import httpx
import numpy as np
import scipy.sparse as sp

from proxserve import Client, builders

FLAGS = ["--port", "0", "--device", "cpu", "--log-level", "error"]


def serve(folder, *flags):
    command = [sys.executable, "-P", "-m", "proxserve", "serve", "--data", folder / "data", *FLAGS, *flags]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    return server, server.stdout.readline().split()[-1]


def finished_jobs(client):
    """One of each kind, and one so large that its problem and solution are blobs."""
    A = np.random.default_rng(0).integers(-3, 4, (20, 5)).astype(float)
    lasso = client.solve(builders.lasso(A, A @ [1, 0, 0, 2, 0], 1))
    lasso.resolve(penalty={"c": 3}).sweep({"penalty": {"c": c}} for c in (4, 5, 6))
    tall = sp.csr_array(np.tile(np.eye(3, dtype=np.float32), (3000, 1)))
    client.solve(tall, {"name": "fit", "h": "square", "b": np.arange(9000) % 3, "indices": np.arange(9000)})
    client.solve(-np.eye(3), b=[0, 3, 4], c=[1, 0, 0], cones={"soc": [3]}, P=np.eye(3), warm_start={"x": [1, 1, 1]})
    client.solve([[1], [-1]], b=[1, -2], c=[1], cones={"nonneg": 2})
    client.solve(builders.nnls(A, A @ np.ones(5)), max_iter=2, method="classic")


def record(folder):
    server, url = serve(folder)
    finished_jobs(Client(url))
    server.terminate()
    server.wait()
    server, url = serve(folder, "--workers", "0")
    client = Client(url)
    client.cancel(client.submit([[1]], {"h": "square", "b": 1}))
    client.submit([[2]], {"h": "square", "b": 6})  # stays queued
    paths = [f"/matrices/{info.hash}" for info in client.matrices()]
    for job in client.jobs():
        parts = ["", "/solution", "/summary"] if job.status == "finished" else [""]
        paths += [f"/jobs/{job.id}{part}" for part in parts]
    replies = {path: httpx.get(url + path, trust_env=False).raise_for_status().json() for path in paths}
    server.terminate()
    server.wait()
    (folder / "data/queue.log").unlink()
    (folder / "replies.json").write_text(json.dumps(replies))
    # A worker is named after its host. A name of the same length keeps the log's framing.
    host = socket.gethostname().encode()
    for path in [folder / "replies.json", *folder.glob("data/queue/**/*.aof")]:
        path.write_bytes(path.read_bytes().replace(host + b"-", b"h" * len(host) + b"-"))


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as name,
        tarfile.open(Path(__file__).with_name(f"{sys.argv[1]}.tar.gz"), "w:gz") as archive,
    ):
        record(Path(name))
        for part in ("data", "replies.json"):
            archive.add(Path(name, part), part)
