"""The manual's examples, and the wheels."""

import json
import os
import re
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from cluster import LASSO
from proxserve.solver.functions.scalar import CODES

ROOT = Path(__file__).parent.parent
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text()]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_readmes_curl_example(service):
    [script] = blocks(ROOT / "README.md", "bash")
    output = subprocess.check_output(
        ["bash", "-e", "-c", script.replace("http://127.0.0.1:8000", service.url)],
        env=os.environ | {"no_proxy": "127.0.0.1"},
    )
    assert json.loads(output)["x"] == pytest.approx([0.5, 0], abs=1e-2)


def test_the_quick_starts_commands(service, tmp_path):
    [script] = blocks(ROOT / "docs/quickstart.md", "bash")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = {"PROXSERVE_URL": service.url, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = ["bash", "-e", "-c", script.replace("http://127.0.0.1:8000", service.url)]
    output = subprocess.check_output(command, env=os.environ | environment, cwd=tmp_path, text=True)
    assert output.count("solved") == 5 and all(path.name in script for path in ROOT.glob("examples/*"))
    assert np.load(tmp_path / "answer.npz")["x"] == pytest.approx([0.5, 0], abs=1e-2)


CLIENT_ONLY = """
import sys
from proxserve import Client, builders

result = Client(sys.argv[1]).solve(builders.lasso([[1, 0], [0, 1]], [3, -2])).resolve(l1=2.5)
print(result.x.round(2).tolist(), flush=True)
builders.lasso([[1]], [1]).solve()
"""


def test_the_client_needs_only_what_it_declares(service, tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT / "client")
    with zipfile.ZipFile(next(tmp_path.glob("proxserve_client-*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    wanted = list(metadata.PathDistribution(next(site.glob("*.dist-info"))).requires)
    for requirement in map(Requirement, wanted):  # the list grows, by what each needs in turn
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            installed = metadata.distribution(requirement.name)
            wanted += installed.requires or []
            for top in {file.parts[0] for file in installed.files} - {"..", *os.listdir(site)}:
                (site / top).symlink_to(installed.locate_file(top))
    assert not {"numba", "scipy", "fastapi", "redis"} & set(os.listdir(site))

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site), "PROXSERVE_URL": service.url}
        return subprocess.run([sys.executable, "-S", *arguments], env=environment, cwd=tmp_path, capture_output=True)

    done = run("-c", CLIENT_ONLY, service.url)
    assert json.loads(done.stdout) == [0.5, 0] and b"use a service, or install proxserve" in done.stderr
    table = [ROOT / "examples/houses.csv", "--model=ridge", "--target=price", "--drop-text"]
    for arguments in ([ROOT / "examples/lasso.json"], table):
        assert b"solved" in run("-m", "proxserve", "solve", *arguments).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples(service, monkeypatch, page):
    monkeypatch.setenv("PROXSERVE_URL", service.url)
    code = "\n".join(blocks(page, "python"))
    assert "assert " in code
    exec(compile(code, page, "exec"), {})


def test_the_manual_has_every_function_and_no_broken_link():
    assert all(f"`{name}`" in (ROOT / "docs/modelling.md").read_text() for name in CODES)
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())), (
            page
        )


def test_the_wheel_serves_outside_the_checkout(cluster):
    folder = cluster.folder
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    for package in (ROOT / "proxserve", ROOT / "service/proxserve_service", ROOT / "worker/proxserve_worker"):
        sources = [path for path in package.rglob("*.*") if "__pycache__" not in path.parts]
        assert all((folder / "site" / path.relative_to(package.parent)).exists() for path in sources)
    # No worker: in a new place it would compile every kernel again.
    front = cluster.serve("--workers", 0, ready=False, environment={"PYTHONPATH": str(folder / "site")}, cwd=folder)
    assert front.http.get("/static/page.js").is_success and front.submit(LASSO)["status"] == "queued"
