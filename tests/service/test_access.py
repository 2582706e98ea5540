import subprocess

import pytest

from cluster import LASSO, PROXSERVE

KEYS = {"old": "first-key-of-the-clinic", "new": "second-key-of-the-clinic", "stranger": "the-key-of-somebody-else"}


def test_a_key_sees_only_its_own(cluster):
    front = cluster.serve(environment={"PROXSERVE_API_KEYS": "clinic:{old},clinic:{new},{stranger}".format(**KEYS)})
    old, new, stranger = ({"Authorization": f"Bearer {key}", "Idempotency-Key": "same"} for key in KEYS.values())
    http = front.http
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": f"Basic {KEYS['old']}"}):
        assert {
            http.get(path, headers=headers).status_code for path in ("/jobs", "/workers", "/metrics", "/matrices")
        } == {401}
    job = http.post("/problems?wait=30", json=LASSO, headers=old).json()
    path, matrix = f"/jobs/{job['id']}", f"/matrices/{job['matrix']}"
    assert http.get(path, headers=new).json() == job
    for method, route, body in [
        *(("GET", path + rest, None) for rest in ("", "/solution", "/events", "/summary")),
        ("DELETE", path, None),
        ("POST", f"{path}/cancel", None),
        ("POST", f"{path}/resolve", {}),
        ("POST", f"{path}/sweep", {"steps": [{}]}),
        *((method, matrix, None) for method in ("GET", "HEAD", "DELETE")),
        ("POST", "/problems", LASSO | {"matrix": {"hash": job["matrix"]}}),
        ("POST", "/problems", LASSO | {"warm_start": {"job": job["id"]}}),
    ]:
        assert http.request(method, route, json=body, headers=stranger).status_code == 404, route
    for route in ("/jobs", "/matrices", "/workers", "/metrics"):
        assert job["matrix"] not in http.get(route, headers=stranger).text
    own = http.post("/problems?wait=30", json=LASSO, headers=stranger).json()
    assert own["id"] != job["id"] and own["result"]["factorization"] == "computed"
    stored = [path.read_bytes() for path in cluster.folder.rglob("*") if path.is_file()]
    assert not any(key.encode() in data for key in KEYS.values() for data in stored)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "rebound.example"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_origin_cannot_drive_the_local_service(service, headers):
    assert service.http.post("/problems", json=LASSO, headers=headers).status_code == 403
    assert service.http.get("/jobs", headers={"Origin": service.url}).status_code == 200


@pytest.mark.parametrize(
    ("flags", "message"), [(["--host", "0.0.0.0"], "--allow-anonymous"), (["--api-keys", "short"], "at least 16")]
)
def test_an_unsafe_start_is_refused(tmp_path, flags, message):
    done = subprocess.run([*PROXSERVE, "serve", "--data", tmp_path, *flags], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and message in done.stderr
