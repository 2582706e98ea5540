import numpy as np
import pytest

from proxserve.solver import ConeProblem, GraphProblem, Settings, Term, solve

SCALES = [1e-9, 1, 1e9]
CONFLICT = np.array([[1.0, 1], [-1, 0], [0, -1]])  # x + y <= b0, x >= -b1, y >= -b2


@pytest.mark.parametrize("method", ["auto", "classic"])
@pytest.mark.parametrize("scale", SCALES)
def test_infeasible_in_both_forms_at_any_scale(device, method, scale):
    b, settings = scale * np.array([1.0, -1, -1]), Settings(method=method)
    cone = solve(CONFLICT, ConeProblem(b, [1, 2], {"nonneg": 3}), settings, device=device)
    graph = solve(CONFLICT, GraphProblem(Term("ind_le0", b=b), Term("square")), settings, device=device)
    for result, ray in ((cone, cone.y), (graph, graph.nu)):
        assert result.status == "infeasible" and ray.min() >= 0 and b @ ray == pytest.approx(-1)
        assert abs(CONFLICT.T @ ray).max() <= 1e-6 * ray.max()


@pytest.mark.parametrize("scale", SCALES)
def test_unbounded_in_both_forms_at_any_scale(device, scale):
    A, c = CONFLICT[1:], scale * np.array([-1.0, 2])
    for problem in (ConeProblem([1, 1], c, {"nonneg": 2}), GraphProblem(Term("ind_le0", b=1), Term("zero", d=c))):
        result = solve(A, problem, device=device)
        assert result.status == "unbounded" and c @ result.x == pytest.approx(-1)
        assert (A @ result.x).max() <= 1e-6 * abs(result.x).max()


@pytest.mark.parametrize("b_scale", SCALES)
@pytest.mark.parametrize("c_scale", SCALES)
def test_a_feasible_problem_stays_feasible_at_any_scale(b_scale, c_scale):
    b, c = b_scale * np.array([3.0, -1, -1]), c_scale * np.array([-1.0, 2])
    for problem in (
        ConeProblem(b, c, {"nonneg": 3}, b_scale * c_scale),
        GraphProblem(Term("ind_le0", b=b), Term("zero", d=c), b_scale * c_scale),
    ):
        result = solve(CONFLICT, problem, Settings(rel_tol=1e-6))
        assert result.status == "solved" and result.x == pytest.approx([2 * b_scale, b_scale], rel=1e-4)


def test_a_falling_ray_with_no_feasible_point_is_infeasible():
    assert solve([[1.0, 0], [-1, 0]], ConeProblem([1, -1.001], [0, -1e3], {"nonneg": 2})).status == "infeasible"


def test_slight_curvature_is_not_unbounded():
    result = solve([[-1.0]], ConeProblem([0], [-1], {"nonneg": 1}), P=[[1e-10]])
    assert result.status == "solved" and result.x == pytest.approx([1e10], rel=1e-2)


def test_a_certificate_in_a_second_order_cone(device):
    A, b = np.array([[-1.0, 0], [0, 0], [-1, 0], [0, -1]]), np.array([-2.0, 1, 0, 0])  # x >= 2 in the unit disc
    y = solve(A, ConeProblem(b, [0, 1], {"nonneg": 1, "soc": [3]}), device=device).y
    assert b @ y == pytest.approx(-1) and abs(A.T @ y).max() < 1e-6 and y[1] >= np.hypot(*y[2:]) - 1e-9 and y[0] > 0


@pytest.mark.parametrize("options", [{}, {"newton": False}, {"method": "classic"}], ids=str)
def test_an_unfinished_feasibility_check_never_gives_unbounded(options):
    A = [[1.0, 0], [-1, 0]]
    for problem in (
        ConeProblem([1, -2], [0, -1e3], {"nonneg": 2}),
        GraphProblem(Term("ind_le0", b=[1, -2]), Term("zero", d=[0, -1e3])),
    ):
        for limit in (10, 41, 45, 60, 80, 120, 1000):
            status = solve(A, problem, Settings(max_iter=limit, **options)).status
            assert status == "infeasible" or (status == "max_iter" and (options or limit < 20))
