import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from proxserve import InvalidInput
from proxserve.cli.loading import Modelling, load_problem
from proxserve.formats.libsvm import read_libsvm
from proxserve.formats.options import ReadOptions
from proxserve.formats.programs import read_sdpa
from proxserve.formats.text import numbered_lines
from proxserve.limits import Limits

# maximize 3x + 2y + 1, subject to x + y <= 4, x <= 3, x, y >= 0
MPS = """NAME demo
OBJSENSE
    MAX
ROWS
 N profit
 L room
COLUMNS
    x profit 3 room 1
    y profit 2 room 1
RHS
    rhs room 4 profit -1
BOUNDS
 UP bounds x 3
ENDATA
"""
QPS = MPS.replace("ENDATA", "QUADOBJ\n    x x -2\n    x y -1\n    y y -2\nENDATA")
# minimize x, subject to [[x, 2], [2, x]] being semidefinite, and x >= 1
SDPA = '"a comment\n1 = mDIM\n2 = nBLOCK\n{2, -1}\n1.0\n0 1 1 2 -2\n1 1 1 1 1\n1 1 2 2 1\n0 2 1 1 1\n1 2 1 1 1\n'


def optimum(path):
    loaded = load_problem(path, Modelling(None, None, None, None), ReadOptions())
    return loaded.sign * loaded.problem.solve(rel_tol=1e-7).objective


@pytest.mark.parametrize(
    "save",
    [str.encode, lambda t: t.replace("\n", "\r\n").encode("utf-16"), lambda t: gzip.compress(t.encode("utf-8-sig"))],
)
@pytest.mark.parametrize(("text", "expected"), [(MPS, 12), (QPS, 10 / 3), (SDPA, 2)], ids=["mps", "qps", "sdpa"])
def test_text_programs(tmp_path, save, text, expected):
    (tmp_path / "problem").write_bytes(save(text))
    assert optimum(tmp_path / "problem") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"A": [[0, 1, 0], [0, 0, 1]], "b": [3, 4], "c": np.uint8([1, 0, 0]), "K": {"q": 3}}, 5),
        ({"At": sp.csc_array([[0.0], [0], [1]]), "b": 2, "c": [1, 1, 0], "K": {"r": 3, "l": 0}}, 2 * np.sqrt(2)),
        ({"A": [[0, 1, 0, 0]], "b": 2, "c": [1, 0, 0, 1], "K": {"s": 2}}, 4),
        ({"A": [[1, 1]], "b": -2, "c": [1, 3], "K": {"f": 1, "l": 1}}, -2),
        ({"P": sp.eye_array(1), "q": -3, "r": 1, "A": sp.eye_array(1), "l": -1e20, "u": 2}, -3),
    ],
)
def test_matlab_programs(tmp_path, data, expected):
    scipy.io.savemat(tmp_path / "problem.mat", data)
    assert optimum(tmp_path / "problem.mat") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MPS.replace("x 3", "x 3,5"), "line 13: '3,5'"),
        (MPS.replace("ENDATA\n", ""), "cut short"),
        (MPS.replace("2 room", "2 rom"), "line 9: row 'rom'"),
        (MPS.replace(" UP", " BV"), "integer"),
        (MPS.replace("profit 3", "profit 3x"), "3x"),
        (SDPA.replace("1 1 2 2", "1 1 3 2"), "line 8: the row or column is 3"),
        ("1 1:2 1:3\n", "line 1: index 1 comes twice"),
        ("1 1:2\n-1 1:3\n", "add --model"),
        ("1,2\n3,4\n", "add --model and --rhs"),
    ],
    ids=range(9),
)
def test_a_broken_problem_gets_its_cause(tmp_path, text, message):
    (tmp_path / "problem").write_text(text)
    with pytest.raises(InvalidInput, match=message):
        optimum(tmp_path / "problem")


@given(arrays(float, (4, 3), elements=st.floats(-1e9, 1e9)), st.sampled_from([" ", "\t"]))
def test_libsvm_round_trip(features, gap):
    features[0] = 1
    text = "".join(
        gap.join([str(k), *(f"{j + 1}:{v!r}" for j, v in enumerate(row) if v)]) + " # note\n"
        for k, row in enumerate(features.tolist())
    )
    matrix, labels = read_libsvm(numbered_lines(text.encode()), Limits())
    assert (matrix.toarray() == features).all() and labels.tolist() == [0, 1, 2, 3]


@given(arrays(float, (3, 3), elements=st.floats(-1e3, 1e3)), st.booleans())
def test_sdpa_keeps_the_inner_product(square, lower):
    F = square + square.T
    entries = [(j, i) if lower else (i, j) for i in range(3) for j in range(i, 3)]
    text = "1\n1\n3\n1\n" + "".join(f"1 1 {i + 1} {j + 1} {float(F[i, j])!r}\n" for i, j in entries)
    column = read_sdpa(numbered_lines(text.encode()), Limits()).fields["matrix"].toarray().ravel()
    assert column @ column == pytest.approx((F * F).sum()) and (-column[[0, 3, 5]] == F.diagonal()).all()
