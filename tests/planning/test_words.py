"""Each wording against the same model in CVXPY, or against a count of voxels."""

import csv
import io
import pickle

import cvxpy as cp
import numpy as np
import pytest

from proxserve import InvalidInput
from proxserve.planning import Case, Grid
from proxserve.planning.plan import Plan
from small_cases import BEAMLETS, STRUCTURES, dose_matrix, small_case

FRACTIONS = 5
BASE = "PTV: squared deviation 50 Gy, weight 10"
PTV, CORD, OWN = slice(0, 20), slice(15, 30), slice(20, 30)
CHAIN = np.column_stack([np.arange(BEAMLETS - 1), np.arange(1, BEAMLETS)])


def mean_square(values):
    return cp.sum_squares(values) / values.size


def optimum(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("line", "model"),
    [
        ("Cord: squared overdose 10 Gy, weight 3", lambda d, x: 3 * mean_square(cp.pos(d[OWN] - 2))),
        ("Cord: squared overdose 1000 cGy, whole", lambda d, x: mean_square(cp.pos(d[CORD] - 2))),
        ("Cord: underdose 30", lambda d, x: cp.mean(cp.pos(6 - d[OWN]))),
        ("Cord: minimize mean, weight 4", lambda d, x: 4 * cp.mean(d[OWN])),
        ("Cord: minimize gEUD(a=4), weight 4", lambda d, x: 4 * cp.norm(d[OWN], 4) / 10**0.25),
        ("Cord: mean <= 12, weight 7", lambda d, x: 7 * cp.square(cp.pos(cp.mean(d[CORD]) - 2.4))),
        ("Cord: mean <= 20", lambda d, x: cp.mean(d[CORD]) <= 4),
        ("Cord: Dmax < 40 Gy", lambda d, x: d[CORD] <= 8),
        ("Cord: hottest 20% <= 45", lambda d, x: cp.sum_largest(d[CORD], 3) / 3 <= 9),
        ("PTV: min ≥ 49.5", lambda d, x: d[PTV] >= 9.9),
        ("beams: smoothness, weight 9", lambda d, x: 9 * mean_square(cp.diff(x))),
        ("beams: max <= 0.6", lambda d, x: x <= 0.6),
    ],
)
def test_a_line_means_what_it_says(line, model):
    x = cp.Variable(BEAMLETS, nonneg=True)
    dose = dose_matrix() @ x
    base = 10 * mean_square(dose[PTV] - 10)
    part = model(dose, x)
    best = optimum(base, [part]) if isinstance(part, cp.Constraint) else optimum(base + part)
    plan = small_case(fractions=FRACTIONS, neighbours=CHAIN).solve([BASE, line], rel_tol=1e-6)
    assert (plan.status, plan.objective) == ("solved", pytest.approx(best, rel=1e-3))
    assert plan.dose == pytest.approx(FRACTIONS * dose_matrix() @ plan.weights, rel=1e-6)
    assert str(Plan.parse(plan.plan, STRUCTURES)) == plan.plan


@pytest.mark.parametrize("rule", ["expected", "worst case"])
def test_scenarios(rule):
    x = cp.Variable(BEAMLETS, nonneg=True)
    misses = cp.vstack([dose_matrix(k)[PTV] @ x - 50 for k in range(3)])
    if rule == "expected":
        best = optimum(10 * sum(share * mean_square(misses[k]) for k, share in enumerate([0.5, 0.3, 0.2])))
    else:
        best = optimum(10 * sum(mean_square(cp.pos(cp.max(sign * misses, axis=0))) for sign in (1, -1)))
    plan = small_case(3, probabilities=[5, 3, 2]).solve([f"scenarios: {rule}", BASE], rel_tol=1e-6)
    assert plan.objective == pytest.approx(best, rel=1e-4)


def test_dose_volume_goals_hold_by_count_on_whole_structures():
    plan = small_case().solve([BASE, "PTV: D90% >= 50 Gy", "Cord: V12Gy <= 60%", "Cord: mean <= 1 Gy, weight 0"])
    dose = dose_matrix() @ plan.weights
    assert plan.status == "feasible" and (dose[PTV] >= 50).sum() >= 18 and (dose[CORD] >= 12).sum() <= 9
    assert [goal.met for goal in plan.goals] == [True, True, False]
    assert plan.goals[2].margin == pytest.approx(1 - dose[CORD].mean())
    assert plan.measure("Cord", "D20%") == pytest.approx(np.sort(dose[CORD])[-3])


def test_a_spared_miss_costs_all_but_its_worst_voxels():
    plan = small_case().solve([BASE, "Body: squared overdose 5 Gy sparing 10%"])
    dose = dose_matrix() @ plan.weights
    paid = np.sort(np.maximum(dose[30:] - 5, 0))[:-3]
    assert plan.objective == pytest.approx(10 * np.mean((dose[PTV] - 50) ** 2) + (paid**2).sum() / 30, rel=1e-3)


def test_impossible_limits_name_their_structures():
    plan = small_case().solve([BASE, "PTV: min >= 45", "Cord: max <= 40", "Body: max <= 500"])
    assert (plan.status, set(plan.conflict)) == ("infeasible", {"PTV", "Cord"})
    assert plan.resolve("Cord: max <= 60").status == "solved"


def test_a_re_solve_and_a_sweep_take_the_same_words():
    first = small_case().solve([BASE, "Cord: squared overdose 10 Gy"])
    steps = first.sweep(f"Cord: squared overdose, weight {weight}" for weight in (10, 100))
    direct = small_case().solve(
        {"PTV": "squared deviation 50 Gy, weight 10", "Cord": "squared overdose 10, weight 100"}
    )
    assert (steps[1].plan, steps[1].objective) == (direct.plan, pytest.approx(direct.objective, rel=2e-3))
    assert first.resolve("Cord: squared overdose, remove").plan == f"{BASE}\n"
    assert pickle.loads(pickle.dumps(first)).goals == first.goals and "not a medical device" in repr(first)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Liver: mean <= 3", "no structure 'Liver'"),
        ("Cord: NTCP <= 3", "not a measure"),
        ("Cord: max >= 3", "only be held down"),
        ("Cord: D95% >= 3%", "give it in Gy"),
        ("Cord: D2cc <= 3", "no grid"),
        ("Cord: mean <= 1,200 cGy", "two ways"),
        ("Cord: mean <= 3, weight -1", "negative"),
        ("mean <= 3", "a structure and a colon"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(line, cause):
    with pytest.raises(InvalidInput, match=f"line.*{line[-4:]}.*{cause}"):
        small_case().solve([BASE, line])


def test_a_plan_file_as_windows_saves_it(tmp_path):
    (tmp_path / "plan.txt").write_text("# Übung\r\n\r\nptv:\u00a0Mean ≤ 12,5 Gy  # ok\r\n", "utf-16")
    assert str(Plan.parse(tmp_path / "plan.txt", STRUCTURES)) == "PTV: mean <= 12.5 Gy\n"


def test_names_stay_text_in_a_spreadsheet_and_in_the_plan_file():
    names = ["=1+1", "a: b", "beams"]
    plan = Case(dose_matrix(), dict(zip(names, STRUCTURES.values(), strict=True))).solve(
        ["=1+1: squared deviation 50", '"a: b": mean <= 30', '"beams": max <= 90']
    )
    assert next(csv.reader(io.StringIO(plan.export("histograms.csv").decode("utf-8-sig"))))[1:] == ["'=1+1", *names[1:]]
    assert [line.structure for line in Plan.parse(plan.export("plan.txt").decode(), names).lines] == names


def test_a_slice_is_the_dose_in_its_place():
    plan = small_case(grid=Grid((5, 4, 3), (1, 2, 3))).solve(BASE)
    cube = plan.dose.reshape(3, 4, 5)
    assert np.array(plan.slice("z", 1).dose) == pytest.approx(cube[1], abs=1e-3)
    assert np.array(plan.slice("x", 4).dose) == pytest.approx(cube[::-1, :, 4], abs=1e-3)
    assert {outline.name: len(outline.edges) for outline in plan.slice().outlines} == {
        "PTV": 18,
        "Cord": 12,
        "Body": 18,
    }
