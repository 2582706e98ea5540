"""A bucket that goes away or stalls, a full Redis, and a change of the queue's server."""

import shutil
import signal
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest

from cluster import LASSO, PROXSERVE, VALKEY, until
from proxserve import Client, Problem, Unavailable, builders

REDIS = shutil.which("redis-server")
needs_redis = pytest.mark.skipif(not REDIS, reason="Debian's redis-server is not installed")


def test_a_job_outlasts_a_bucket_that_stalls(cluster):
    cluster.queue()
    bucket = cluster.bucket()
    endpoint = cluster.environment["AWS_ENDPOINT_URL"]
    cluster.environment |= {"AWS_ENDPOINT_URL_S3": endpoint, "AWS_ENDPOINT_URL": "http://127.0.0.1:1"}
    worker = cluster.worker(environment={"AWS_READ_TIMEOUT": "300ms"})
    client = Client(cluster.api().await_ready().url)
    stored = client.upload(np.eye(3))
    bucket.process.send_signal(signal.SIGSTOP)
    job = client.submit(builders.least_squares(stored, [1, 2, 3]))
    until(lambda: "job put off" in worker.log.read_text())
    bucket.process.send_signal(signal.SIGCONT)
    assert client.wait(job).x == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("server", ["valkey", pytest.param("redis", marks=needs_redis)])
def test_a_full_redis_can_be_emptied(cluster, server):
    cluster.queue(server)
    client = Client(cluster.api("--job-ttl", 1).url, retries=0)
    deleted, expired = (client.submit(Problem(**LASSO)) for _ in range(2))
    cluster.redis.config_set("maxmemory", 1)
    with pytest.raises(Unavailable, match="is full"):
        client.submit(Problem(**LASSO))
    client.delete(deleted)
    client.cancel(expired)
    until(lambda: not list(client.jobs()))
    client.delete_matrix(deleted.matrix)
    until(lambda: not list(cluster.folder.glob("blobs/matrices/*")))


@needs_redis
def test_a_released_folder_opens_with_either_server_once_it_is_rewritten(cluster):
    with tarfile.open(Path(__file__).parent.parent / "released/9dcd948.tar.gz") as archive:
        archive.extractall(cluster.folder, filter="data")
    flags = ["--workers", "0", "--job-ttl", "1e12", "--matrix-ttl", "1e12"]
    command = [*PROXSERVE, "serve", "--port", "0", "--data", cluster.folder / "data", *flags, "--queue-server", REDIS]
    if " v=7.0" in subprocess.check_output([REDIS, "--version"], text=True):
        assert b"start once with Valkey" in subprocess.run(command, capture_output=True, timeout=60).stderr
    listings = []
    for server in ([], ["--queue-server", REDIS], ["--queue-server", VALKEY]):
        front = cluster.serve(*flags, *server, ready=False)
        listings.append(front.http.get("/jobs").json()["jobs"])
        until(lambda: not list(cluster.folder.glob("data/queue/*/*.rdb")))
        front.process.terminate()
        front.process.wait(30)
    assert listings[0] and listings[0] == listings[1] == listings[2]
