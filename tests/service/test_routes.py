import io
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cluster import LASSO, LASSO_X, slow_problem, until
from proxserve_service import examples
from proxserve_service.app import openapi_spec

CONE = examples.PROBLEMS["cones"]["value"]


def test_solve_and_resolve(service, http):
    reply = http.post("/problems?wait=30", json=LASSO)
    job = reply.json()
    assert (reply.status_code, reply.headers["location"]) == (200, f"/jobs/{job['id']}")
    assert service.x(job) == pytest.approx(LASSO_X, abs=1e-4)
    child = service.submit({"g": {"name": "penalty", "c": 2.5}, "offset": 1}, f"/jobs/{job['id']}/resolve", 30)
    assert (child["parent"], child["result"]["factorization"], child["result"]["warm_started"]) == (
        job["id"],
        "cached",
        True,
    )
    assert service.x(child) == pytest.approx([0.5, 0], abs=1e-4) and child["result"]["objective"] == pytest.approx(
        7.375
    )
    assert service.job(job) == job
    assert service.submit({}, f"/jobs/{child['id']}/resolve", 30)["result"]["iterations"] == 0
    assert job["matrix"] in service.workers()[0]["matrices"]
    for start in ({"job": job["id"]}, {"x": LASSO_X, "nu": [-1, 1]}):
        assert service.submit(LASSO | {"warm_start": start}, wait=30)["result"]["iterations"] == 0


def test_solution_formats(service, http):
    path = f"/jobs/{service.submit(CONE, wait=30)['id']}/solution"
    assert set(http.get(path).json()) == {"x", "s", "y"}
    arrays = np.load(io.BytesIO(http.get(f"{path}?fields=x", headers={"accept": "application/x-npz"}).content))
    assert list(arrays) == ["x"] and arrays["x"] == pytest.approx([-(0.5**0.5)] * 2, abs=1e-4)
    assert http.get(f"{path}?fields=nu").status_code == 422


def test_a_sweep_is_a_chain(service):
    first = service.submit(LASSO, wait=30)
    steps = [
        {"g": [{"name": "penalty", "c": 0.5}]},
        {"f": [{"name": "fit", "b": 4}]},
        {"g": [{"name": "penalty", "scale": {"c": 4}}]},
    ]
    jobs = service.submit({"steps": steps}, f"/jobs/{first['id']}/sweep", 30)["jobs"]
    assert [job["parent"] for job in jobs] == [job["id"] for job in (first, *jobs[:-1])]
    assert all(job["result"]["warm_started"] for job in jobs)
    assert np.array([service.x(job) for job in jobs]) == pytest.approx(
        np.array([[2.5, -1.5], [3.5, 3.5], [2, 2]]), abs=1e-4
    )


@pytest.mark.parametrize("sweeps", [1, 2], ids=["alone", "in turns"])
def test_a_sweep_follows_a_straight_path_without_iterating(service, sweeps):
    first, weights = service.submit(LASSO | {"settings": {"rel_tol": 1e-12}}, wait=30), [0.9, 0.8, 0.6, 0.7, 0.65]
    steps = [{"g": [{"name": "penalty", "c": c}]} for c in weights]
    steps[2]["settings"] = {"rel_tol": 1e-6}
    service.submit(slow_problem(0.3))  # so that the sweeps are all queued before the first begins
    for jobs in [service.submit({"steps": steps}, f"/jobs/{first['id']}/sweep")["jobs"] for _ in range(sweeps)]:
        assert [service.ended(job)["result"]["iterations"] for job in jobs][2:] == [0, 0, 0]
        assert np.array([service.x(job) for job in jobs]) == pytest.approx(np.array([[3 - c, c - 2] for c in weights]))


def test_a_slow_step_among_quick_ones_runs_as_a_job_of_its_own(service, http):
    first = service.submit(slow_problem() | {"settings": {"rel_tol": 1e-8}}, wait=30)
    steps = [{}, {}, {}, {"settings": slow_problem()["settings"]}, {}]
    jobs = service.submit({"steps": steps}, f"/jobs/{first['id']}/sweep")["jobs"]
    service.iterating(jobs[3])
    http.post(f"/jobs/{jobs[3]['id']}/cancel")
    ends = [(job["status"], job["attempts"], job["worker"]) for job in map(service.job, jobs)]
    assert ends == [*[("finished", 1, first["worker"])] * 3, ("cancelled", 1, first["worker"]), ("cancelled", 0, None)]
    assert service.x(jobs[2]) == pytest.approx(np.arange(10), abs=1e-4)


def test_cancelling_a_quick_step_ends_the_sweep_exactly_there(service, http):
    first = service.submit(LASSO, wait=30)
    steps = [{"g": [{"name": "penalty", "c": c}]} for c in np.linspace(0.1, 1.9, 400).tolist()]
    jobs = service.submit({"steps": steps}, f"/jobs/{first['id']}/sweep")["jobs"]
    for last in range(399, 0, -7):  # from the end, toward the steps that are being solved ahead
        if http.post(f"/jobs/{jobs[last]['id']}/cancel").json()["status"] == "finished":
            last += 7
            break
    service.ended(jobs[min(last, 400) - 1])
    assert [service.job(job)["status"] for job in jobs] == ["finished"] * min(last, 400) + ["cancelled"] * (400 - last)


def test_a_deleted_job_cannot_be_re_solved_though_the_front_end_remembers_it(service, http):
    first = service.submit(LASSO, wait=30)
    http.delete(f"/jobs/{first['id']}").raise_for_status()
    for changes in ({}, {"g": [{"name": "no such term"}]}):
        assert http.post(f"/jobs/{first['id']}/resolve", json=changes).status_code == 404


def test_cancel_keeps_the_cache_and_ends_the_rest_of_a_sweep(service, http):
    first = service.submit(slow_problem(0.05), wait=30)
    assert first["result"]["status"] == "time_limit"
    reply = http.post(f"/jobs/{first['id']}/sweep", json={"steps": [{"settings": {"time_limit": 100}}, {}]})
    running, waiting = reply.json()["jobs"]
    service.iterating(running)
    assert reply.status_code == 202 and http.delete(f"/matrices/{first['matrix']}").status_code == 409
    assert (
        http.get(f"/jobs/{running['id']}/solution").status_code
        == http.post(f"/jobs/{running['id']}/resolve", json={}).status_code
        == 409
    )
    assert http.post(f"/jobs/{running['id']}/cancel").json()["status"] == service.job(waiting)["status"] == "cancelled"
    assert service.submit({}, f"/jobs/{first['id']}/resolve", 30)["result"]["factorization"] == "cached"
    assert http.post(f"/jobs/{first['id']}/cancel").json()["status"] == "finished"


def test_events_show_progress_and_then_the_job(service, http):
    text = http.get(f"/jobs/{service.submit(slow_problem(1))['id']}/events").text
    blocks = [block for block in text.strip().split("\n\n") if not block.startswith(":")]  # comments keep it open
    events = [(block.split("\n")[0], json.loads(block.split("data: ")[1])) for block in blocks]
    assert {name for name, _ in events[:-1]} == {"event: progress"} and events[-2][1]["progress"]["iteration"] > 0
    assert (events[-1][0], events[-1][1]["status"]) == ("event: job", "finished")


def test_a_bell_without_a_change_sends_nothing(cluster):
    cluster.queue()
    front = cluster.api()
    job = front.submit(LASSO)
    until(lambda: cluster.redis.pubsub_numsub("ps:events")[0][1])
    with front.http.stream("GET", f"/jobs/{job['id']}/events") as stream:
        lines = filter(None, stream.iter_lines())
        assert next(lines) == "event: progress"
        for _ in range(3):
            cluster.redis.publish("ps:events", job["id"])
            assert front.job(job)["status"] == "queued"
        front.http.post(f"/jobs/{job['id']}/cancel")
        assert [line for line in lines if not line.startswith("data:")] == ["event: job"]


def test_two_hundred_clients_wait_at_once(service):
    job = service.submit(slow_problem(3))
    with (
        httpx.Client(trust_env=False, timeout=70, limits=httpx.Limits(max_connections=200)) as many,
        ThreadPoolExecutor(200) as pool,
    ):
        replies = list(pool.map(many.get, [f"{service.url}/jobs/{job['id']}?wait=60"] * 200))
    assert {reply.json()["status"] for reply in replies} == {"finished"}


def test_idempotency(http):
    first, second, other = (
        http.post("/problems", json=body, headers={"Idempotency-Key": "k*}\\1"}) for body in (LASSO, LASSO, CONE)
    )
    assert first.json()["id"] == second.json()["id"] and other.status_code == 422


def test_listing_and_deleting(service, http):
    made = [service.submit(LASSO | {"matrix": [[k + 7, 0], [0, 1]]}, wait=30) for k in range(3)][::-1]
    for route, key, field in (("jobs", "id", "id"), ("matrices", "hash", "matrix")):
        page = http.get(f"/{route}?limit=2").json()
        listed = page[route] + http.get(f"/{route}?limit=1&cursor={page['next']}").json()[route]
        assert [item[key] for item in listed] == [job[field] for job in made]
        path = f"/{route}/{made[0][field]}"
        assert [http.request(method, path).status_code for method in ("GET", "DELETE", "GET", "DELETE")] == [
            200,
            204,
            404,
            404,
        ]
    assert [http.head(f"/matrices/{job['matrix']}").status_code for job in made[:2]] == [404, 200]
    until(lambda: made[0]["matrix"] not in service.workers()[0]["matrices"])


def test_an_upload_says_what_it_skipped_and_matches_an_inline_matrix(service, http):
    info = http.post("/matrices", content="a;b\n1,0;0\n0;1\n").json()
    assert info == {
        "hash": service.submit(LASSO)["matrix"],
        "shape": [2, 2],
        "nnz": 2,
        "dtype": "float64",
        "sparse": False,
        "skipped": ["line 1: the header"],
    }


def test_a_summary(service, http):
    body = {
        "matrix": np.arange(101.0)[:, None].tolist(),
        "f": {"name": "all", "h": "zero"},
        "g": {"h": "ind_eq0", "b": 2},
    }
    [term] = http.get(f"/jobs/{service.submit(body, wait=30)['id']}/summary").json()["terms"]
    assert [term[key] for key in ("count", "mean", "d95", "maximum")] == pytest.approx([101, 100, 10, 200])


def test_a_certificate_has_no_objective_and_a_message(service):
    result = service.submit({"matrix": [[1]], "f": {"h": "ind_le0", "b": -1}, "g": {"h": "ind_ge0"}}, wait=30)["result"]
    assert (result["status"], result["objective"]) == ("infeasible", None) and result["message"]


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        (
            {"f": [{"h": "abs", "range": [0, 1]}, {"h": "abs", "range": [1, 2], "c": [1, 2, 3, 4]}]},
            "f[1].c has 4 values but the term covers 1 rows",
        ),
        ({"f": {"h": "abs", "b": [0, float("nan")]}}, "f[0].b[1] is nan"),
        ({"f": {"h": "abs", "e": -1}}, "f[0].e is -1"),
        ({"f": {"h": "cube"}}, "f[0].h is 'cube'"),
        ({"g": {"h": "abs", "weight": 1}}, "g[0].weight is not a known field"),
        ({"g": {"h": "abs", "c": "2"}}, "g[0].c must be a number"),
        ({"g": {"h": "abs", "indices": [2]}}, "g[0].indices[0] is 2"),
        ({"g": [{"h": "abs"}, {"h": "square", "of": "min"}]}, "g[1].h breaks convexity"),
        ({"g": {"h": "abs", "lower": 2, "upper": [3, 1]}}, "g[0].lower[1] is 2"),
        ({"g": {"h": "ind_ge0", "upper": -1}}, "no point in common"),
        ({"g": {"h": "neg_log", "a": 0}}, "g[0].b is 0"),
        ({"matrix": [[1, 2], [3]]}, "matrix[1] has 1 values"),
        ({"matrix": [[1, True], [0, 1]]}, "matrix[0] must hold only numbers"),
        ({"matrix": []}, "at least one row"),
        ({"matrix": {"shape": [2, 2], "rows": [2], "cols": [0], "values": [1]}}, "matrix.rows[0] is 2"),
        ({"settings": {"rel_tol": 0}}, "settings.rel_tol is 0"),
        ({"warm_start": {"x": [1]}}, "warm_start.x has 1 values"),
        ({"offset": float("inf")}, "offset is inf"),
    ],
)
def test_invalid_input_is_refused_with_its_field_and_cause(http, change, detail):
    reply = http.post("/problems", content=json.dumps(LASSO | change))
    assert (reply.status_code, reply.headers["content-type"]) == (422, "application/problem+json")
    assert detail in reply.json()["detail"]


def test_invalid_cones_and_changes(service, http):
    graph, cone = (service.submit(body, wait=30)["id"] for body in (LASSO, CONE))
    for route, body, detail in [
        ("/problems", CONE | {"cones": {"soc": [2]}}, "cones cover 2 rows but the matrix has 3"),
        ("/problems", CONE | {"P": [[1, 1], [0, 1]]}, "P is not symmetric"),
        ("/problems", CONE | {"warm_start": {"job": graph}}, "warm_start.job is a graph problem"),
        (f"/jobs/{graph}/resolve", {"g": [{"name": "fit"}]}, "g[0].name 'fit' is no term"),
        (f"/jobs/{graph}/resolve", {"b": [1, 2]}, "b cannot be changed"),
        (f"/jobs/{cone}/resolve", {"c": [1]}, "c has 1 values"),
        (f"/jobs/{graph}/sweep", {"steps": [{}, {"g": [{"name": "penalty", "c": -1}]}]}, "steps[1].g[0].c is -1"),
    ]:
        assert detail in http.post(route, json=body).json()["detail"]


def test_metrics_and_logs(service, http):
    def sample(name, **labels):
        families = text_string_to_metric_families(http.get("/metrics").text)
        return next(
            s.value
            for family in families
            for s in family.samples
            if s.name == name and labels.items() <= s.labels.items()
        )

    service.submit(LASSO, wait=30)
    names = ("proxserve_cache_hits_total", "proxserve_job_latency_seconds_count", "proxserve_jobs_total")
    before, job = list(map(sample, names)), service.submit(LASSO, wait=30)
    assert [sample(name) - 1 for name in names] == before
    assert sample("proxserve_queue_depth") == 0 < sample("proxserve_cache_bytes")
    line = until(lambda: [line for line in service.log.read_text().splitlines() if job["id"] in line])[-1]
    assert json.loads(line)["event"] == "job finished"


def test_the_spec_is_current_and_its_examples_work(service, http):
    stored = json.loads((Path(__file__).parents[2] / "openapi/openapi.json").read_text())
    assert stored == http.get("/openapi.json").json() == json.loads(json.dumps(openapi_spec())), "run scripts/openapi"
    jobs = [service.submit(example["value"], wait=30) for example in examples.PROBLEMS.values()]
    jobs.append(service.submit(examples.CHANGES["weight"]["value"], f"/jobs/{jobs[0]['id']}/resolve", 30))
    jobs += service.submit(examples.SWEEPS["path"]["value"], f"/jobs/{jobs[0]['id']}/sweep", 30)["jobs"]
    assert {job["result"]["status"] for job in jobs} == {"solved"}


def test_the_spec_gives_a_change_no_defaults_for_a_generated_client_to_send(http):
    schemas = http.get("/openapi.json").json()["components"]["schemas"]
    assert schemas["Changes"]["properties"]["settings"]["$ref"].endswith("/SettingsChange")
    for name in ("Changes", "TermChange", "SettingsChange"):
        assert not [key for key, field in schemas[name]["properties"].items() if "default" in field]
    assert schemas["Term"]["properties"]["c"]["default"] == 1
