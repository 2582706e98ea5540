import numpy as np
import pytest
import scipy.sparse as sp

from proxserve.solver import GraphProblem, Settings, Term, solve
from proxserve.solver.linalg.kkt import KktPattern
from proxserve.solver.linalg.ldl import Analysis, Ldl


@pytest.mark.parametrize(("shape", "density"), [((1, 1), 1), ((300, 200), 0.004), ((300, 400), 0.03), ((150, 260), 1)])
def test_the_factorization_solves_its_system(shape, density):
    rng = np.random.default_rng(0)
    A, top, bottom = (
        sp.random_array(shape, density=density, rng=rng),
        1 + rng.random(shape[1]),
        1 + rng.random(shape[0]),
    )
    pattern, rhs = KktPattern(A), rng.standard_normal(sum(shape))
    assert (factor := pattern.new_factor()).factor(pattern.values(top, bottom)) == 0
    system = sp.block_array([[sp.diags_array(top), A.T], [A, sp.diags_array(-bottom)]])
    assert system @ factor.solve(rhs) == pytest.approx(rhs, abs=1e-9)


def test_the_projector_is_chosen_from_the_fill():
    size, problem = 30_000, GraphProblem(Term("square", b=1), Term("square"))
    banded = sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(size, size))
    tangled = sp.random_array((size, size), density=8 / size, rng=0)
    assert [solve(A, problem, Settings(max_iter=1)).projector for A in (banded, tangled)] == ["direct", "indirect"]


@pytest.mark.parametrize("size", [1, 150])
def test_a_pivot_that_is_too_small_or_of_the_wrong_sign_is_replaced(size):
    """With nothing off the diagonal, the pivots are the diagonal itself."""
    pattern = KktPattern(sp.csr_array((size, 3)))
    factor = pattern.new_factor()
    assert factor.factor(pattern.values(np.array([2.0, 0, -1]), np.zeros(size)), smallest=1e-9, boost=4.0) == 2 + size
    assert factor.solve(np.ones(3 + size)).tolist() == [0.5, 0.25, 0.25, *[-0.25] * size]


def test_a_repaired_factorization_solves_a_singular_system_that_has_a_solution():
    """Two equal rows: a huge pivot drops whichever comes second."""
    A = np.array([[1.0, 2, 0], [1, 2, 0], [0, 1, 1]])
    pattern = KktPattern(A)
    factor = Ldl(Analysis(pattern.analysis._rows, pattern.analysis._columns, 6, np.arange(6)), np.repeat([1.0, -1], 3))
    assert factor.factor(pattern.values(np.ones(3), np.zeros(3)), smallest=1e-12, boost=1e30) == 1
    system = np.block([[np.eye(3), A.T], [A, np.zeros((3, 3))]])
    rhs = system @ np.arange(6.0)
    assert system @ factor.solve(rhs) == pytest.approx(rhs, abs=1e-9)
