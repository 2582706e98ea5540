from dataclasses import replace

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import cones as checker
from benchmarks.problems import pdos_lasso, pdos_portfolio
from proxserve import InvalidInput
from proxserve.solver import ConeProblem, Cones, Settings, Solver, solve
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.functions.cone_projection import ConeProjection, onto_cones

KINDS = {
    "linear": Cones(zero=4, nonneg=30),
    "soc": Cones(nonneg=3, soc=(1, 2, 3, 9, 20)),
    "psd": Cones(zero=2, psd=(1, 3, 3, 5)),
    "exp": Cones(nonneg=4, exp=6, exp_dual=4),
    "power": Cones(zero=1, power=(0.2, 0.5, 0.9, -0.3, -0.7) * 2),
    "all": Cones(2, 5, (4, 8), (3,), 2, 2, (0.4, -0.4)),
}


def outside(cones, v, dual=False):
    """The worst violation, from the cones' definitions."""
    worst = [0 if dual else abs(v[: cones.zero]).max(initial=0), -v[cones.zero : cones.linear_rows].min(initial=0)]
    blocks = iter(np.split(v[cones.linear_rows :], np.cumsum(cones.block_sizes, dtype=int)))
    worst += [np.linalg.norm((u := next(blocks))[1:]) - u[0] for _ in cones.soc]
    for side in cones.psd:
        upper = np.zeros((side, side))
        upper[np.triu_indices(side)] = next(blocks) / np.sqrt(2)
        worst.append(-np.linalg.eigvalsh(upper + np.diag(upper.diagonal()) * (np.sqrt(2) - 1), "U")[0])
    for exponent in [2] * cones.exp + [-2] * cones.exp_dual + list(cones.power):
        (x, y, z), flipped, alpha = next(blocks), (exponent < 0) != dual, abs(exponent)
        if alpha == 2:
            x, y = (x - y, -x) if flipped else (x, y)
            y, z, signs = max(y, 0) + 1e-13, max(z, 0) + 1e-13, [-y, -z]
            worst += [*signs, min(x - y * np.log(z / y), y * np.exp(min(x / y, 700)) - z)]
        else:
            x, y = (x / alpha, y / (1 - alpha)) if flipped else (x, y)
            worst += [-x, -y, abs(z) - (abs(x) + 1e-13) ** alpha * (abs(y) + 1e-13) ** (1 - alpha)]
    return max(worst)


def rows_of(cones):
    return cones.linear_rows + sum(cones.block_sizes)


@pytest.mark.parametrize("kind", KINDS)
def test_a_projection_is_moreaus_decomposition(device, kind):
    cones, backend, rng = replace(KINDS[kind], zero=0, nonneg=0), choose_backend(device), np.random.default_rng(0)
    projection = ConeProjection(cones, backend)
    for _ in range(200 * bool(rows_of(cones))):
        v = (
            rng.standard_normal(rows_of(cones))
            * 10 ** rng.uniform(-9, 0, rows_of(cones))
            * (rng.random(rows_of(cones)) < 0.9)
        )
        projection.project(s := backend.upload(v.copy()))
        s = backend.download(s)
        assert max(outside(cones, s), outside(cones, s - v, dual=True), abs(s @ (s - v))) < 1e-9


def planted(cones, quadratic, seed=0):
    rng, m, n = np.random.default_rng(seed), rows_of(cones), 12
    A, F, x, v = (
        rng.standard_normal((m, n)),
        rng.standard_normal((4, n)) * quadratic,
        rng.standard_normal(n),
        rng.standard_normal(m),
    )
    s = onto_cones(cones, v)
    problem = ConeProblem(A @ x + s, -A.T @ (s - v) - F.T @ F @ x, cones, offset=1.0)
    return A, F.T @ F, problem, problem.c @ x + x @ F.T @ F @ x / 2 + 1


def assert_optimal(result, A, P, problem, optimum, tolerance):
    assert result.status == "solved"
    x, scale = result.x, max(1, abs(problem.b).max())
    assert abs(problem.c @ x + x @ P @ x / 2 + problem.offset - optimum) <= 1.5 * tolerance * max(1, abs(optimum))
    assert abs(A @ x + result.s - problem.b).max() <= 2 * tolerance * scale
    assert abs(P @ x + A.T @ result.y + problem.c).max() <= 5 * tolerance * abs(problem.c).max()
    assert max(outside(problem.cones, result.s), outside(problem.cones, result.y, dual=True)) < 1e-8 * scale


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rel_tol": 1e-7},
        {"method": "classic"},
        {"projector": "indirect"},
        {"method": "classic", "projector": "indirect", "preconditioner": "none"},
    ],
    ids=str,
)
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_solutions(device, kind, quadratic, options):
    A, P, problem, optimum = planted(KINDS[kind], quadratic)
    result = solve(A, problem, Settings(**options), P, device)
    assert_optimal(result, A, P, problem, optimum, options.get("rel_tol", 1e-3))


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_interior_point_steps_alone_reach_the_tolerance(interior_point_at_once, kind, quadratic):
    for seed in range(4):
        A, P, problem, optimum = planted(KINDS[kind], quadratic, seed)
        result = solve(sp.csr_array(A), problem, Settings(rel_tol=1e-6), P)
        assert (result.method, result.iterations) == ("interior_point", 1)
        assert_optimal(result, A, P, problem, optimum, 1e-6)


def test_a_small_change_of_c_is_a_short_re_solve(device):
    near, far = (pdos_portfolio(10, 100, aversion) for aversion in (10, 10.1))
    solver, second = Solver(near.matrix, device=device), ConeProblem(far.b, far.c, far.cones)
    warm = solver.solve(second, warm_start=solver.solve(ConeProblem(near.b, near.c, near.cones)))
    cold = solver.solve(second)
    assert warm.objective == pytest.approx(cold.objective, rel=2e-3) and warm.iterations < cold.iterations / 3


@pytest.mark.parametrize("problem", [pdos_portfolio(10, 100), pdos_lasso(40, 300)], ids=["portfolio", "lasso"])
def test_the_pdos_families_match_clarabel(problem):
    cones = [
        clarabel.ZeroConeT(problem.cones.get("zero", 0)),
        clarabel.NonnegativeConeT(problem.cones["nonneg"]),
        *map(clarabel.SecondOrderConeT, problem.cones["soc"]),
    ]
    (options := clarabel.DefaultSettings()).verbose, n = False, len(problem.c)
    reference = clarabel.DefaultSolver(
        sp.csc_matrix((n, n)), problem.c, sp.csc_matrix(problem.matrix), problem.b, cones, options
    )
    assert checker.cone_error(problem, problem.solve(rel_tol=1e-5).x, reference.solve().obj_val) <= 2e-5


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_new_b_or_c_is_warm_on_the_cached_factorization(device, quadratic):
    A, P, problem, _ = planted(KINDS["soc"], quadratic)
    solver = Solver(A, P, device)
    first = solver.solve(problem)
    assert solver.solve(problem, warm_start=first).iterations == 0
    for changed in (replace(problem, b=1.05 * problem.b), replace(problem, c=1.05 * problem.c)):
        warm = solver.solve(changed, warm_start=first)
        assert (warm.factorization, warm.warm_started) == ("cached", True)
        assert_optimal(warm, A, P, changed, solver.solve(changed, Settings(rel_tol=1e-8)).objective, 1e-3)


def test_an_infinite_bound_is_no_bound():
    result = solve([[1.0], [1.0]], ConeProblem([1e30, 2], [-1], {"nonneg": 2}), Settings(rel_tol=1e-8))
    assert result.x == pytest.approx([2]) and result.y == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("P", "cause"),
    [
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1, 1], [0, 1]], "not symmetric"),
        ([[-1, 0], [0, 1]], "semidefinite"),
        ([[1]], "shape"),
    ],
)
def test_a_wrong_P_is_refused(P, cause):
    with pytest.raises(InvalidInput, match=cause):
        Solver(np.eye(2), P)
