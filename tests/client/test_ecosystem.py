"""Other people's programs on top of ours. skfolio brings its own build of CVXPY, so give these an environment apart."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cluster import LASSO

pytestmark = pytest.mark.ecosystem


@pytest.fixture
def returns():
    rng = np.random.default_rng(0)
    market = 0.01 * rng.standard_normal((250, 1))
    values = market * rng.uniform(0.5, 1.5, 8) + 0.01 * rng.standard_normal((250, 8)) + np.linspace(0, 2e-3, 8)
    return pytest.importorskip("pandas").DataFrame(values, columns=list("ABCDEFGH"))


@pytest.mark.parametrize("goal", ["max_sharpe", "min_volatility", "max_quadratic_utility"])
def test_pyportfolioopt(returns, goal):
    pypfopt = pytest.importorskip("pypfopt")
    importlib.import_module("proxserve.client.cvxpy")
    ours, theirs = (
        getattr(pypfopt.EfficientFrontier(252 * returns.mean(), 252 * returns.cov(), solver=solver), goal)()
        for solver in ("PROXSERVE", "CLARABEL")
    )
    assert dict(ours) == pytest.approx(dict(theirs), abs=2e-3)


@pytest.mark.parametrize("risk", ["VARIANCE", "CVAR", "MAX_DRAWDOWN"])
def test_a_grid_search_of_skfolio(returns, service, risk):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk
    from sklearn.model_selection import GridSearchCV

    importlib.import_module("proxserve.client.cvxpy")

    def weights(**solver):
        model = MeanRisk(risk_measure=skfolio.RiskMeasure[risk], **solver)
        search = GridSearchCV(model, {"l2_coef": [1e-3, 0.1]}, cv=2, error_score="raise")
        return search.fit(returns).best_estimator_.weights_

    assert weights(solver="PROXSERVE") == pytest.approx(weights(), abs=2e-3)
    assert weights(solver="PROXSERVE", solver_params={"url": service.url}) == pytest.approx(weights(), abs=2e-3)


def test_a_client_generated_from_the_spec_re_solves_the_same_problem(service, tmp_path, monkeypatch):
    pytest.importorskip("openapi_python_client")
    (tmp_path / "spec.json").write_bytes(service.http.get("/openapi.json").content)
    generate = "-m openapi_python_client generate --meta none --path spec.json --output-path generated"
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run([sys.executable, *generate.split()], cwd=tmp_path, check=True, env=os.environ | path)
    monkeypatch.syspath_prepend(tmp_path)
    from generated import Client, models

    [module] = (tmp_path / "generated/api").glob("*/*resolve*.py")
    resolve = importlib.import_module(f"generated.api.{module.parent.name}.{module.stem}")
    changes = models.Changes(g=[models.TermChange(name="penalty", c=2.5)])
    client = Client(service.url, httpx_args={"trust_env": False})
    job = resolve.sync(service.submit(LASSO, wait=60)["id"], client=client, body=changes, wait=60)
    assert service.x({"id": job.id}) == pytest.approx([0.5, 0], abs=1e-4)
