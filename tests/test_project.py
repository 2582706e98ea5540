"""The manual's examples, the wheel and the Docker files."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from cluster import LASSO
from proxserve.cli.main import cli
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


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_an_image_copies_what_exists_and_drops_root(kind):
    text = (ROOT / f"docker/{kind}.Dockerfile").read_text()
    assert all((ROOT / source).exists() for line in re.findall(r"(?m)^COPY (.*)", text) for source in line.split()[:-1])
    assert re.search(r"(?m)^USER [1-9]", text) and "HEALTHCHECK" in text


def test_compose_uses_real_commands_and_variables():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    for part in (services[name] for name in ("api", "worker", "gpu-worker")):
        command = cli.commands[part["command"][0]]
        assert set(part["environment"]) <= {option.envvar for option in command.params}
        assert command.make_context("it", [*part["command"][1:], "--redis-url", "redis://redis"]).params["redis_url"]
        assert (ROOT / part["build"]["dockerfile"]).exists()


def test_the_health_check(service, cluster):
    environment = os.environ | {"PROXSERVE_PORT": str(service.http.base_url.port)}
    cluster.queue()
    codes = [
        subprocess.run(
            [sys.executable, ROOT / "docker/health.py", role], env=environment | cluster.environment
        ).returncode
        for role in ("serve", "api", "worker")
    ]
    assert codes == [0, 0, 1]
