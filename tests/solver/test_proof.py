"""`solved` in any units: each row to its own size, a true lower bound, and the conflict of an infeasible problem."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linprog, nnls

import truth
from benchmarks.problems import CLASSES, random_class
from proxserve import InvalidInput
from proxserve.solver import ConeProblem, GraphProblem, Settings, Term, solve

FORMS = ["graph", "cone"]


def solve_program(form, A, b, c, **options):
    """Minimize c'x, subject to A x <= b and x >= 0."""
    A, n = np.array(A, float), len(c)
    if form == "graph":
        return solve(A, GraphProblem(Term("zero", upper=b), Term("ind_ge0", d=c)), Settings(**options))
    problem = ConeProblem(np.r_[b, np.zeros(n)], c, {"nonneg": len(b) + n})
    return solve(np.vstack([A, -np.eye(n)]), problem, Settings(**options))


def assert_right(result, A, b, c, optimum):
    A, x = np.array(A, float), result.x.clip(0)
    assert result.status == "solved"
    assert x @ c == pytest.approx(optimum, rel=1.1e-3, abs=0)
    assert (A @ x - b <= 1e-3 * (np.abs(b) + abs(A) @ x)).all()
    assert optimum - 1.1e-3 * abs(optimum) <= result.lower_bound <= optimum + 1e-9 * abs(optimum)


def covering(rng):
    """Demands under capacities, with numbers near 1 and one optimal x."""
    n = rng.integers(2, 8)
    A = rng.uniform(0.3, 2, (6, n))
    used = A @ rng.uniform(0.5, 2, n)
    signs = np.repeat([-1, 1], 3)
    return signs[:, None] * A, (signs + 0.1) * used, rng.uniform(0.5, 3, n)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("A", "b", "c", "optimum"),
    [
        ([[-1, 0, 0], [0, -1, 0], [-1, -1, 0], [40, 25, 1]], [-3, -2, -8, 1e6], [0, 0, -1], -999_755),
        ([[-1, 0, 0], [0, -1, 1], [0, 1, 0]], [-300, 0, 1e7], [1200, 0.01, -0.02], 260_000),
    ],
    ids=["counts beside a budget", "a small margin on a large volume"],
)
def test_small_numbers_count_beside_large_ones(form, A, b, c, optimum):
    assert_right(solve_program(form, A, b, c), A, b, c, optimum)


@pytest.mark.parametrize("form", FORMS)
def test_a_small_margin_without_a_cap_is_unbounded(form):
    result = solve_program(form, [[-1, 0, 0], [0, -1, 1]], [-300, 0], [1200, 0.01, -0.02])
    assert result.status == "unbounded" and result.lower_bound is None
    assert result.x @ [1200, 0.01, -0.02] == pytest.approx(-1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(25))
def test_units_and_an_unrelated_large_block_change_neither_status_nor_answer(form, seed):
    rng = np.random.default_rng(seed)
    A, b, c = covering(rng)
    known = linprog(c, A, b)
    rows, columns, money = (10 ** rng.uniform(-5, 5, size) for size in (len(b), len(c), None))
    scaled = (rows[:, None] * A * columns, rows * b, money * c * columns)
    result = solve_program(form, *scaled)
    assert_right(result, *scaled, money * known.fun)
    assert result.x * columns == pytest.approx(known.x, abs=1e-4)

    other, amount = covering(rng), 10 ** rng.uniform(3, 7)
    both = (scipy.linalg.block_diag(A, other[0]), np.r_[b, amount * other[1]], np.r_[c, other[2] / amount])
    result = solve_program(form, *both)
    assert_right(result, *both, known.fun + linprog(other[2], *other[:2]).fun)
    assert result.x[: len(c)] == pytest.approx(known.x, abs=1e-4)

    clash = (np.vstack([both[0], -both[0][0]]), np.r_[both[1], -0.9 * b[0]], both[2])
    assert solve_program(form, *clash).status == "infeasible"


@pytest.mark.parametrize("options", [{"newton": False}, {"method": "classic"}], ids=["admm", "classic"])
def test_admm_alone_may_run_out_but_is_never_wrong(options):
    solved = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, b, c = covering(rng)
        rows, columns = (10 ** rng.uniform(-3, 3, size) for size in A.shape)
        scaled = (rows[:, None] * A * columns, rows * b, c * columns)
        result = solve_program(FORMS[seed % 2], *scaled, max_iter=2000, **options)
        if result.status != "max_iter":
            assert_right(result, *scaled, linprog(c, A, b).fun)
            solved += 1
    assert solved >= 4


@pytest.mark.parametrize(("start", "span", "level"), [(1.7e9, 3600, 20), (2460300, 1, 20), (0, 10, 1e9)])
@pytest.mark.parametrize("h", ["square", "abs", "huber"])
def test_a_line_through_numbers_far_from_zero(start, span, level, h):
    u = np.linspace(0, 1, 30)
    noise = 8 * u + np.cos(40 * u)
    optimum = truth.optimum(np.vander(u, 2), [{"h": h, "b": noise}], [])
    A, f = np.vander(start + span * u, 2), [{"h": h, "b": level + noise}]
    result = solve(A, GraphProblem(f))
    assert result.status == "solved" and truth.cost(f, A @ result.x)[0] == pytest.approx(optimum, rel=1e-3)
    assert result.lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_an_ill_conditioned_fit_with_signs(seed):
    rng = np.random.default_rng(seed)
    A = np.vander(np.sort(rng.random(40)), 9) * 10 ** rng.uniform(-3, 3, 9)
    b = np.exp(3 * A[:, -2] / A[:, -2].max()) + 1e-2 * rng.standard_normal(40)
    optimum = nnls(A / np.linalg.norm(A, axis=0), b, maxiter=10_000)[1] ** 2 / 2
    result = solve(A, GraphProblem(Term("square", b=b), Term("ind_ge0")))
    assert result.status == "solved" and np.sum((A @ result.x - b) ** 2) / 2 == pytest.approx(optimum, rel=1e-3)


def least_variance(P):
    n = len(P)
    problem = ConeProblem(np.eye(n + 1)[0], np.zeros(n), {"zero": 1, "nonneg": n})
    return solve(np.vstack([np.ones(n), -np.eye(n)]), problem, P=P)


@pytest.mark.parametrize("size", [1, 1e-5, 1e-12])
def test_a_tiny_objective_is_held_to_its_own_size(size):
    variances = size * np.array([1, 2, 4, 9, 25])
    result = least_variance(np.diag(variances))
    assert result.status == "solved" and result.message is None
    assert variances @ result.x**2 == pytest.approx(1 / np.sum(1 / variances), rel=1e-3, abs=0)


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
def test_an_optimum_of_zero_is_reached_in_any_units(size):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((120, 60)), size * rng.random(60)
    result = solve(A, GraphProblem(Term("square", b=A @ x), Term("ind_ge0")))
    assert result.status == "solved" and abs(result.x - x).max() < 1e-5 * size


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_covariance_that_rounding_left_indefinite_is_taken_with_a_note(form):
    returns = np.random.default_rng(0).standard_normal((6, 12)) + 1
    exact = returns.T @ returns / 60
    rounded = exact.round(6)
    assert np.linalg.eigvalsh(rounded)[0] < -1e-7
    problem = ConeProblem(np.eye(13)[0], np.zeros(12), {"zero": 1, "nonneg": 12})
    result = solve(np.vstack([np.ones(12), -np.eye(12)]), problem, P=form(rounded))
    assert result.status == "solved" and "within the rounding" in result.message
    assert result.objective == pytest.approx(least_variance(exact).objective, abs=1e-6)


def test_any_other_indefinite_matrix_is_refused_with_its_eigenvalue():
    with pytest.raises(InvalidInput, match=r"negative eigenvalue -0\.1,"):
        least_variance(np.array([[1, 1.1], [1.1, 1]]))


def test_the_lower_bound_is_never_above_a_planted_optimum():
    bounded = 0
    for seed in range(100, 160):
        A, f, g, optimum = truth.planted(seed, spread=seed % 4)
        result = solve(A, GraphProblem(f, g), Settings(newton=seed % 5 > 0, max_iter=3000))
        if result.lower_bound is not None:
            assert result.lower_bound <= optimum + 1e-7 * abs(optimum), seed
            bounded += 1
    assert bounded >= 54


@pytest.mark.parametrize("name", CLASSES)
def test_each_of_the_nine_classes_has_a_close_bound(name):
    problem = random_class(name, 400, 60)
    result, exact = problem.solve(), problem.solve(rel_tol=1e-8).objective
    assert exact - 2e-3 * abs(exact) <= result.lower_bound <= exact + 1e-7 * abs(exact)


def test_a_conflict_names_the_terms_that_clash_and_no_others():
    f = [
        Term("zero", lower=1e5, range=(0, 1), name="large"),
        Term("zero", lower=10, range=(1, 2), name="at least"),
        Term("zero", upper=8, range=(2, 3)),
    ]
    result = solve([[0, 0, 1], [1, 1, 0], [1, 1, 0]], GraphProblem(f, Term("abs")))
    assert result.status == "infeasible" and sorted(result.conflict) == ["at least", "f[2]"]


def test_in_cone_form_it_lists_rows():
    result = solve_program("cone", [[0, 0, -1], [-1, -1, 0], [1, 1, 0]], [-1e5, -10, 8], [1, 1, 1])
    assert result.status == "infeasible" and sorted(result.conflict) == [1, 2]
