"""Plans on matrices of clinical size. They run only with `--doses`, the folder that `benchmarks/doses.py` wrote."""

import pytest

import statistics_truth as truth
from benchmarks import transfers
from benchmarks.clinical_plans import BEAMS, Case, changed, terms
from cluster import dask_array
from proxserve.solver import GraphProblem, Solver

pytestmark = pytest.mark.clinical
OPTIMA = {  # of the first plan and after its first change; for the goals, the objectives of plans known to meet them
    ("photons", "squares"): (208.23482, 208.76726),
    ("photons", "hard limits"): (283.65403, 317.99243),
    ("photons", "tail means"): (204.95008, 268.53702),
    ("photons", "dose-volume goals"): (224.38185, 1848.48471),
    ("protons", "squares"): (112.0456, 112.27198),
}


@pytest.fixture(scope="module", params=["photons", "protons"])
def loaded(request):
    if not (folder := request.config.getoption("--doses")):
        pytest.skip("needs --doses")
    case = Case.load(folder / request.param)
    return request.param, case, Solver(case.dose)


@pytest.mark.parametrize("kind", ["squares", "hard limits", "tail means", "dose-volume goals"])
def test_a_plan_and_its_re_solve(loaded, kind):
    name, case, solver = loaded
    first, steps = case.sessions()[kind]
    result = None
    for plan, optimum in zip((first, changed(first, steps[0])), OPTIMA.get((name, kind), (None, None)), strict=True):
        result = solver.solve(GraphProblem(terms(plan), BEAMS), warm_start=result)
        objective, miss = truth.outcome(case.dose, terms(plan), BEAMS, result.x)
        assert miss <= 1e-3
        if kind == "dose-volume goals":
            assert result.status == "feasible" and truth.quantiles_hold(terms(plan), case.dose @ result.x)
            assert optimum is None or objective <= 1.03 * optimum
        else:
            assert result.status == "solved" and objective <= 1.001 * result.lower_bound
            assert optimum is None or result.lower_bound <= optimum * (1 + 1e-6) <= 1.002 * objective


def test_impossible_limits(loaded):
    _, case, solver = loaded
    plan = changed(case.sessions()["tail means"][0], {"hot": {"upper": 48.5}})  # under the cold tail's 49
    result = solver.solve(GraphProblem(terms(plan), BEAMS))
    assert (result.status, set(result.conflict[:2])) == ("infeasible", {"hot", "cold"})


@pytest.mark.parametrize("kind", ["squares", "hard limits", "tail means", "dose-volume goals"])
def test_what_a_re_solve_moves_between_host_and_gpu(loaded, kind):
    """Dose-volume goals are a series of convex solves, whose shorter vectors add up to more."""
    name, case, _ = loaded
    if (name, kind) not in OPTIMA:
        pytest.skip("the stand-in would take too long")
    _, again = transfers.session(case, kind)
    assert again.result.objective <= (1.03 if "goals" in kind else 1.002) * OPTIMA[name, kind][1]
    assert again.transfers.max() <= 1 and (again.transfers > 0.5).sum() < 50
    assert "goals" in kind or again.transfers.sum() < 50


@pytest.mark.parametrize("kind", ["squares", "hard limits", "tail means"])
def test_a_plan_on_dask(loaded, dask_client, kind):
    name, case, _ = loaded
    if (name, kind) not in OPTIMA:
        pytest.skip("its optimum is not known")
    solver = Solver(dask_array(case.dose, 4))
    first, steps = case.sessions()[kind]
    result = None
    for plan, optimum in zip((first, changed(first, steps[0])), OPTIMA[name, kind], strict=True):
        result = solver.solve(GraphProblem(terms(plan), BEAMS), warm_start=result)
        objective, miss = truth.outcome(case.dose, terms(plan), BEAMS, result.x)
        assert result.status == "solved" and miss <= 1e-3 and objective == pytest.approx(optimum, rel=2e-3)
