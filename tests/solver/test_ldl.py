import numpy as np
import pytest
import scipy.sparse as sp

from proxserve.solver import GraphProblem, Settings, Term, solve
from proxserve.solver.linear.kkt import KktPattern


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
