import pytest

from proxserve.protocol.trend import trend
from proxserve.solver import GraphProblem, Term


@pytest.mark.parametrize(
    ("field", "values", "share"),
    [
        ("c", (8, 4, 2), 0.5),
        ("c", (1, 2, 1), -1),
        ("c", (1, 1, 2), 0),
        ("c", (1, 2, 100), 0),
        ("b", (0, [1, 2], [2, 4]), 1),
        ("b", ([0, 0], [1, 0], [1, 1]), 0),
        ("upper", (None, 2, 1), 0),
        ("upper", ([None, 3], [None, 2], [None, 1]), 1),
    ],
)
def test_only_a_step_in_line_with_the_last_has_a_trend(field, values, share):
    assert trend(*(GraphProblem(Term("abs", **{field: value})).check(2, 2) for value in values)) == share
