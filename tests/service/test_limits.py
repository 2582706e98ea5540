import io
import resource

import numpy as np
import pytest

from cluster import LASSO, slow_problem, until


def test_each_limit_is_a_quick_refusal_under_a_memory_cap(cluster):
    cluster.queue()
    limits = {"upload-bytes": 5000, "json-bytes": 5000, "sweep-steps": 2, "queue": 2}
    front = cluster.api(
        *(f"--max-{name}={value}" for name, value in limits.items()),
        environment={"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30)),
    )
    np.lib.format.write_array_header_1_0(
        npy := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    np.savez(npz := io.BytesIO(), format="coo", shape=[10**10, 2], data=[1.0], row=[0], col=[0])
    huge = {"shape": [10**12, 1], "rows": [0], "cols": [0], "values": [1]}
    for route, body, status, limit in [
        ("/matrices", {"content": b"1" * 5001}, 413, "max_upload_bytes"),
        ("/matrices", {"content": iter([b"1" * 3000] * 2)}, 413, "max_upload_bytes"),
        ("/matrices", {"content": npy.getvalue()}, 413, "max_matrix_bytes"),
        ("/matrices", {"content": npz.getvalue()}, 413, "max_dimension"),
        (
            "/matrices",
            {"content": "%%MatrixMarket matrix array real general\n1000000 1000000\n1\n"},
            413,
            "max_matrix_bytes",
        ),
        ("/problems", {"content": " " * 5001}, 413, "max_json_bytes"),
        ("/problems", {"content": "[" * 4000}, 422, "max_json_depth"),
        ("/problems", {"json": {"matrix": huge}}, 413, "max_dimension"),
        ("/jobs/any/sweep", {"json": {"steps": [{}] * 3}}, 413, "max_sweep_steps"),
    ]:
        reply = front.http.post(route, **body)
        assert reply.status_code == status and limit in reply.json()["detail"], reply.text
    replies = [front.http.post("/problems", json=LASSO) for _ in range(3)]
    assert [reply.status_code for reply in replies] == [202, 202, 429] and replies[2].headers["retry-after"]


def test_the_request_rate(cluster):
    cluster.queue()
    front = cluster.api("--max-rate", 0.01)
    assert [front.http.get(path).status_code for path in ("/jobs", "/jobs", "/healthz")] == [200, 429, 200]


def test_expiry_spares_what_a_live_job_needs_and_the_cache_is_bounded(cluster):
    front = cluster.serve("--job-ttl", 2, "--matrix-ttl", 2, "--cache-bytes", 20_000)
    parent = front.submit(slow_problem(0.05), wait=30)
    other = front.submit(slow_problem(0.05) | {"matrix": np.ones((30, 10)).tolist()}, wait=30)
    [worker] = front.workers()
    assert worker["matrices"] == [other["matrix"]] and 0 < worker["cache_bytes"] <= 20_000
    child = front.submit({"settings": {"time_limit": 100}}, f"/jobs/{parent['id']}/resolve")

    def statuses(job):
        return [front.http.get(path).status_code for path in (f"/jobs/{job['id']}", f"/matrices/{job['matrix']}")]

    until(lambda: statuses(other) == [404, 404])
    assert statuses(parent) == [200, 200] and front.x(parent) == pytest.approx(np.arange(10), abs=1e-3)
    front.http.post(f"/jobs/{child['id']}/cancel")
    until(lambda: statuses(parent) == statuses(child) == [404, 404])
    until(lambda: not list((cluster.folder / "data/blobs/matrices").iterdir()))
