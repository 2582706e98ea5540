"""One key cannot spoil the service for another."""

import numpy as np
import pytest

from cluster import LASSO, slow_problem, until
from proxserve import Busy, Client, Problem, TooLarge

KEYS = ["planner-0123456789", "modeller-0123456789"]


def clients(front):
    return [Client(front.url, key, retries=0) for key in KEYS]


def test_keys_take_turns_and_no_job_runs_for_ever(cluster):
    cluster.queue()
    cluster.worker()
    front = cluster.api("--api-keys", ",".join(KEYS), "--max-job-seconds", 0.5, "--max-key-jobs", 40).await_ready()
    planner, modeller = clients(front)
    first = planner.solve(Problem(**LASSO))
    endless = Problem(**slow_problem()).with_settings(time_limit=None)
    with pytest.raises(Busy, match="max_key_jobs"):
        for _ in range(200):
            modeller.submit(endless)

    def ended():
        return [job for job in modeller.jobs() if job.status == "finished"]

    job = planner.submit_changes(first, {"penalty": {"c": 2}})
    before = len(ended())
    assert planner.wait(job).solved and len(ended()) - before < 5
    result = until(ended)[0].result
    assert result.status == "time_limit" and "max_job_seconds" in result.message


def test_what_a_key_stores_is_limited_and_deleting_makes_room(cluster):
    cluster.queue()
    one, other = clients(cluster.api("--api-keys", ",".join(KEYS), "--max-key-bytes", 200_000))
    A = np.ones((15_000, 1))
    stored = one.upload(A)
    for refused in (lambda: one.upload(2 * A), lambda: one.submit(stored, {"h": "square", "b": A[:, 0]})):
        with pytest.raises(TooLarge, match="max_key_bytes"):
            refused()
    other.delete_matrix(other.upload(2 * A))
    one.delete(one.submit(stored, {"h": "square"}))
    one.delete_matrix(stored)
    assert set(cluster.redis.hvals("ps:bytes")) == {b"0"}
    until(lambda: [path.parent.name for path in cluster.folder.glob("blobs/*/*")] == ["markers"])
