"""Front ends and workers that share only Redis and a bucket."""

import os
import shutil

import numpy as np
import pytest

from cluster import LASSO, LASSO_X, PROXSERVE, slow_problem, until
from proxserve import Client, builders

needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="Debian's redis-server is not installed")


@pytest.mark.parametrize(("server", "tls"), [("valkey", False), pytest.param("redis", True, marks=needs_redis)])
def test_affinity_stealing_and_moving(cluster, server, tls):
    cluster.queue(server, tls)
    cluster.bucket()
    workers = [cluster.worker(), cluster.worker()]
    one, other = cluster.api(), cluster.api()
    until(lambda: len(one.workers()) == 2, 400)
    one.await_ready()

    A = np.random.default_rng(0).standard_normal((9000, 20))  # its problem and its solution are blobs too
    first = Client(one.url).solve(builders.ridge(A, A.sum(axis=1), 1e-6), rel_tol=1e-6)
    for penalty in range(1, 6):
        again = Client(other.url).resolve(first.id, {"penalty": {"c": 1e-6 * penalty}})
        assert (again.job.worker, again.factorization) == (first.job.worker, "cached")

    quick = one.submit(slow_problem(0.05), wait=30)
    long = one.iterating(one.submit({"settings": {"time_limit": 100}}, f"/jobs/{quick['id']}/resolve"))
    stolen = other.submit({}, f"/jobs/{quick['id']}/resolve", 30)
    assert stolen["status"] == "finished" and stolen["worker"] != long["worker"] == quick["worker"]
    one.http.post(f"/jobs/{long['id']}/cancel")

    next(worker for worker in workers if first.job.worker in worker.log.read_text()).kill()
    moved = first.resolve()
    assert moved.job.worker != first.job.worker and (moved.warm_started, moved.iterations) == (True, 0)
    assert moved.x == pytest.approx(np.ones(20), abs=1e-4)
    assert other.x(one.submit(LASSO, wait=30)) == pytest.approx(LASSO_X, abs=1e-4)
    assert not any("sesame-4711" in log.read_text() for log in cluster.folder.glob("*.log"))
    assert not [path for path in cluster.folder.glob("host-*/**/*") if path.is_file()]


def test_a_process_with_the_wrong_storage_leaves_and_loses_nothing(cluster):
    cluster.queue()
    elsewhere = {"PROXSERVE_BLOB_URL": str(cluster.folder / "elsewhere")}
    front = cluster.api()
    job = front.submit(LASSO)
    wrong_front = [*PROXSERVE, "api", "--port", 0, "--data", cluster.folder / "other"]
    for part in (cluster.worker(environment=elsewhere), cluster.run(wrong_front, environment=elsewhere)):
        assert part.process.wait(60) != 0 and "not the one that the queue's data is in" in part.log.read_text()
    assert front.job(job)["attempts"] == 0

    worker = cluster.worker()
    assert front.x(front.ended(job)) == pytest.approx(LASSO_X, abs=1e-4)
    stored = Client(front.url).upload(2 * np.eye(2)).hash
    (cluster.folder / "blobs").rename(cluster.folder / "unmounted")
    job = front.submit(LASSO | {"matrix": {"hash": stored}})
    assert worker.process.wait(60) != 0
    assert front.job(job)["status"] == "queued" and front.http.get(f"/matrices/{stored}").is_success


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2 or "NUMBA_NUM_THREADS" in os.environ, reason="no cores to divide")
def test_workers_on_one_machine_divide_its_cores(cluster):
    cluster.queue()
    workers = [cluster.worker(), cluster.worker()]
    front = cluster.api()
    until(lambda: len(front.workers()) == 2, 400)
    A = np.random.default_rng(0).standard_normal((5000, 50))
    assert Client(front.url).solve(builders.nnls(A, A.sum(axis=1))).x == pytest.approx(np.ones(50), abs=1e-2)
    said = f'"workers": 2, "threads": {len(os.sched_getaffinity(0)) // 2}'
    assert any(said in worker.log.read_text() for worker in workers)
