import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, nnls
from sklearn import linear_model, svm

from cluster import free_port, slow_problem
from proxserve import Client, InvalidInput, NotFound, Structure, Unavailable, builders

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((40, 6)), RNG.standard_normal(40)
LABELS, TIGHT = np.where(B > 0, "ill", "well"), {"fit_intercept": False, "tol": 1e-10, "max_iter": 100_000}


def test_importing_loads_neither_numba_nor_the_server():
    code = "from proxserve import Client, builders; import sys; print({'numba', 'fastapi', 'redis'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("matrix", [A.T, A.astype(">f4"), (A > 0), sp.dok_array(A), [[1, 2]]], ids=range(5))
def test_an_upload_is_hashed_locally_and_sent_once(client, monkeypatch, matrix):
    first = client.upload(matrix)
    monkeypatch.setattr(client, "_upload", None)
    assert client.upload(matrix) == first


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (builders.least_squares(A, B), lambda: np.linalg.lstsq(A, B)[0]),
        (builders.nnls(sp.csr_array(A), B), lambda: nnls(A, B)[0]),
        (builders.lasso(A, B, 4), lambda: linear_model.Lasso(0.1, **TIGHT).fit(A, B).coef_),
        (builders.ridge(A, B, 4), lambda: linear_model.Ridge(4, **TIGHT).fit(A, B).coef_),
        (
            builders.elastic_net(A, B, 2, 6),
            lambda: linear_model.ElasticNet(0.2, l1_ratio=0.25, **TIGHT).fit(A, B).coef_,
        ),
        (
            builders.logistic(A, LABELS, 0, 2),
            lambda: linear_model.LogisticRegression(C=0.5, **TIGHT).fit(A, LABELS).coef_[0],
        ),
        (builders.svm(A, LABELS, 0.3), lambda: svm.LinearSVC(loss="hinge", C=0.3, **TIGHT).fit(A, LABELS).coef_[0]),
        (builders.huber([[1], [1], [1]], [0, 0, 100], 2), lambda: [1]),
        (builders.basis_pursuit([[1, 2]], [4]), lambda: [0, 2]),
        (builders.entropy([[1, 0, 0]], [0.1]), lambda: [0.1, 0.45, 0.45]),
        (builders.portfolio([1, 0], [[1], [0]], [1, 2]), lambda: [0.625, 0.375]),
        (
            builders.linear_program(B[:6], A, abs(B), A[:1], [0], upper=np.inf),
            lambda: linprog(B[:6], A, abs(B), A[:1], [0], (None, None)).x,
        ),
    ],
    ids=range(12),
)
def test_each_builder_against_an_independent_answer(client, problem, expected):
    result = client.solve(problem, rel_tol=1e-8)
    assert result.solved and result.x == pytest.approx(expected(), abs=2e-4)


def test_a_plan_with_overlaps_and_a_one_line_resolve(client):
    structures = [
        Structure("body", range(4), weight=0.1, priority=2),
        Structure("organ", [1, 3], limit=10, priority=1),
        Structure("target", [True, True, False, False], prescription=60, under=1, over=1),
    ]
    result = client.solve(builders.treatment_plan([[1], [1], [0.2], [0.5]], structures), rel_tol=1e-6)
    assert {name: term.count for name, term in result.summary().items()} == {"target": 2, "organ": 2, "body": 4}
    assert result.y == pytest.approx([60, 60, 12, 30], abs=1e-3) and result.objective == pytest.approx(21.2, rel=1e-5)
    assert result.resolve(organ={"c": 5}).x == pytest.approx([20], abs=1e-3)
    assert [step.x[0] for step in result.sweep({"organ": {"b": b, "c": 5}} for b in (5, 15))] == pytest.approx(
        [10, 30], abs=1e-3
    )
    with pytest.raises(InvalidInput, match="'lung' is no term"):
        result.resolve(lung={"c": 1})


def test_errors_come_from_one_tree(client):
    for f, message in (
        ({"h": "abs", "c": -1}, r"f\[0\].c is -1"),
        ({"h": "abs", "upper": np.nan}, "f.upper holds nan"),
    ):
        with pytest.raises(InvalidInput, match=message):
            client.solve(A, f)
    with pytest.raises(NotFound):
        client.job("../workers")
    with pytest.raises(Unavailable, match="cannot reach"):
        Client(f"127.0.0.1:{free_port()}", retries=1).workers()


def test_progress_is_shown_on_a_long_solve(service, capsys):
    assert (
        Client(service.url, progress=True).solve((body := slow_problem(2)).pop("matrix"), **body).status == "time_limit"
    )
    assert "iteration" in capsys.readouterr().err
