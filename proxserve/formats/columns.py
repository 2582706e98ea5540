"""A table of data with a header, from which columns are picked by name."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.formats.numerals import decimal_mark, is_label, looks_numeric, plain
from proxserve.formats.options import ReadOptions
from proxserve.formats.table import COMMENT, INDEX_NAME, TOTALS
from proxserve.formats.text import decode, finite_number
from proxserve.solver.arrays import Floats

Row = tuple[int, list[str]]  # with its line's number
HEADER_ROWS = 50  # within which the header must stand
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class Picking:
    target: str
    drop: Sequence[str] = ()
    drop_text: bool = False


@dataclass(frozen=True)
class Data:
    matrix: Floats
    names: list[str]  # of its columns
    target: Any  # numbers, or text if that is what the column holds
    skipped: list[str]


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error:
        raise InvalidInput(f"line {reader.line_num}: a quotation mark is not closed") from None


def _find_header(text: str, target: str) -> tuple[str, Row]:
    """The delimiter, and the widest early row that names the target."""
    early = [(mark, row) for mark in ",;\t| " for row in islice(_rows(text, mark), HEADER_ROWS)]
    early = [(mark, row) for mark, row in early if len(row[1]) > 1]
    naming = [(mark, row) for mark, row in early if _key(target) in map(_key, row[1])]
    if not early:
        raise InvalidInput("the file has no table: no line has two cells")

    def likeliness(found: tuple[str, Row]) -> tuple[bool, int, int]:
        mark, (line, cells) = found
        return mark != " ", len(cells), -line

    if not naming:
        names = max(early, key=likeliness)[1][1]
        raise InvalidInput(f"--target {target!r:.60} is in no header; the columns may be {_listed(names)}")
    return max(naming, key=likeliness)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:30])


def _place(header: list[str], name: str, flag: str) -> int:
    places = [k for k, cell in enumerate(header) if cell == name]
    places = places or [k for k, cell in enumerate(header) if _key(cell) == _key(name)]
    if len(places) != 1:
        cause = "names several columns" if places else f"is no column; they are {_listed(header)}"
        raise InvalidInput(f"{flag} {name!r:.60} {cause}")
    return places[0]


def _body(text: str, delimiter: str, top: int, header: list[str]) -> list[Row]:
    rows = []
    for line, cells in _rows(text, delimiter):
        if line <= top or cells == header or (COMMENT.match(cells[0]) and not any(map(looks_numeric, cells[1:]))):
            continue
        if cells[0].lower().rstrip(":") in TOTALS:
            raise InvalidInput(f"line {line}: {cells[0]!r} looks like a row of totals; remove it")
        if len(cells) > len(header):
            raise InvalidInput(f"line {line} has {len(cells)} cells but the header has {len(header)}")
        rows.append((line, [_TRUTH.get(cell.lower(), cell) for cell in cells] + [""] * (len(header) - len(cells))))
    if not rows:
        raise InvalidInput(f"the file has no rows under its header on line {top}")
    return rows


def _numbers(rows: list[Row], column: int, name: str, mark: str) -> Floats:
    values = np.empty(len(rows))
    for k, (line, cells) in enumerate(rows):
        try:
            values[k] = finite_number(plain(cells[column], mark), line)
        except InvalidInput:
            cause = f"{cells[column]!r:.40} is not a finite number" if cells[column] else "the cell is empty"
            raise InvalidInput(f"line {line}, column {name!r:.60}: {cause}") from None
    return values


def read_columns(data: bytes, picking: Picking, options: ReadOptions) -> Data:
    """A column holds text if most of its cells do. True and false are 1 and 0."""
    text = re.sub("\r\r?\n?", "\n", decode(data))
    delimiter, (top, header) = _find_header(text, picking.target)
    rows = _body(text, delimiter, top, header)
    options.limits.check_shape((len(rows), len(header)), 8 * len(rows) * len(header), "the table")
    target = _place(header, picking.target, "--target")
    dropped = {_place(header, name, "--drop") for name in picking.drop}
    wordy = {k for k in range(len(header)) if 2 * sum(is_label(cells[k]) for _, cells in rows) > len(rows)}
    skipped = []
    firsts = [cells[0] for _, cells in rows]
    labelled = INDEX_NAME.fullmatch(header[0]) and len(set(firsts)) == len(rows)
    labelled = labelled and (0 in wordy or all(map(str.isdigit, firsts)))
    if target and 0 not in dropped and (labelled if options.index is None else options.index):
        dropped.add(0)
        skipped.append("column 1: the rows' labels")
    if texts := [header[k] for k in sorted(wordy - dropped - {target})]:
        if not picking.drop_text:
            raise InvalidInput(f"these columns hold text: {_listed(texts)}; leave them out with --drop or --drop-text")
        skipped.append(f"the columns of text: {_listed(texts)}")
    kept = [k for k in range(len(header)) if k not in dropped | wordy | {target}]
    if not kept:
        raise InvalidInput("no column of numbers is left beside the target")
    numeric = kept + [target] * (target not in wordy)
    mark = {"comma": ",", "point": "."}.get(options.decimal or "") or decimal_mark(
        ((line, [cells[k] for k in numeric]) for line, cells in rows), delimiter
    )
    matrix = np.column_stack([_numbers(rows, k, header[k], mark) for k in kept])
    values = np.array([cells[target] for _, cells in rows])
    values = values if target in wordy else _numbers(rows, target, header[target], mark)
    return Data(matrix, [header[k] for k in kept], values, skipped)
