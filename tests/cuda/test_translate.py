"""The translator gives C that does what the Python does, or refuses."""

import math
import re
import runpy

import numpy as np
import pytest

from proxserve.solver.backends import portable
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.backends.cuda.translate import NotPortable, translate

HEAD = """
import math
from proxserve.solver.arrays import Floats
from proxserve.solver.functions.scalar import sigmoid
from proxserve.solver.functions.table import inside
TEXT = "text"
def case(first: int, last: int, stride: int, x: float, k: int, out: Floats) -> None:
    for i in range(first, last, stride):
"""


def function_of(folder, lines):
    (folder / "case.py").write_text(HEAD + "".join(f"        {line}\n" for line in lines))
    return runpy.run_path(str(folder / "case.py"))["case"]


@pytest.mark.parametrize(
    "line",
    [
        "out[i] = x // 2.0",
        "out[i] = k // x",
        "out[i] = x % 2",
        "x //= 2",
        "out[i] = x ** 2",
        "out[i] = x or 2.0",
        "out[i] = k and 3",
        "out[i] = min(x, 1.0, 2.0)",
        "out[i] = math.log(x, 2)",
        "out[i] = math.floor(x)",
        "out[i] = math.pi",
        "out[i] = round(x)",
        "out[x] = 1.0",
        "out[-1] = 1.0",
        "out[i] = TEXT",
        "out[i] = +x",
        "out[i] = ~k",
        "out[i] = k is k",
        "k = x",
        "k /= 2",
        "other = out",
        "out[i] = inside(out, x, x)",
        "out[i] = sigmoid(x, x)",
        "out[i] = sigmoid(u=x)",
        "out[i] = 10000000000000000000",
        "return x",
        "x, k = 1.0, 2",
        "while k: k -= 1",
        "for j in range(x): k += 1",
    ],
)
def test_what_has_no_exact_translation_is_refused(tmp_path, line):
    with pytest.raises(NotPortable, match=re.escape("case is not portable")):
        translate(function_of(tmp_path, [line]))


def test_integers_and_loops_behave_as_in_python(stand_in, tmp_path, monkeypatch):
    lines = [
        "out[0] = k // 2",
        "out[1] = k % 3",
        "out[2] = 7 % k",
        "out[3] = abs(k) // 2",
        "out[4] = max(k, -9) // 2",
        "out[5] = k / 2",
        "out[6] = int(x)",
        "end = 3",
        "step = -2",
        "for j in range(end):",
        "    end += 1",
        "    j += 5",
        "    out[7] += j",
        "out[8] = j",
        "for j in range(5, 0, step):",
        "    out[9] += j",
        "out[10] = (x < 0.0) + (k < 0)",
        "out[11] = math.copysign(k, 1)",
    ]
    function = function_of(tmp_path, lines)
    monkeypatch.setattr(portable, "KERNELS", [function])
    backend = choose_backend("cuda")
    expected = np.zeros(12)
    function(0, 1, 1, -math.pi, -7, expected)
    backend.launch(function, 1, -math.pi, -7, out := backend.zeros(12))
    assert backend.download(out).tolist() == expected.tolist()
