import os
from pathlib import Path

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # many processes share the cores here, so none may spin
for _name in [name for name in os.environ if name.startswith("PROXSERVE_")]:
    del os.environ[_name]

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from cluster import Cluster  # noqa: E402
from proxserve import Client  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--doses", type=Path, help="the folder that benchmarks/doses.py wrote, for the clinical tests")
    parser.addoption("--large", action="store_true", help="run the tests that need some 10 GB of memory and disk")
    parser.addoption("--images", action="store_true", help="run each Dockerfile's steps, which installs a great deal")


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One `proxserve serve` for the tests that do it no harm."""
    with Cluster(tmp_path_factory.mktemp("service")) as started:
        yield started.serve()


@pytest.fixture
def http(service):
    return service.http


@pytest.fixture
def client(service):
    with Client(service.url) as connected:
        yield connected


@pytest.fixture(scope="session")
def dask_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as started:
        started.scheduler()
        started.dask_workers(2)
        yield started


@pytest.fixture
def dask_client(dask_cluster):
    import distributed

    with distributed.Client(dask_cluster.dask) as connected:
        yield connected


@pytest.fixture
def stand_in(monkeypatch):
    from cuda_stand_in import StandIn

    return StandIn().install(monkeypatch)


@pytest.fixture(params=["cpu", "stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    from proxserve.solver.backends.cuda.devices import find_devices

    if request.param == "stand-in":
        request.getfixturevalue("stand_in")
    elif request.param == "gpu" and not find_devices()[0]:
        pytest.skip("no GPU")
    return "cpu" if request.param == "cpu" else "cuda:0"


@pytest.fixture
def interior_point_at_once(monkeypatch):
    """ADMM hands over after one iteration."""
    for name, value in (("FEWEST_ITERATIONS", 1), ("ADMM_SHARE", 0), ("CONE_ADMM_SHARE", 0)):
        monkeypatch.setattr(f"proxserve.solver.strategy.{name}", value)
