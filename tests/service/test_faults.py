"""An accepted job ends exactly once, with the right answer."""

import random
import resource
import signal
import socket
import subprocess
import threading
import time

import numpy as np
import psutil
import pytest

from cluster import LASSO, LASSO_X, PROXSERVE, is_gone, peak_bytes, slow_problem, until
from proxserve import Client, JobFailed, Unavailable, builders


def finished(front):
    return float(until(lambda: front.http.get("/metrics").text.partition("latency_seconds_count ")[2]).split()[0])


def assert_ends_right(front, job, attempts):
    job = front.ended(job)
    assert (job["status"], job["attempts"]) == ("finished", attempts)
    assert front.x(job) == pytest.approx(np.arange(10), abs=1e-6)


def test_a_frozen_worker_loses_its_job_and_cannot_end_it_again(cluster):
    cluster.queue()
    workers, front = [cluster.worker(), cluster.worker()], cluster.api()
    until(lambda: len(front.workers()) == 2, 400)
    job = front.iterating(front.submit(slow_problem(2)))
    frozen = next(worker for worker in workers if job["worker"] in worker.log.read_text())
    frozen.signal_all(signal.SIGSTOP)
    assert_ends_right(front, job, attempts=2)
    ended = front.job(job)
    frozen.signal_all(signal.SIGCONT)
    until(lambda: "job abandoned" in frozen.log.read_text() and len(front.workers()) == 2)
    assert front.job(job) == ended and finished(front) == 1

    job = front.iterating(front.submit(slow_problem(4)))
    stopped = next(worker for worker in workers if job["worker"] in worker.log.read_text())
    stopped.process.terminate()
    assert stopped.process.wait(30) == 0
    assert_ends_right(front, job, attempts=2)


def test_restarts_of_each_part_and_of_the_whole(cluster):
    front = cluster.serve()
    first = front.submit(LASSO, wait=30)
    for part, attempts in ((" api ", 1), ("-server", 1), ("runner", 2)):
        job = front.iterating(front.submit(slow_problem(2)))
        front.child(part).kill()
        assert_ends_right(front, job, attempts)

    refused = subprocess.run(
        [*PROXSERVE, "serve", "--port", "0", "--data", cluster.folder / "data"], capture_output=True, text=True
    )
    assert refused.returncode == 1 and "another proxserve is using" in refused.stderr

    job, waiting, family = front.iterating(front.submit(slow_problem(2))), front.submit(LASSO), front.family()
    front.process.kill()
    until(lambda: all(map(is_gone, family)))
    front.start()
    assert_ends_right(front, job, attempts=2)
    assert front.x(front.ended(waiting)) == pytest.approx(LASSO_X, abs=1e-4)
    assert front.submit({}, f"/jobs/{first['id']}/resolve", 30)["result"]["iterations"] == 0
    assert finished(front) == 7

    family = front.family()
    front.process.send_signal(signal.SIGINT)
    assert front.process.wait(40) == 0
    until(lambda: all(map(is_gone, family)))


def test_a_kill_in_set_up_and_a_job_that_keeps_killing(cluster):
    front = cluster.serve()
    A = np.random.default_rng(0).standard_normal((3000, 2000), np.float32)
    job = Client(front.url).submit(builders.least_squares(A, A.sum(axis=1)), precision="float64").model_dump()
    until(lambda: front.job(job)["status"] == "running")
    front.child("runner").kill()
    assert front.ended(job)["attempts"] == 2 and front.x(job) == pytest.approx(np.ones(2000), abs=0.02)

    job = front.submit(slow_problem())
    for attempt in (1, 2, 3):
        front.iterating(job, attempt)
        front.child("runner").kill()
    assert "tried 3 times" in front.ended(job)["error"] and "SIGKILL" in front.job(job)["error"]
    assert front.x(front.ended(front.submit(LASSO))) == pytest.approx(LASSO_X, abs=1e-4)


def test_a_thousand_jobs_under_random_kills(cluster):
    queue = cluster.queue()
    workers, front = [cluster.worker(), cluster.worker()], cluster.api()
    client, done, kills = Client(front.await_ready().url, retries=12), threading.Event(), []

    def kill_at_random():
        rng = random.Random(0)
        while len(kills) < 8 and not done.wait(rng.uniform(0.2, 1)):
            for part in rng.sample([*workers, queue, front], 4):
                part.kill()
                part.start()
                kills.append(part)
                done.wait(rng.uniform(0.3, 1))

    stored = [client.upload(np.eye(2) * size) for size in (1, 2, 4)]
    (killer := threading.Thread(target=kill_at_random)).start()
    try:
        jobs = [client.submit(builders.least_squares(stored[k % 3], [k, 1]), rel_tol=1e-7) for k in range(1000)]
        answers = [client.wait(job).x * 2 ** (k % 3) for k, job in enumerate(jobs)]
    finally:
        done.set()
        killer.join()
    assert np.array(answers) == pytest.approx(np.c_[np.arange(1000), np.ones(1000)], abs=1e-3)
    assert len(set(kills)) == 4 and finished(front) == len(list(client.jobs(1000))) == 1000


def test_a_corrupt_blob_a_broken_upload_and_a_full_disk_harm_nothing_else(cluster):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    queue, blobs = cluster.queue(), cluster.folder / "blobs"
    front = cluster.api(preexec_fn=small_disk)
    assert "no worker" in front.http.get("/readyz").json()["detail"]
    cluster.worker()
    client, problem = Client(front.await_ready().url, retries=0), builders.least_squares(np.eye(3), [1, 2, 3])

    client.upload(problem.matrix)
    [blob] = (blobs / "matrices").iterdir()
    blob.write_bytes(blob.read_bytes()[:-1] + b"\x40")
    with pytest.raises(JobFailed, match="corrupt in storage; upload it again"):
        client.solve(problem)

    with pytest.raises(Unavailable, match="the storage cannot be used"):
        client.upload(np.ones((1000, 200)))

    with socket.create_connection(("127.0.0.1", front.http.base_url.port)) as connection:
        connection.sendall(b"POST /matrices HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n1,2\n")
        time.sleep(0.3)
    until(lambda: not list((blobs / "scratch").iterdir()))
    assert not list(client.matrices())
    assert client.solve(problem).x == pytest.approx([1, 2, 3], abs=1e-2)

    queue.kill()
    assert [front.http.get(path).status_code for path in ("/healthz", "/readyz", "/jobs")] == [200, 503, 503]
    assert front.http.get("/jobs").headers["retry-after"]


def test_a_large_upload_never_sits_in_the_front_end(cluster):
    cluster.queue()
    front = cluster.api()
    Client(front.url).upload(np.broadcast_to(np.float32(1), (100_000, 1000)))
    peak = peak_bytes(front.process) // 1024
    assert peak < 250_000 and cluster.redis.info("memory")["used_memory_peak"] < 20e6
    assert not any("numba" in region.path for region in psutil.Process(front.process.pid).memory_maps())
