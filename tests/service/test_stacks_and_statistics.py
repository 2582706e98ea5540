"""Statistics and stacks, through HTTP, the client and the command line."""

import json
import subprocess
import sys

import numpy as np
import pytest

from proxserve import InvalidInput, NotFound

FIT = {"name": "fit", "h": "square", "b": [1, 3, 4, 9], "range": [0, 4]}


def test_a_statistic_is_re_solved_warm_and_summarized(client):
    tail = {"name": "tail", "h": "zero", "of": {"top": 0.5}, "upper": 5}
    first = client.solve(np.eye(4), [FIT, tail])
    assert (first.status, first.method, first.x) == (
        "solved",
        "barrier",
        pytest.approx([1, 8 / 3, 8 / 3, 22 / 3], abs=1e-3),
    )
    assert first.resolve().iterations == 0  # so the duals of each term were stored
    second = first.resolve(tail={"of": "max", "groups": 2, "upper": [2, 6]})
    assert second.warm_started and second.x == pytest.approx([1, 2, 4, 6], abs=1e-3)
    shown = second.summary()["tail"]
    assert (shown.of, shown.count, shown.statistic) == ("max", 4, pytest.approx(6, abs=1e-3))
    with pytest.raises(InvalidInput, match=r"f\[0\]\.lower breaks convexity"):
        second.resolve(tail={"lower": 1})


def test_a_stack_joins_a_stored_matrix_and_is_not_taken_for_a_matrix_with_a_p(client, http):
    top, bottom = (client.upload(part).hash for part in (np.eye(2), 2 * np.eye(2)))
    cone = {"c": [-2, -2], "cones": {"nonneg": 2}, "b": [9, 9]}
    assert client.solve(top, P=bottom, **cone).x == pytest.approx([1, 1], abs=1e-2)
    halves = {"stack": [np.array([[4.0, 0]]), np.array([[0, 4.0]])]}
    assert client.solve(top, P=halves, **cone).x == pytest.approx([0.5, 0.5], abs=1e-2)

    result = client.solve({"stack": [top, bottom]}, FIT)
    assert (result.job.matrix, result.job.stack) == (top, [top, bottom])
    assert result.x == pytest.approx([9 / 5, 21 / 5], abs=1e-2)
    again = result.resolve(fit={"b": 5})
    assert (again.factorization, again.x) == ("cached", pytest.approx([3, 3], abs=1e-2))
    assert {top, bottom} <= set(http.get("/workers").json()["workers"][0]["matrices"])
    client.delete_matrix(bottom)
    with pytest.raises(NotFound, match=bottom):
        again.resolve()


@pytest.mark.parametrize(
    ("stack", "detail"),
    [
        ([[[1, 2]], {"stack": [[[1, 2, 3]]]}], "matrix.stack[1].stack[0] has 3 columns but matrix.stack[0] has 2"),
        ([[[1, 2]], [[1, "2"]]], "matrix.stack[1][0] must hold only numbers"),
        ([], "matrix.stack must have at least 1 item"),
        ([[[1]]] * 300, "matrix.stack must have at most 256 items"),
    ],
)
def test_a_bad_stack_is_refused(http, stack, detail):
    reply = http.post("/problems", json={"matrix": {"stack": stack}, "f": {"h": "abs"}})
    assert (reply.status_code, detail in reply.json()["detail"]) == (422, True), reply.text


@pytest.mark.parametrize("remote", [True, False])
def test_the_command_line_takes_a_stack_and_counts_feasible_as_success(service, tmp_path, remote):
    goal = {"h": "zero", "of": {"quantile": 0.75}, "upper": 2}
    request = {"matrix": {"stack": [np.eye(4)[:1].tolist(), np.eye(4)[1:].tolist()]}, "f": [FIT, goal]}
    (tmp_path / "plan.json").write_text(json.dumps(request))
    command = [sys.executable, "-m", "proxserve", "solve", tmp_path / "plan.json", "--json"]
    answer = json.loads(subprocess.check_output(command + ["--url", service.url] * remote))
    assert (answer["status"], answer["x"]) == ("feasible", pytest.approx([1, 2, 2, 9], abs=1e-3))
