"""Matrix Market. Our own reader, since SciPy's takes `1,5` or `1.5x` for 1 and 1.5, and says nothing."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.errors import InvalidInput
from proxserve.formats.content import Content
from proxserve.formats.options import ReadOptions
from proxserve.formats.text import Lines, finite_number, whole_number

_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_market(lines: Lines) -> bool:
    return bool(lines) and lines[0][1].lstrip().lstrip("%").lower().startswith("matrixmarket")


def read_market(lines: Lines, options: ReadOptions) -> Content:
    (at, banner), body = lines[0], [line for line in lines[1:] if line[1].lstrip()[0] not in "%#"]
    _, kind, layout, field, symmetry = [*banner.lower().split(), "", "", "", ""][:5]
    if field == "complex":
        raise InvalidInput(f"line {at}: the matrix holds complex numbers; only real numbers are accepted")
    known = field in ("real", "double", "integer", "pattern") and layout in ("coordinate", "array")
    if not (known and kind == "matrix" and symmetry in _MIRROR and body):
        raise InvalidInput(
            f"line {at}: expected '%%MatrixMarket matrix coordinate|array FIELD SYMMETRY', then the sizes"
        )
    (at, sizes), mirror, sparse = body[0], _MIRROR[symmetry], layout == "coordinate"
    if len(sizes.split()) != 2 + sparse:
        raise InvalidInput(f"line {at}: expected rows, columns{' and entries' if sparse else ''}, not {sizes!r:.60}")
    rows, columns, *declared = (
        whole_number(word, at, int(k < 2), math.inf, "a size") for k, word in enumerate(sizes.split())
    )
    if mirror and rows != columns:
        raise InvalidInput(f"line {at}: a {symmetry} matrix must be square, not {rows} by {columns}")
    count = declared[0] if sparse else rows * (rows + mirror) // 2 if mirror else rows * columns
    options.limits.check_shape((rows, columns), 8 * count, "the Matrix Market file")
    if len(body) - 1 != count:
        raise InvalidInput(f"line {at} declares {count} entries, but the file has {len(body) - 1}")
    table = _numbers(body[1:], 2 + (field != "pattern") if sparse else 1)
    if sparse:
        return Content.of(_coordinates(table, body[1:], (rows, columns), mirror))
    if not mirror:
        return Content.of(table.reshape(columns, rows).T)
    upper = np.zeros((rows, rows))
    upper[np.triu_indices(rows, int(mirror < 0))] = table[:, 0]
    return Content.of(upper.T + mirror * np.triu(upper, 1))


def _numbers(lines: Lines, width: int) -> Any:
    try:
        table = np.loadtxt([text for _, text in lines], ndmin=2, comments=None) if lines else np.empty((0, width))
        if table.shape[1] == width and np.isfinite(table).all():
            return table
    except ValueError:
        pass  # go through it slowly, to name the line
    table = np.empty((len(lines), width))
    for row, (at, text) in zip(table, lines, strict=True):
        if len(words := text.split()) != width:
            raise InvalidInput(f"line {at}: expected {width} numbers, found {len(words)}")
        row[:] = [finite_number(word, at) for word in words]
    return table


def _coordinates(table: Any, lines: Lines, shape: tuple[int, int], mirror: int) -> Any:
    for column, what in enumerate(("the row", "the column")):
        index = table[:, column]
        for k in np.flatnonzero((index < 1) | (index > shape[column]) | (index != np.floor(index)))[:1]:
            whole_number(lines[k][1].split()[column], lines[k][0], 1, shape[column], what)
    i, j = table[:, :2].T.astype(np.int64) - 1
    values = table[:, 2] if table.shape[1] == 3 else np.ones(len(table))
    if mirror:
        if (i < j).any() and (i > j).any():
            at = lines[max(np.argmax(i < j), np.argmax(i > j))][0]
            raise InvalidInput(f"line {at}: a symmetric file gives one triangle, but this one has entries in both")
        off = i != j
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror * values[off]]
    return sp.coo_array((values, (i, j)), shape=shape)
