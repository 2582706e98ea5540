"""Against pyRadPlan itself, on AAPM TG-119's phantom. Its objective values are the truth."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from proxserve import InvalidInput
from proxserve.planning import open_case

pytestmark = pytest.mark.pyradplan
pyRadPlan = pytest.importorskip("pyRadPlan")


@pytest.fixture(scope="module")
def patient():
    ct, cst = pyRadPlan.load_tg119()
    pln = pyRadPlan.PhotonPlan(radiation_mode="photons", machine="Generic", num_of_fractions=1)
    pln.prop_stf = {"gantry_angles": np.arange(5) * 72.0, "couch_angles": np.zeros(5), "bixel_width": 10.0}
    pln.prop_dose_calc = {"dose_grid": {"resolution": {"x": 7.0, "y": 9.0, "z": 10.0}}}
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    return ct, cst, stf, pyRadPlan.calc_dose_influence(ct, cst, stf, pln), pln


def with_objectives(patient, **objectives):
    ct, cst, *rest = patient
    vois = [voi.model_copy(update={"objectives": objectives.get(voi.name, voi.objectives)}) for voi in cst.vois]
    return ct, cst.model_copy(update={"vois": vois}), *rest


def saved(patient, path):
    """Writing a dij reorders it in place, so a copy is written."""
    from pyRadPlan.io.matlab._matfile import save

    _, cst, _, dij, pln = patient
    save(path, {"cst": cst.to_matrad(), "dij": copy.deepcopy(dij).to_matrad(), "pln": pln.to_matrad()})
    return path


def their_objective(patient, weights):
    from pyRadPlan.optimization.problems import NonLinearFluencePlanningProblem

    problem = NonLinearFluencePlanningProblem(patient[4])
    problem._ct, problem._cst, problem._stf, problem._dij = (part.model_copy() for part in patient[:4])
    problem._initialize()
    return float(problem._objective_function(np.asarray(weights, float)))


def variants():
    from pyRadPlan.optimization import objectives as theirs

    target = theirs.SquaredDeviation(d_ref=50.0, priority=1000.0)
    return {
        "as it comes": {},
        "means": {
            "Core": [theirs.MeanDose(priority=5.0), theirs.SquaredOverdosing(d_max=15.0, priority=100.0)],
            "OuterTarget": [target, theirs.SquaredUnderdosing(d_min=49.0, priority=500.0)],
        },
        "EUD": {"Core": [theirs.EUD(k=0.25, priority=20.0)]},
        "DVH": {
            "Core": [theirs.MaxDVH(d=10.0, v_max=20.0, priority=300.0)],
            "OuterTarget": [target, theirs.MinDVH(d=50.0, v_min=95.0, priority=500.0)],
        },
    }


@pytest.mark.parametrize("kind", ["as it comes", "means", "EUD", "DVH"])
def test_a_saved_workspace_has_their_objective(patient, tmp_path, kind):
    patient = with_objectives(patient, **variants()[kind])
    plan = open_case(saved(patient, tmp_path / "case.mat")).solve()
    assert plan.status == ("feasible" if kind == "DVH" else "solved")
    plan.save(tmp_path)
    weights = scipy.io.loadmat(tmp_path / "weights.mat")["w"].ravel()
    assert their_objective(patient, weights) == pytest.approx(plan.objective, rel=2e-3 if kind == "DVH" else 1e-4)


def test_doses_are_divided_by_the_fractions_which_pyradplan_leaves_to_its_user(patient, tmp_path):
    in_thirty = (*patient[:4], patient[4].model_copy(update={"num_of_fractions": 30}))
    plan = open_case(saved(in_thirty, tmp_path / "case.mat")).solve()
    assert their_objective(patient, 30 * plan.weights) == pytest.approx(30**2 * plan.objective, rel=1e-4)


def test_one_changed_line_does_at_least_as_well_as_their_optimizer(patient):
    from proxserve.planning.pyradplan import fluence_optimization

    facts = {}
    ours = fluence_optimization(*patient, opt_info=facts)
    assert their_objective(patient, ours) <= 1.001 * their_objective(patient, pyRadPlan.fluence_optimization(*patient))
    assert their_objective(patient, ours) == pytest.approx(facts["result_info"]["objective"], rel=1e-4)


def test_it_is_chosen_by_name_and_can_use_a_service(patient, service):
    import proxserve.planning.pyradplan  # noqa: F401

    pln = patient[4].model_copy(update={"prop_opt": {"problem": "proxserve", "url": service.url}})
    weights = pyRadPlan.fluence_optimization(*patient[:4], pln)
    [job] = service.http.get("/jobs?limit=1").json()["jobs"]
    assert their_objective(patient, weights) == pytest.approx(job["result"]["objective"], rel=1e-4)


def test_an_objective_that_we_lack_is_named(patient):
    from pyRadPlan.optimization.objectives import DoseUniformity

    from proxserve.planning.pyradplan import fluence_optimization

    with pytest.raises(InvalidInput, match=r"lacks the objective DoseUniformity of 'Core'"):
        fluence_optimization(*with_objectives(patient, Core=[DoseUniformity()]))


def test_the_tutorial(tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "docs/tg119.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```py\n(.*?)```", text, re.DOTALL)), {})
    assert (tmp_path / "approved/weights.mat").exists()
