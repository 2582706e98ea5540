"""`proxserve worker --dask`, with real processes."""

import numpy as np
import pytest
import scipy.sparse as sp

from cluster import peak_bytes, slow_problem
from proxserve import Client, JobFailed, Problem, builders


def endless(A):
    return Problem(A, {"h": "square", "b": A @ np.arange(A.shape[1])}, settings=slow_problem()["settings"])


def test_rows_come_from_the_bucket_and_faults_cost_time_or_are_named(cluster):
    cluster.queue()
    cluster.bucket()
    scheduler = cluster.scheduler()
    cluster.worker("--dask", cluster.dask)
    hosts = cluster.dask_workers(2)
    front = cluster.api().await_ready()
    client = Client(front.url)
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((3000, 10))
    for A in (dense, sp.csr_array(dense * (dense > 0), dtype=np.float32)):
        problem = builders.lasso(A, dense[:, 0] ** 3, 50)
        again = client.solve(problem).resolve(l1=20)
        assert again.factorization == "cached"
        assert again.objective == pytest.approx(problem.solve().resolve(l1=20).objective, rel=2e-3)

    job = client.submit(endless(dense), max_iter=150)
    assert front.iterating({"id": job.id})["progress"]["iteration"] < 150
    hosts[0].kill()
    survived = client.wait(job)
    assert survived.job.attempts == 1 and survived.x == pytest.approx(np.arange(10), abs=1e-3)

    job = client.submit(endless(dense))
    front.iterating({"id": job.id})
    scheduler.kill()
    with pytest.raises(JobFailed, match=f"the Dask scheduler at {cluster.dask} was lost"):
        client.wait(job)
    hosts[1].kill()
    cluster.scheduler(int(cluster.dask.rpartition(":")[2]))
    cluster.dask_workers(1)
    assert again.resolve(l1=10).solved


def test_a_corrupt_matrix_is_noticed(cluster, dask_cluster):
    cluster.queue()
    cluster.worker("--dask", dask_cluster.dask)
    client = Client(cluster.api().url)
    stored = client.upload(np.eye(3))
    [blob] = (cluster.folder / "blobs/matrices").iterdir()
    blob.write_bytes(blob.read_bytes()[:-1] + b"\x40")
    with pytest.raises(JobFailed, match="corrupt in storage; upload it again"):
        client.solve(builders.least_squares(stored, [1, 2, 3]))


@pytest.mark.large
@pytest.mark.parametrize("model", ["lasso", "plan"])
def test_a_matrix_of_twice_any_processs_memory(cluster, request, model):
    if not request.config.getoption("--large"):
        pytest.skip("needs --large")
    limit = 1_000_000_000
    rng = np.random.default_rng(0)
    A = np.lib.format.open_memmap(cluster.folder / "A.npy", "w+", np.float32, (500_000, 1000))
    for top in range(0, len(A), 20_000):
        A[top : top + 20_000] = rng.random((20_000, 1000), np.float32) ** 8
    A.flush()
    assert A.nbytes >= 2 * limit
    cluster.queue()
    parts = [cluster.scheduler(), cluster.worker("--dask", cluster.dask), front := cluster.api()]
    parts += cluster.dask_workers(6, "--memory-limit", limit)
    client = Client(front.await_ready().url)
    stored = client.upload_file(cluster.folder / "A.npy")
    if model == "lasso":
        f = [{"name": "fit", "h": "square", "b": A[:, :20].sum(axis=1) + rng.standard_normal(len(A))}]
        g = [{"h": "abs", "c": 500}]
    else:
        f = [{"name": "fit", "h": "square", "b": 50, "range": [0, 3000]}]
        f += [{"h": "square_pos0", "b": 52, "range": [3000, len(A)]}]
        g = [{"h": "ind_ge0"}]
    again = client.solve(stored, f, g).resolve(fit={"c": 2})
    peaks = [peak_bytes(process) for part in parts for process in part.family()]
    print("peak MB", [round(peak / 1e6) for peak in peaks])
    assert again.solved and again.factorization == "cached" and max(peaks) < limit
    alone = Problem(A, [f[0] | {"c": 2}, *f[1:]], g).solve()
    assert again.objective == pytest.approx(alone.objective, rel=2e-3)
