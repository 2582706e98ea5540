import json
import threading

import numpy as np
import pytest

from proxserve import Client, DeviceError, JobFailed, builders
from proxserve.solver.backends.choice import choose_backend
from proxserve_worker.config import WorkerConfig
from proxserve_worker.runner import Runner


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")])
def test_out_of_memory_evicts_then_fails_clearly_and_the_worker_lives_on(cluster, stand_in, error):
    cluster.queue()
    stand_in.no_memory = error
    client, stand_in.capacity = Client(cluster.api().url), 3_000_000
    config = WorkerConfig(cluster.environment["PROXSERVE_REDIS_URL"], str(cluster.folder), cache_bytes=10**9, lease=600)
    runner = Runner("gpu", config, choose_backend("cuda"))
    (thread := threading.Thread(target=runner.run)).start()

    def fit(seed, rows):
        A = np.random.default_rng(seed).standard_normal((rows, 100))
        result = client.solve(builders.least_squares(A, A.sum(axis=1)), precision="float64")
        assert result.details.device == json.loads(runner.info)["device"] == "cuda:0"
        assert result.x == pytest.approx(np.ones(100), abs=2e-2)

    try:
        fit(0, 800)
        assert not stand_in.counts["releases"]
        fit(1, 800)
        fit(4, 800)
        assert stand_in.counts["releases"]
        with pytest.raises(JobFailed, match="out of memory on cuda:0"):
            fit(2, 8000)
        fit(3, 800)
    finally:
        runner.stop()
        thread.join()


def test_after_a_sticky_error_the_worker_leaves_and_fails_no_job(cluster, stand_in):
    cluster.queue()
    client = Client(cluster.api().url)
    config = WorkerConfig(cluster.environment["PROXSERVE_REDIS_URL"], str(cluster.folder), lease=1)
    runner = Runner("gpu", config, choose_backend("cuda"))
    stand_in.broken = True
    job = client.submit(builders.least_squares(np.eye(2), [1, 2]))
    with pytest.raises(DeviceError, match="cuda:0 has stopped working"):
        runner.run()
    cluster.worker()
    assert client.wait(job).x == pytest.approx([1, 2])
