"""Format 1, written out by hand from docs/storage.md. Every later release must go on reading these."""

import hashlib
import json
import struct

import numpy as np
import pytest
import scipy.sparse as sp
import xxhash

from proxserve.formats.content import Content
from proxserve.protocol.tasks import Task
from proxserve.solver import GraphProblem, Solver, Term
from proxserve.store import codec
from proxserve.store.matrix_file import open_matrix, write_matrix
from proxserve.store.solutions import pack_solution, unpack_start, unpack_vectors


def record(header, *numbers, version=1):
    text = json.dumps(header).encode()
    body = text.ljust(-(-len(text) // 8) * 8) + struct.pack(f"<{len(numbers)}d", *numbers)
    return struct.pack("<4sIQQ", b"PXSV", version, len(body) - 8 * len(numbers), xxhash.xxh3_64_intdigest(body)) + body


@pytest.mark.parametrize(
    ("kind", "body"),
    [("dense", struct.pack("<4f", 0, 2, 3, 0)), ("sparse", struct.pack("<3q2f2i", 0, 1, 2, 2, 3, 1, 0))],
)
def test_a_matrix_and_its_hash(tmp_path, kind, body):
    values = np.float32([[-0.0, 2], [3, 0]])
    info = write_matrix(Content.of(values if kind == "dense" else sp.csc_array(values)), tmp_path / "new")
    assert info["hash"] == hashlib.sha256(f"proxserve {kind} float32 2 2\n".encode() + body).hexdigest()
    header = {"proxserve": 1, "checksum": xxhash.xxh3_64_hexdigest(body), **info}
    (tmp_path / "old").write_bytes(json.dumps(header).encode().ljust(4096) + body)
    for name in ("old", "new"):
        assert (open_matrix(tmp_path / name, info) @ np.eye(2) == values).all()


def test_a_problem_and_its_solution():
    scalars = {key: {"$array": ["f", 8 * k, None]} for k, key in enumerate(("a", "b", "c", "d", "e", "lower", "upper"))}
    problem = {
        "f": [{"h": "square", **scalars, "range": [0, 1], "indices": None, "name": "fit"}],
        "g": [],
        "offset": 0.0,
    }
    data = {"problem": problem, "settings": {"rel_tol": 1e-6}, "shape": [1, 1], "warm_start": None}
    task = Task.from_data(codec.unpack(record(data, 1, 6, 1, 0, 0, -np.inf, np.inf), "it"))
    vectors = {name: {"$array": ["f", 8 * k, 1]} for k, name in enumerate(("x", "y", "mu", "nu"))}
    start = unpack_start(record({"vectors": vectors, "resume": {"rho": 1.0, "rows": None}}, 3, 6, 0, 0))
    result = Solver([[2.0]]).solve(task.problem, task.settings, start, checked=True)
    assert (result.status, result.iterations, result.x.tolist()) == ("solved", 0, [3])


@pytest.mark.parametrize(("curved", "rows"), [(300, range(300)), (2, [0, 1])])
def test_a_stored_solution_keeps_the_rows_of_its_factorization(curved, rows):
    A = np.random.default_rng(0).standard_normal((300, 2))
    result = Solver(A).solve(GraphProblem(Term("square", b=1, range=(0, curved))))
    blob = pack_solution(result)
    assert unpack_start(blob).rows.tolist() == list(rows)
    assert len(blob) < 3 * 8 * len(A)  # y and nu, but no list of all the rows
    assert (unpack_vectors(blob)["nu"] == result.nu).all()


def test_damage_and_a_later_format_are_refused():
    for blob, message in (
        (record({}, 1.0)[:-1] + b"\1", "checksum"),
        (b"", "checksum"),
        (record({}, version=3), "format version 3"),
    ):
        with pytest.raises(codec.Corrupt, match=message):
            codec.unpack(blob, "it")
