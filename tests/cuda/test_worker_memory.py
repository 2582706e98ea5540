import json
import threading

import numpy as np
import pytest

from proxserve import Client, JobFailed, builders
from proxserve.solver.backends.choice import choose_backend
from proxserve_worker.config import WorkerConfig
from proxserve_worker.runner import Runner


def test_out_of_memory_evicts_then_fails_clearly_and_the_worker_lives_on(cluster, stand_in):
    cluster.queue()
    client, stand_in.capacity = Client(cluster.api().url), 1_600_000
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
        fit(1, 800)
        assert stand_in.counts["releases"] == 1
        with pytest.raises(JobFailed, match="out of memory on cuda:0"):
            fit(2, 4000)
        fit(3, 800)
    finally:
        runner.stop()
        thread.join()
