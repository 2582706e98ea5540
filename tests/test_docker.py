"""The Docker files, as far as they can be checked without a daemon."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import redis
import yaml

from cluster import LASSO, LASSO_X
from proxserve.cli.main import cli
from proxserve.store.connection import with_password

ROOT = Path(__file__).parent.parent
PASSWORD = "a/b#c?d@e:f%41 $g"


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_an_image_copies_what_exists_and_drops_root(kind):
    text = (ROOT / f"docker/{kind}.Dockerfile").read_text()
    assert all(
        (ROOT / source).exists()
        for line in re.findall(r"(?m)^COPY (?!--from)(.*)", text)
        for source in line.split()[:-1]
    )
    assert re.search(r"(?m)^USER [1-9]", text) and "HEALTHCHECK" in text


def test_compose_uses_real_commands_and_variables():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    for part in (services[name] for name in ("api", "worker", "gpu-worker")):
        command = cli.commands[part["command"][0]]
        assert {name for name in part["environment"] if not name.startswith("AWS_")} <= {
            option.envvar for option in command.params
        }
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


@pytest.mark.parametrize(
    "url", ["redis://redis:6379", "rediss://me:old@redis/1?socket_timeout=3", "unix:///a@b/q.sock"]
)
def test_a_password_may_hold_any_character(url):
    given, plain = (redis.connection.parse_url(it) for it in (with_password(url, PASSWORD), url))
    assert given == plain | {"password": PASSWORD}


def test_a_service_runs_with_such_a_password(cluster):
    cluster.queue()
    cluster.redis.config_set("requirepass", PASSWORD)
    cluster.environment["PROXSERVE_REDIS_PASSWORD"] = PASSWORD
    assert cluster.api().submit(LASSO)["status"] == "queued"


@pytest.mark.docker
@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose, which conda-forge has")
def test_what_the_real_compose_makes_of_it():
    exported = {"PROXSERVE_BLOB_URL": "s3://plans/a", "AWS_ENDPOINT_URL_S3": "http://127.0.0.1:9", "AWS_REGION": "x"}
    environment = {"PATH": os.environ["PATH"], "REDIS_PASSWORD": PASSWORD, "PROXSERVE_API_KEYS": "k" * 16}
    command = ["docker-compose", "-f", ROOT / "docker/compose.yaml", "--profile", "gpu", "config", "--format", "json"]
    services = json.loads(subprocess.check_output(command, env=environment | exported, text=True).replace("$$", "$"))
    for name in ("api", "worker", "gpu-worker"):
        given = services["services"][name]["environment"]
        assert given.items() >= (exported | {"PROXSERVE_REDIS_PASSWORD": PASSWORD}).items()
        assert given.get("AWS_SESSION_TOKEN") is None
    assert services["services"]["redis"]["command"][-1] == PASSWORD


@pytest.mark.docker
@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_an_images_steps_in_a_clean_folder(kind, cluster, request):
    """All but those that change the system itself. pymetis is built from its source, as it is on Arm."""
    if not request.config.getoption("--images"):
        pytest.skip("needs --images")
    root = cluster.folder
    environment = os.environ | {"NUMBA_CACHE_DIR": str(root / "cache"), "PIP_NO_BINARY": "pymetis"}
    environment["PATH"] = f"{Path(sys.base_prefix, 'bin')}:/usr/bin:/bin"
    for word, rest in re.findall(r"(?m)^([A-Z]+) (.*)", (ROOT / f"docker/{kind}.Dockerfile").read_text()):
        rest = re.sub(r"(?<![\w/])/(source|opt|data)\b", rf"{root}/\1", rest)
        if word == "WORKDIR":
            (folder := Path(rest)).mkdir()
        elif word == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in sources:
                (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, folder / target)
        elif word == "ENV":
            environment |= dict(pair.split("=") for pair in rest.replace("$PATH", environment["PATH"]).split())
        elif word == "RUN" and not rest.startswith(("apt-get", "useradd")):
            subprocess.run(rest, shell=True, check=True, cwd=folder, env=environment)
    shutil.rmtree(root / "source")
    command = (root / "opt/proxserve/bin/proxserve", "serve", "--host", "127.0.0.1")
    front = cluster.serve(command=command, environment=environment, cwd=folder)
    assert front.x(front.submit(LASSO, wait=60)) == pytest.approx(LASSO_X, abs=1e-4)
    check = [root / "opt/proxserve/bin/python", root / "opt/proxserve/health.py", "serve"]
    subprocess.run(check, check=True, env=environment | {"PROXSERVE_PORT": str(front.http.base_url.port)})
