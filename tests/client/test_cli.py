import gzip
import json
import signal
import subprocess

import numpy as np
import pytest
import scipy.io

from cluster import LASSO, LASSO_X, PROXSERVE, slow_problem, until


@pytest.fixture
def run(tmp_path):
    def run(*arguments, code=0, **files):
        for name, content in files.items():
            (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
        done = subprocess.run([*PROXSERVE, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=400)
        assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout + done.stderr

    return run


def test_solving_in_process(run, tmp_path):
    assert "solved" in run("solve", "request", "-o", "out.csv", request=LASSO)
    assert np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)["x"] == pytest.approx(LASSO_X, abs=1e-4)


def test_the_remote_commands(run, service, tmp_path):
    url = f"--url={service.url}"
    digest = run("upload", "table", url, "--json", table="1,0\n0,1\n")["hash"]
    job = run("solve", "request", url, "--json", request=LASSO | {"matrix": {"hash": digest}})["id"]
    assert "cached" in run("resolve", job[:10], "penalty.c=2", url, "-o", "out.npz")
    assert np.load(tmp_path / "out.npz")["x"] == pytest.approx([1, 0], abs=1e-4)
    assert job in run("jobs", url) and "had already finished" in run("cancel", job[:9], url)
    assert "no job's id begins with" in run("cancel", "zz", url, code=2)
    fit = run("solve", "data", "--model=ridge", "--penalty=3", "--rel-tol=1e-7", url, "--json", data="8 1:1\n4 2:1\n")
    assert fit["x"] == pytest.approx([2, 1], abs=1e-4)
    plan = run("solve", "table", "--structures=parts", url, "--json", parts={"target": [0, 1], "body": [1, 2]})
    assert plan["x"] == pytest.approx([1, 0], abs=1e-2)


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ({"matrix": [[1]], "f": {"h": "ind_le0", "b": -1}, "g": {"h": "ind_ge0"}}, 3),
        ({"matrix": [[1]], "g": {"h": "identity"}}, 4),
        (slow_problem(0.01), 5),
        (LASSO | {"f": {"h": "cube"}}, 2),
    ],
)
def test_exit_codes(run, service, request_, code):
    assert run("solve", "request", "--url", service.url, code=code, request=request_)


def test_ctrl_c_cancels_the_job(cluster, service):
    (cluster.folder / "slow").write_text(json.dumps(slow_problem()))
    command = cluster.run(
        [*PROXSERVE, "solve", cluster.folder / "slow", "--url", service.url, "--progress"],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    until(lambda: "iteration" in command.log.read_text())
    command.process.send_signal(signal.SIGINT)
    assert command.process.wait(30) == 130
    assert service.http.get("/jobs?limit=1").json()["jobs"][0]["status"] == "cancelled"


@pytest.mark.parametrize(("b", "status", "code"), [(1, "unbounded", 4), (-1, "infeasible", 3)])
def test_a_sedumi_file_whose_dual_is_infeasible_is_unbounded_only_if_it_is_feasible(
    run, service, tmp_path, b, status, code
):
    scipy.io.savemat(tmp_path / "p.mat", {"A": [[1.0, 0]], "b": b, "c": [0, -1.0], "K": {"l": 2}})
    assert run("solve", "p.mat", f"--url={service.url}", "--json", code=code)["status"] == status


def test_a_prefix_that_fits_several_jobs_is_refused(run, service):
    firsts = [service.submit(LASSO)["id"][0] for _ in range(17)]
    assert "give more of the id" in run("cancel", max(firsts, key=firsts.count), f"--url={service.url}", code=2)


def test_a_table_is_fitted_by_its_columns_names(run, service):
    table = "town;Size;lift;Price\nAyr;1,5;true;8\nEly;2;false;4\nRye;4;true;13\nHay;3;false;6\n"
    fit = ("solve", "t.csv", "--model=least_squares", "--target=price", "--intercept", f"--url={service.url}")
    assert "'town'" in run(*fit, code=2, **{"t.csv": table})
    answer = run(*fit, "--drop-text", "--json")
    assert answer["names"] == ["Size", "lift", "(intercept)"] and answer["x"] == pytest.approx([2, 5, 0], abs=1e-6)


def test_help_imports_nothing_heavy():
    command = [PROXSERVE[0], "-X", "importtime", *PROXSERVE[1:], "solve", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "click" in imported and not {"scipy", "numba", "pydantic", "httpx", "redis"} & set(imported)


def test_a_file_is_known_by_its_content_whatever_its_name(run, service, tmp_path):
    (tmp_path / "request.json").write_bytes(gzip.compress(json.dumps(LASSO).encode()))
    assert run("solve", "request.json", f"--url={service.url}", "--json")["x"] == pytest.approx(LASSO_X, abs=1e-4)
