import json
import subprocess

import numpy as np
import pytest
import scipy.io

from cluster import PROXSERVE
from proxserve import Client, InvalidInput, NotFound, Structure, builders
from proxserve.planning import open_case
from small_cases import STRUCTURES, dose_matrix, save_cort, small_case, workspace

PLAN = ["PTV: squared deviation 50 Gy, weight 10", "Cord: squared overdose 10 Gy", "beams: smoothness"]


def test_a_service_plans_as_this_process_does(client, tmp_path):
    scipy.io.savemat(tmp_path / "case.mat", workspace()[0])
    for source in (tmp_path / "case.mat", save_cort(tmp_path / "cort"), small_case(2)):
        local = (open_case(source) if hasattr(source, "exists") else source).solve(PLAN, rel_tol=1e-6)
        remote = client.plan(source, PLAN, rel_tol=1e-6)
        assert remote.dose == pytest.approx(local.dose, rel=1e-3) and remote.plan == local.plan
        steps = [f"Cord: mean <= {level}" for level in (20, 15)]
        assert remote.sweep(steps)[1].objective == pytest.approx(local.resolve(steps[1]).objective, rel=1e-4)
        with pytest.raises(InvalidInput, match="no structure 'Liver'"):
            remote.resolve("Liver: mean <= 3")


def test_cases_and_names_outlast_a_restart_and_belong_to_their_key(cluster):
    keys = ["the-first-key-of-two", "the-second-key-of-two"]
    front = cluster.serve("--api-keys", ",".join(keys))
    plan = Client(front.url, keys[0]).plan(small_case(name="Mine"), PLAN, name="Monday")
    dose = plan.dose
    front.kill()
    front = cluster.serve("--api-keys", ",".join(keys), ready=False)
    mine, other = (Client(front.url, key) for key in keys)
    [case] = mine.cases()
    assert (case.name, mine.job(plan.id).name) == ("Mine", "Monday") and (mine.plan_of(plan.id).dose == dose).all()
    with pytest.raises(NotFound):
        other.plan(case.id, PLAN)
    mine.delete_case(case)
    assert not [*mine.cases(), *mine.matrices()]


def test_the_command(service, tmp_path):
    scipy.io.savemat(tmp_path / "case.mat", workspace()[0])

    def run(*arguments):
        return json.loads(subprocess.check_output([*PROXSERVE, *arguments, "--json"], cwd=tmp_path))

    first = run("plan", "case.mat", "Cord: mean <= 20 Gy", "--url", service.url, "-o", "out")
    again = run("plan", "case.mat", "--plan", "out/plan.txt", "--device", "cpu")
    assert first["lines"][-1]["met"] and again["objective"] == pytest.approx(first["objective"], rel=2e-3)
    assert scipy.io.loadmat(tmp_path / "out/weights.mat")["w"].shape == (12, 1)
    assert "mean <= 19 Gy" in run("resolve", first["id"], "Cord: mean <= 19", "--url", service.url)["plan"]


def structures(under=20):
    target = Structure("target", STRUCTURES["PTV"], prescription=50, under=under, over=5)
    return [target, Structure("organ", STRUCTURES["Cord"], weight=2)]


@pytest.mark.parametrize("settings", [{}, {"max_iter": 2, "newton": False}])
def test_a_summary_is_of_whole_structures_and_of_A_x(client, settings):
    result = client.solve(builders.treatment_plan(dose_matrix(), structures()), **settings)
    assert result.status == ("max_iter" if settings else "solved")
    dose, organ = (dose_matrix() @ result.x)[STRUCTURES["Cord"]], result.summary()["organ"]
    assert (organ.count, organ.mean, organ.maximum) == pytest.approx((15, dose.mean(), dose.max()), rel=1e-5)


def test_a_re_solve_takes_a_structures_words_and_keeps_the_offset_right(client):
    first = client.solve(builders.treatment_plan(dose_matrix(), structures()), rel_tol=1e-6)
    changed = first.resolve(target={"under": 1})
    dose = dose_matrix() @ changed.x
    cost = np.maximum(50 - dose[:20], 5 * (dose[:20] - 50)).sum() + 2 * dose[20:30].sum()
    direct = client.solve(builders.treatment_plan(dose_matrix(), structures(under=1)), rel_tol=1e-6)
    assert [changed.objective, direct.objective] == pytest.approx([cost, cost], rel=1e-4)
    with pytest.raises(InvalidInput, match="Give under and over"):
        first.resolve(target={"c": 5})
