"""Programs written for a release keep working, and what it stored opens whole."""

import io
import json
import os
import pickle
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from proxserve.solver import Result, Settings, Term

HERE = Path(__file__).parent
RELEASES = sorted(path.name.split(".")[0] for path in HERE.glob("*.tar.gz"))
FOREVER = 1e12


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """The released files, from git."""
    archive = subprocess.run(["git", "archive", request.param], cwd=HERE.parents[1], capture_output=True)
    if archive.returncode:
        pytest.skip("this copy has no git history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def holds(now, then):
    """Whether everything in the old reply is in the new one."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("commit", RELEASES)
def test_a_released_data_folder_opens_whole(cluster, commit):
    with tarfile.open(HERE / f"{commit}.tar.gz") as files:
        files.extractall(cluster.folder, filter="data")
    replies = json.loads((cluster.folder / "replies.json").read_text())
    front = cluster.serve("--job-ttl", FOREVER, "--matrix-ttl", FOREVER)
    jobs = [reply for reply in replies.values() if "status" in reply]
    assert {job["status"] for job in jobs} == {"finished", "cancelled", "queued"}
    assert len(front.http.get("/jobs").json()["jobs"]) == len(jobs)
    for path, reply in replies.items():
        if reply.get("status") == "queued":
            assert front.x(front.ended(reply)) == pytest.approx([3], rel=1e-2)
        else:
            assert holds(front.http.get(path).json(), reply), path
    for job in jobs:
        if job["status"] == "finished":
            before = job["result"]
            again = front.submit({}, f"/jobs/{job['id']}/resolve", wait=60)["result"]
            assert again["status"] == before["status"]
            assert again["warm_started"] == (before["status"] != "infeasible")
            if before["status"] == "solved":
                assert again["objective"] == pytest.approx(before["objective"], rel=2e-3, abs=1e-4)


def examples(release):
    """The Python blocks of each page of the manual."""
    pages = sorted(release.glob("docs/*.md"))
    return [re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in pages]


def test_the_released_manuals_examples_run_on_todays_code(release, service, monkeypatch):
    monkeypatch.setenv("PROXSERVE_URL", service.url)
    for blocks in examples(release):
        exec("\n".join(blocks), {})
    [script] = re.findall(r"```bash\n(.*?)```", (release / "README.md").read_text(), re.DOTALL)
    command = ["bash", "-e", "-c", script.replace("http://127.0.0.1:8000", service.url)]
    output = subprocess.check_output(command, env=os.environ | {"no_proxy": "127.0.0.1"})
    assert json.loads(output)["x"] == pytest.approx([0.5, 0], abs=1e-2)


def run_released(release, code, url=""):
    environment = os.environ | {"PYTHONPATH": str(release), "PROXSERVE_URL": url}
    code = f"import proxserve; assert proxserve.__file__.startswith({str(release)!r})\n{code}"
    done = subprocess.run([sys.executable, "-c", code], cwd=release, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_the_released_client_works_against_todays_server(release, service):
    """The in-process example is left out: it needs no server, and would compile the released kernels."""
    remote = [block for blocks in examples(release) for block in blocks if "proxserve.solver" not in block]
    listings = "c = Client(); print(len(list(c.jobs())), len(list(c.matrices())), len(c.workers()))"
    counts = run_released(release, "\n".join([*remote, listings]), service.url).split()[-3:]
    assert all(int(count) >= 1 for count in counts)


def test_the_released_names_and_pickles_are_still_there(release):
    code = (
        "import pickle, sys, proxserve.solver as s\n"
        "values = s.Settings(max_iter=7), s.Term('abs'), s.Result('solved', 1, {}, 0, 0, 0), s.GraphProblem()\n"
        "sys.stdout.buffer.write(pickle.dumps((proxserve.__all__, s.__all__, values)))"
    )
    top, solver, (settings, term, result, *_) = pickle.loads(run_released(release, code))
    assert all(hasattr(sys.modules["proxserve"], name) for name in top)
    assert all(hasattr(sys.modules["proxserve.solver"], name) for name in solver)
    assert (type(settings), settings.max_iter, term, type(result)) == (Settings, 7, Term("abs"), Result)


def test_every_released_route_and_field_is_in_todays_spec(release):
    then, now = (json.loads((root / "openapi/openapi.json").read_text()) for root in (release, HERE.parents[1]))
    assert all(set(verbs) <= set(now["paths"][path]) for path, verbs in then["paths"].items())
    for name, schema in then["components"]["schemas"].items():
        today = now["components"]["schemas"][name]
        assert set(schema.get("properties", ())) <= set(today.get("properties", ())), name
        assert set(schema.get("required", ())) == set(today.get("required", ())), name
