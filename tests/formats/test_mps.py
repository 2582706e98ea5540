"""An MPS file gives the problem that it means, or an error that names the line."""

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog

from proxserve import InvalidInput
from proxserve.client import Problem
from proxserve.formats.mps import read_mps
from proxserve.formats.text import numbered_lines

# minimize -3x - 2y, subject to x + y <= 4, x <= 3, x, y >= 0
BASE = """NAME demo
ROWS
 N cost
 L room
COLUMNS
    x cost -3 room 1
    y cost -2 room 1
RHS
    rhs room 4
BOUNDS
 UP bounds x 3
ENDATA
"""
GAINS = BASE.replace("cost -", "cost ")
FIXED = """NAME          two words
ROWS
 N  my cost
 L  my room
COLUMNS
    part a    my cost   -3             my room   1
    part b    my cost   -2             my room   1
RHS
              my room   4
BOUNDS
 UP           part a    3
ENDATA
"""


def optimum(text):
    program = read_mps(numbered_lines(text.encode()))
    return program.sign * Problem(**program.fields).solve().objective


def with_bound(line):
    return BASE.replace("ENDATA", f"{line}\nENDATA")


MEANT = {
    "plain": (BASE, -11),
    "fixed format": (FIXED, -11),
    "lower case headings": (BASE.replace("ROWS", "rows").replace("ENDATA", "endata"), -11),
    "PuLP's comment": ("*SENSE:Maximize\n" + GAINS, 11),
    "the sense on one line": (GAINS.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS"), 11),
    "Pyomo's sense": (GAINS.replace("ROWS", "OBJSENSE\n MAX\nROWS"), 11),
    "a named objective": (BASE.replace("ROWS\n", "OBJNAME cost\nROWS\n N other\n"), -11),
    "a second free row": (BASE.replace(" L room", " N other\n L room").replace("RHS", "    y other 9\nRHS"), -11),
    "a column in two places": (BASE.replace("-3 room 1", "-3").replace("RHS", "    x room 1\nRHS"), -11),
    "a constant": (BASE.replace("room 4", "room 4 cost 5"), -16),
    "a range": (GAINS.replace("BOUNDS", "RANGES\n    range room 1\nBOUNDS"), 6),
    "free, then an upper bound": (BASE.replace(" UP", " FR bounds x\n UP"), -11),
    "a negative upper bound after MI": (with_bound(" MI bounds y\n UP bounds y -1"), -7),
    "an infinite bound": (with_bound(" UP bounds y 1e30"), -11),
}
REFUSED = {
    "a second upper bound": (with_bound(" UP bounds x 2"), "line 12: 'x' was given the upper bound 3 before"),
    "a repeated entry": (BASE.replace("RHS", "    y room 2\nRHS"), "line 8: column 'y' has a second entry"),
    "an unknown column": (with_bound(" UP bounds z 2"), "line 12: column 'z' is not in COLUMNS"),
    "a negative upper bound": (with_bound(" UP bounds y -1"), "line 12: this upper bound is negative"),
    "an unknown objective": (BASE.replace("ROWS", "OBJNAME gain\nROWS"), "line 2: OBJNAME is 'gain'"),
    "two senses": ("*SENSE:Minimize\n" + BASE.replace("ROWS", "OBJSENSE MAX\nROWS"), "line 3: .* the opposite"),
    "a second right side": (BASE.replace("BOUNDS", "    other room 5\nBOUNDS"), "line 10: row 'room' was given"),
    "a quadratic constraint": (with_bound("QCMATRIX room\n    x x 1"), "line 12: QCMATRIX states quadratic"),
}


@pytest.mark.parametrize(("text", "expected"), MEANT.values(), ids=MEANT)
def test_a_file_gives_the_problem_that_it_means(text, expected):
    assert optimum(text) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_a_doubtful_file_gets_its_line(text, message):
    with pytest.raises(InvalidInput, match=message):
        optimum(text)


@pytest.mark.parametrize("seed", range(6))
def test_what_highs_writes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    A, x, c = rng.standard_normal((6, 5)), rng.standard_normal(5), rng.standard_normal(5)
    low, high = A @ x - rng.choice([0, 1], 6), A @ x + rng.choice([0, 1, 1], 6)
    bounds = np.c_[x - rng.choice([0, 1, np.inf], 5), x + rng.choice([0, 1, np.inf], 5)]
    sign = (-1) ** seed
    writer = highspy.Highs()
    writer.setOptionValue("output_flag", False)
    for cost, (lower, upper) in zip(c, bounds, strict=True):
        writer.addCol(cost, lower, upper, 0, [], [])
    for row, lower, upper in zip(A, low, high, strict=True):
        writer.addRow(lower, upper, 5, np.arange(5), row)
    writer.changeObjectiveSense(highspy.ObjSense.kMinimize if sign > 0 else highspy.ObjSense.kMaximize)
    writer.changeObjectiveOffset(7)
    writer.writeModel(str(tmp_path / "written.mps"))
    expected = sign * linprog(sign * c, np.vstack([A, -A]), np.r_[high, -low], bounds=bounds).fun + 7
    assert optimum((tmp_path / "written.mps").read_text()) == pytest.approx(expected, abs=1e-5)
