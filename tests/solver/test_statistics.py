"""Terms that add up or act on a statistic, against Clarabel and against answers worked out by hand."""

import numpy as np
import pytest
import scipy.sparse as sp

import statistics_truth as truth
from proxserve import InvalidInput
from proxserve.client.phantom import phantom
from proxserve.solver import GraphProblem, Settings, Solver, Term, solve

VALUES = np.array([1.0, 2, 4, 9])
BEAMS = [{"h": "ind_ge0"}]


def is_right(result, A, f, g, tolerance=1e-3):
    status, optimum = truth.optimum(A, f, g)
    objective, miss = truth.outcome(A, f, g, result.x)
    assert status.startswith("optimal") and result.status == "solved"
    assert result.lower_bound is None or result.lower_bound <= optimum + 1e-6 * (1 + abs(optimum))
    assert result.objective == pytest.approx(objective, rel=1e-9, abs=1e-9)
    return abs(objective - optimum) <= 1.5 * tolerance * abs(optimum) + 1e-6 and miss <= 1.5 * tolerance


@pytest.mark.parametrize(
    ("of", "value"),
    [
        ("mean", 4),
        ("max", 9),
        ("norm", 102**0.5),
        ({"top": 0.375}, (9 + 4 / 2) / 1.5),
        ({"top": 1}, 4),
        ({"power_mean": 2}, (102 / 4) ** 0.5),
        ("min", -1),
        ({"bottom": 0.625}, -(1 + 2 + 4 / 2) / 2.5),
        ({"power_mean": -1}, -4 / (1 + 1 / 2 + 1 / 4 + 1 / 9)),
    ],
)
def test_each_statistic_has_its_value(of, value):
    cost = Term("identity", a=np.sign(value), of=of)
    result = solve(np.eye(4), GraphProblem(cost, Term("ind_eq0", b=VALUES)), Settings(rel_tol=1e-6))
    assert (result.status, result.objective) == ("solved", pytest.approx(value, rel=1e-5))


@pytest.mark.parametrize("first", [0, 20, 40, 60])
def test_mixed_terms_agree_with_clarabel(first):
    for seed in range(first, first + 20):
        A, f, g = truth.mixed(seed)
        result = solve(A, GraphProblem(f, g))
        if result.status == "unbounded":
            assert truth.optimum(A, f, g)[0].startswith("unbounded"), seed
        else:
            assert is_right(result, A, f, g), seed


@pytest.mark.parametrize("seed", [102, 199, 247, 424, 855])
def test_an_optimum_of_zero_or_duals_that_cancel_are_no_obstacle(seed):
    A, f, g = truth.mixed(seed)
    assert is_right(solve(A, GraphProblem(f, g)), A, f, g)


def test_terms_on_one_coordinate_add_up_and_the_duals_are_their_sum():
    f = [Term("square", b=1), Term("square", b=4, c=2), Term("abs", b=0, c=1.5), Term("zero", upper=10)]
    for options in ({}, {"method": "classic"}, {"newton": False}):
        result = solve([[2.0]], GraphProblem(f, Term("square", c=4)), Settings(rel_tol=1e-6, **options))
        y = 7.5 / 4  # where (y - 1) + 2 (y - 4) + 1.5 + y is 0
        assert (result.status, result.y, result.nu) == ("solved", pytest.approx([y], 2e-3), pytest.approx([-y], 2e-3))


@pytest.fixture(scope="module")
def plan():
    case = phantom(1500, angles=5, across=4, along=2)
    target, organ, body = ({"range": (rows.start, rows.stop)} for rows in case.structures.values())
    f = [
        target | {"name": "target", "h": "square", "b": 50, "c": 10},
        body | {"name": "body", "h": "square_pos0", "b": 25, "c": 0.2},
        organ | {"name": "gEUD", "h": "square_pos0", "of": {"power_mean": 4}, "b": 10, "c": 30},
        organ | {"name": "mean", "h": "zero", "of": "mean", "upper": 30},
        target | {"name": "cold", "h": "zero", "of": {"bottom": 0.1}, "lower": 40},
    ]
    return case.dose, f


def changed(terms, name, **fields):
    return [term | fields if term["name"] == name else term for term in terms]


def test_any_weight_level_or_bound_may_change_and_the_re_solve_is_warm(plan):
    A, f = plan
    solver = Solver(A)
    result = first = solver.solve(GraphProblem(f, BEAMS))
    assert first.method == "barrier" and is_right(first, A, f, BEAMS)
    assert solver.solve(GraphProblem(f, BEAMS), warm_start=first).iterations == 0
    for name, fields in (("gEUD", {"c": 60}), ("body", {"b": 20}), ("mean", {"upper": 15}), ("cold", {"lower": 42})):
        f = changed(f, name, **fields)
        result = solver.solve(GraphProblem(f, BEAMS), warm_start=result)
        assert (result.warm_started, result.factorization) == (True, "cached") and is_right(result, A, f, BEAMS)


@pytest.mark.parametrize("options", [{"newton": False}, {"precision": "float32"}, {"projector": "indirect", "rho": 3}])
def test_auto_takes_a_statistic_under_any_setting(plan, device, options):
    A, f = plan
    result = solve(A, GraphProblem(f, BEAMS), Settings(**options), device=device)
    assert result.status == "solved" and result.objective - result.lower_bound <= 1e-3 * result.objective


def test_classic_takes_a_mean_and_refuses_the_rest():
    settings = Settings(method="classic", rel_tol=1e-5)
    mean = solve(np.eye(4), GraphProblem(Term("zero", of="mean", upper=3), Term("square", b=VALUES)), settings)
    assert mean.x == pytest.approx(VALUES - 1, abs=1e-2)
    with pytest.raises(InvalidInput, match=r"settings\.method is 'classic'"):
        solve(np.eye(4), GraphProblem(Term("identity", of="max")), settings)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_do_not_matter(plan, scale):
    A, f = plan
    columns = scale * 10 ** np.random.default_rng(0).uniform(-2, 2, A.shape[1])
    scaled = solve(A * columns, GraphProblem([term | {"c": term.get("c", 1) * scale} for term in f], BEAMS))
    assert scaled.status == "solved"
    assert scaled.objective / scale == pytest.approx(solve(A, GraphProblem(f, BEAMS)).objective, rel=2e-3)


def test_impossible_limits_name_their_conflict(plan):
    A, f = plan
    hot = {"name": "hot", "h": "zero", "of": {"top": 0.1}, "upper": 39, "range": f[0]["range"]}
    result = solve(A, GraphProblem([*f, hot], BEAMS))
    assert (result.status, set(result.conflict[:2])) == ("infeasible", {"hot", "cold"}) and result.iterations < 60
    clash = solve(np.eye(2), GraphProblem([Term("zero", lower=2, name="low"), Term("ind_le0", b=1, range=(1, 2))]))
    assert (clash.status, sorted(clash.conflict)) == ("infeasible", ["f[1]", "low"])


def test_a_statistic_can_be_unbounded():
    result = solve(np.eye(3), GraphProblem(Term("identity", of="max"), Term("zero", upper=1)))
    assert result.status == "unbounded" and result.x.max() < 0


def test_a_group_lasso_has_groups_that_are_exactly_zero():
    b = np.array([3.0, 4, 0.3, 0.4, 0, -2])
    result = solve(np.eye(6), GraphProblem(Term("square", b=b), Term("identity", of="norm", groups=2)))
    assert result.x == pytest.approx([2.4, 3.2, 0, 0, 0, -1], abs=1e-4) and not result.x[2:4].any()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term("square", of="max", b=1), r"f\[0\]\.h breaks convexity.*square_pos0 would do"),
        (Term("zero", of="max", lower=1), r"f\[0\]\.lower breaks convexity"),
        (Term("zero", of={"bottom": 0.5}, upper=1), r"f\[0\]\.upper breaks convexity"),
        (Term("identity", of="min"), r"f\[0\]\.h breaks convexity: min is concave"),
        (Term("zero", of="norm", d=-1), r"f\[0\]\.d breaks convexity"),
        (Term("abs", of={"quantile": 0.5}), "takes only bounds"),
        (Term("zero", of={"power_mean": 0.5}), r"f\[0\]\.of\.power_mean is 0.5"),
        (Term("zero", of={"top": 0}), r"f\[0\]\.of\.top is 0"),
        (Term("zero", of="median"), r"f\[0\]\.of is 'median'"),
        (Term("zero", groups=2), r"f\[0\]\.groups needs"),
        (Term("zero", of="max", groups=3), "does not divide"),
        (Term("zero", of="max", groups=[1, 2]), "adds up to 3"),
        (Term("identity", of="max", groups=2, c=[1, 1, 1, 1]), "covers 2 groups"),
    ],
)
def test_what_is_not_convex_or_does_not_fit_is_refused(term, message):
    with pytest.raises(InvalidInput, match=message):
        solve(np.eye(4), GraphProblem(term))


@pytest.mark.parametrize("options", [{}, {"method": "classic"}, {"projector": "indirect"}, {"precision": "float32"}])
def test_a_stack_is_its_parts_one_under_the_other(device, options):
    rng = np.random.default_rng(0)
    parts = [rng.random((30, 6), np.float32), sp.eye_array(6) - sp.eye_array(6, k=1), rng.random((4, 6))]
    f = [{"h": "square", "b": 1, "range": (0, 30)}, {"h": "abs", "range": (30, 40), "c": 0.1}]
    result = solve(
        {"stack": [parts[0], {"stack": parts[1:]}]}, GraphProblem(f, BEAMS), Settings(**options), None, device
    )
    assert is_right(result, np.vstack([parts[0], parts[1].toarray(), parts[2]]), f, BEAMS)


def test_a_stack_needs_parts_of_one_width():
    with pytest.raises(InvalidInput, match=r"matrix\.stack\[1\] has 3 columns but matrix\.stack\[0\] has 2"):
        Solver({"stack": [np.eye(2), np.eye(3)]})
    with pytest.raises(InvalidInput, match=r"matrix\.stack must be a list"):
        Solver({"stack": []})


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("columns", [60, 900], ids=["tall", "wide"])
def test_a_working_set_and_a_rough_preconditioner_give_the_same_answer(monkeypatch, form, columns):
    """On a large matrix, that is. The sizes from which they are used are lowered here."""
    rng = np.random.default_rng(0)
    A = (rng.random((600, columns)) * (rng.random((600, columns)) < 0.1)).astype(np.float32)
    f = [
        {"h": "square", "b": rng.uniform(40, 60, 100), "range": (0, 100)},
        {"h": "square_pos0", "b": 8, "c": 0.1},
        {"h": "identity", "of": {"top": 0.05}, "range": (100, 600), "c": 20},
        {"h": "zero", "upper": 52},
    ]
    for name in ("start.WHOLE_ENTRIES", "preconditioner.EXACT_FLOPS", "tails.LARGE_GROUP", "method.EXACT_ENTRIES"):
        monkeypatch.setattr(f"proxserve.solver.methods.barrier.{name}", 0)
    result = solve(form(A), GraphProblem(f, BEAMS))
    assert is_right(result, A, f, BEAMS) and result.lower_bound is not None
