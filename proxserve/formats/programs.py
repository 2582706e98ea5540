"""Programs in cone form, and their readers for SeDuMi and OSQP-style .mat files and for SDPA. MPS is in `mps.py`."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from proxserve.errors import InvalidInput
from proxserve.formats.matlab import native
from proxserve.formats.text import Lines, finite_number, whole_number
from proxserve.limits import Limits

NO_BOUND = 1e19  # files write 1e20 for none, some after rounding it to single precision


@dataclass(frozen=True)
class Program:
    fields: dict[str, Any]  # of the cone form, with `matrix`
    sign: float = 1.0  # the file's objective over ours
    dual: bool = False  # whether ours is the dual of the file's problem
    note: str | None = None


def two_sided(A: Any, low: Any, high: Any, **objective: Any) -> dict[str, Any]:
    """The fields of cone form for low <= A x <= high."""
    A, equal = sp.csr_array(A), low == high
    above, below = ~equal & (high < NO_BOUND), ~equal & (low > -NO_BOUND)
    matrix = sp.vstack([A[equal], A[above], -A[below], sp.csr_array((1, A.shape[1]))], "csr")
    b = np.concatenate([high[equal], high[above], -low[below], [1.0]])
    rows = max(len(b) - 1, 1)  # the spare row, 0 <= 1, stays only where there is no other
    cones = {"zero": int(equal.sum()), "nonneg": rows - int(equal.sum())}
    return {"matrix": matrix[:rows], "b": b[:rows], "cones": cones, **objective}


def _flat(value: Any) -> Any:
    return (native(value).toarray() if sp.issparse(value) else np.asarray(value)).astype(np.float64).ravel()


def _sparse(value: Any) -> Any:
    return sp.csr_array(native(value).astype(np.float64))


def read_mat_program(path: Path) -> Program | None:
    """None if the file holds no program."""
    data = scipy.io.loadmat(path, appendmat=False)
    if {"P", "q", "A", "l", "u"} <= data.keys():
        offset = float(_flat(data.get("r", 0))[0])
        return Program(
            two_sided(
                _sparse(data["A"]),
                _flat(data["l"]),
                _flat(data["u"]),
                c=_flat(data["q"]),
                P=_sparse(data["P"]),
                offset=offset,
            )
        )
    if "K" not in data:
        return None
    if missing := [name for name in ("b", "c") if name not in data] + ["A"] * ({"A", "At"}.isdisjoint(data)):
        raise InvalidInput(f"the SeDuMi file has K but no {missing[0]}")
    b, c, K = _flat(data["b"]), _flat(data["c"]), data["K"][0, 0]
    sizes = {name: [int(size) for size in _flat(K[name]) if size] for name in K.dtype.names}
    if unknown := [name for name in sizes if sizes[name] and name not in ("f", "l", "q", "r", "s")]:
        raise InvalidInput(f"K.{unknown[0]} is not supported; the cones that are read are f, l, q, r and s")
    At = _sparse(data["At"] if "At" in data else data["A"])
    At = At.T if At.shape != (len(c), len(b)) or ("At" not in data and len(c) == len(b)) else At
    free, linear, soc, rotated, psd = (sizes.get(name, []) for name in "flqrs")
    plain = sum(free + linear + soc)
    if At.shape != (len(c), len(b)) or plain + sum(rotated) + sum(side**2 for side in psd) != len(c):
        raise InvalidInput(f"the sizes of A {At.shape[::-1]}, b ({len(b)}), c ({len(c)}) and K do not agree")
    turn = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    blocks = [
        sp.eye_array(plain),
        *(sp.block_diag([turn, sp.eye_array(size - 2)]) for size in rotated),
        *map(_pack, psd),
    ]
    layout = sp.block_diag(blocks, "csr")
    cones = {"zero": sum(free), "nonneg": sum(linear), "soc": soc + rotated, "psd": psd}
    return Program(
        {"matrix": layout @ At, "b": layout @ c, "c": -b, "cones": cones},
        -1.0,
        True,
        "solved as its dual: x is SeDuMi's y, and y is SeDuMi's x in Proxserve's cone layout",
    )


def _pack(side: int) -> Any:
    """From a whole matrix to the scaled lower triangle of its symmetric part."""
    column, row = np.triu_indices(side)
    weights, places = np.where(row == column, 0.5, np.sqrt(0.5)), np.arange(len(row))
    entries = (np.tile(weights, 2), (np.tile(places, 2), np.r_[column * side + row, row * side + column]))
    return sp.csr_array(entries, (len(row), side * side))


def read_sdpa(lines: Lines, limits: Limits) -> Program:
    """minimize c'x, subject to sum x_i F_i - F_0 being positive semidefinite."""
    rows = [
        (line, re.sub(r"[{}(),]", " ", text.partition("=")[0]).split())
        for line, text in lines
        if text.lstrip()[0] not in '"*'
    ]
    rows = [row for row in rows if row[1]]
    if len(rows) < 4:
        raise InvalidInput("an SDPA file needs its counts, block sizes and costs, and then its entries")
    n, count = (whole_number(words[0], line, 1, limits.max_dimension, "a count") for line, words in rows[:2])
    sizes = [
        whole_number(word, rows[2][0], -limits.max_dimension, limits.max_dimension, "a block size")
        for word in rows[2][1][:count]
    ]
    c: list[float] = []
    at = 3
    while len(c) < n and at < len(rows):
        c += [finite_number(word, rows[at][0]) for word in rows[at][1]]
        at += 1
    if len(sizes) != count or len(c) != n:
        raise InvalidInput(
            f"line {rows[at - 1][0]}: expected {count} block sizes and {n} costs, found {len(sizes)} and {len(c)}"
        )
    starts, end = {}, 0
    for block in sorted(range(count), key=lambda block: sizes[block] > 0):  # diagonal blocks are linear rows
        starts[block], end = end, end + (sizes[block] * (sizes[block] + 1) // 2 if sizes[block] > 0 else -sizes[block])
    limits.check_shape((end, n), 0, "the SDPA file")
    entries: dict[tuple[int, int], float] = {}
    for line, words in rows[at:]:
        if len(words) != 5:
            raise InvalidInput(
                f"line {line}: expected matrix, block, row, column and value, found {len(words)} numbers"
            )
        matrix, block = (
            whole_number(words[0], line, 0, n, "the matrix"),
            whole_number(words[1], line, 1, count, "the block") - 1,
        )
        j, i = sorted(whole_number(word, line, 1, abs(sizes[block]), "the row or column") - 1 for word in words[2:4])
        if sizes[block] < 0 and i != j:
            raise InvalidInput(f"line {line}: block {block + 1} is diagonal, but this entry is off its diagonal")
        place = starts[block] + (i if sizes[block] < 0 else j * sizes[block] - j * (j + 1) // 2 + i)
        value = -finite_number(words[4], line) * (1 if i == j else math.sqrt(2))
        if entries.setdefault((place, matrix), value) != value:
            raise InvalidInput(f"line {line}: this entry was given before, with another value")
    F = sp.csc_array((list(entries.values()), np.array(list(entries), np.int64).reshape(-1, 2).T), (end, n + 1))
    cones = {"nonneg": -sum(size for size in sizes if size < 0), "psd": [size for size in sizes if size > 0]}
    return Program({"matrix": F[:, 1:], "b": F[:, :1].toarray().ravel(), "c": np.array(c), "cones": cones})
