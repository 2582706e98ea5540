"""CSV, TSV and whitespace tables. What is not the matrix is skipped and reported; what may be either is refused."""

import csv
import re
import shlex
from dataclasses import dataclass

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.formats.content import Content
from proxserve.formats.numerals import decimal_mark, is_label, looks_numeric, plain
from proxserve.formats.options import ReadOptions
from proxserve.formats.text import Lines, finite_number

COMMENT = re.compile(r"\s*\"?(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")
INDEX_NAME = re.compile(r"(unnamed: 0|#|no\.?|nr\.?|(\w+[ _])?(id|idx|index)|rows?|voxel)?", re.IGNORECASE)
TOTALS = ("total", "totals", "sum", "grand total")


@dataclass
class _Row:
    line: int
    text: str
    delimiter: str | None

    def cells(self) -> list[str]:
        """Without the empty ones at the end."""
        try:
            if '"' not in self.text:
                cells = self.text.split(self.delimiter)
            elif self.delimiter:
                cells = next(csv.reader([self.text], delimiter=self.delimiter, skipinitialspace=True))
            else:
                cells = shlex.split(self.text)
        except (csv.Error, ValueError):
            raise InvalidInput(f"line {self.line}: a quotation mark is not closed") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def read_table(lines: Lines, options: ReadOptions) -> Content:
    skipped, declared = [], None
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        declared, lines = hint[1], lines[1:]
        skipped.append("line 1: the sep= hint")
    if comments := [line for line, text in lines if COMMENT.match(text)]:
        skipped.append(f"comments on line{'s' * (len(comments) > 1)} {', '.join(map(str, comments[:10]))}")
    lines = [(line, text) for line, text in lines if not COMMENT.match(text) and text.strip(' \t,;|"')]
    delimiter = declared or _delimiter(lines, options)
    rows = [_Row(line, text, delimiter) for line, text in lines]
    header, rows = _split_heading(rows, options, skipped)
    width = len(rows[0].cells())
    options.limits.check_shape((len(rows), width), 8 * len(rows) * width, "the table")
    first = int(_has_index(header, rows, width, options, skipped))
    if width == first:
        raise InvalidInput(f"line {rows[0].line}: there are no numbers beside the row's label")
    if header is not None and delimiter and len(header) > width:
        raise InvalidInput(f"line {rows[0].line} has {width} cells but the header has {len(header)}")
    if options.decimal:
        mark = "," if options.decimal == "comma" else "."
    else:
        marked = (row for row in rows if "." in row.text or delimiter != "," or '"' in row.text)
        mark = decimal_mark(((row.line, row.cells()[first:]) for row in marked), delimiter)
    matrix = np.empty((len(rows), width - first))
    for target, row in zip(matrix, rows, strict=True):
        cells = row.cells()
        if len(cells) != width:
            raise InvalidInput(f"line {row.line} has {len(cells)} values but line {rows[0].line} has {width}")
        _fill(target, cells[first:], row, mark, first)
    return Content.of(matrix, skipped)


def _fill(target: np.ndarray, cells: list[str], row: _Row, mark: str, first: int) -> None:
    if mark == "." and "_" not in row.text:
        try:
            target[:] = list(map(float, cells))
            if np.isfinite(target).all():
                return
        except ValueError:
            pass  # go through it slowly
    for k, cell in enumerate(cells):
        try:
            target[k] = finite_number(plain(cell, mark), row.line)
        except InvalidInput:
            cause = f"{cell!r:.40} is not a finite number" if cell else "the cell is empty; write 0 for a zero"
            if looks_numeric(cell) and re.search("[.,]", cell):
                cause += f" with {mark!r} as the decimal mark, which the rest of the file uses"
            raise InvalidInput(f"line {row.line}, column {first + k + 1}: {cause}") from None


def _delimiter(lines: Lines, options: ReadOptions) -> str | None:
    """The one that splits most of a sample of lines into numbers. None is any white space."""
    sample = [text[:2000] for _, text in lines[:: max(1, len(lines) // 40)]]

    def share(delimiter: str | None) -> float:
        split = [re.sub('"[^"]*"', "0", text).split(delimiter) for text in sample]
        clean = [
            [
                looks_numeric(cell.strip()) and not (delimiter == "," and " " in cell.strip())
                for cell in cells[1:]
                if cell.strip()
            ]
            for cells in split
        ]
        return sum(sum(flags) / len(flags) for flags in clean if flags)

    choices = ["\t", ";", "|", None] if options.decimal == "comma" else ["\t", ";", "|", ",", None]
    best = max(choices, key=share)
    if (
        best == ","
        and len(lines) > 1
        and is_label(lines[0][1])
        and len(lines[0][1].split()) == 1
        and "," not in lines[0][1]
    ):
        pairs = all(re.fullmatch(r"[+-]?\d+(,\d+)?", text.strip()) for _, text in lines[1:])
        if pairs and not options.decimal:
            raise InvalidInput(
                f"line {lines[1][0]}: this may be two columns under a title, or one with decimal commas; "
                "say which with ?decimal=point or ?decimal=comma"
            )
    return best if share(best) else "," if any('"' in text for text in sample) else "\t"


def _counts_up(cells: list[str]) -> bool:
    return bool(cells) and cells[0] in ("0", "1") and cells == [str(int(cells[0]) + k) for k in range(len(cells))]


def _all_fractional(cells: list[str]) -> bool:
    return bool(cells) and not any(cell.lstrip("+-").isdigit() for cell in cells)


def _split_heading(rows: list[_Row], options: ReadOptions, skipped: list[str]) -> tuple[list[str] | None, list[_Row]]:
    """The header's cells, if there is one, and the rows of data."""
    width = len(rows[len(rows) // 2 :][-2:][0].cells()) if rows else 0
    top = 0
    for row in rows:
        cells = row.cells()
        wordy = not any(map(looks_numeric, cells)) and any(map(is_label, cells))
        title = is_label(cells[0]) and len(cells) != width and any(map(is_label, cells[1:]))
        if not (wordy or title) or re.match(r"[+-]?\d*[.,]\d", cells[0]):
            break
        top += 1
    heading, rows = rows[:top], rows[top:]
    if not rows:
        where = f"line {heading[-1].line} is {heading[-1].text!r:.60}" if heading else "it is empty"
        raise InvalidInput(f"the file has no rows of numbers: {where}")
    header = heading[-1].cells() if heading and len(heading[-1].cells()) >= max(width - 1, min(width, 2)) else None
    if header is None and len(rows) > 1 and _numeric_header(rows[0], rows[1].cells(), options):
        header, heading, rows = rows[0].cells(), [*heading, rows[0]], rows[1:]
    skipped += [
        f"line {row.line}: {'the header' if header and row is heading[-1] else 'a title'}" for row in heading[-20:]
    ]
    return header, rows


def _numeric_header(row: _Row, below: list[str], options: ReadOptions) -> bool:
    """pandas numbers the columns that have no names."""
    cells = row.cells()
    if options.header is not None:
        return options.header
    if not cells[0] and below[0]:
        return _counts_up(cells[1:]) or below[0] in ("0", "1") or is_label(below[0])
    if is_label(cells[0]) and _counts_up(cells[1:]) and (INDEX_NAME.fullmatch(cells[0]) or not is_label(below[0])):
        return True
    body = cells[is_label(cells[0]) :]
    if (
        len(body) > 1
        and _counts_up(body)
        and (body[0] == "0" or len(body) > 2)
        and _all_fractional(below[-len(body) :])
    ):
        raise InvalidInput(
            f"line {row.line} counts up, so it may be column numbers or data; "
            "say which with ?header=true or ?header=false"
        )
    return False


def _has_index(
    header: list[str] | None, rows: list[_Row], width: int, options: ReadOptions, skipped: list[str]
) -> bool:
    found = options.index
    if found is None:
        column = [
            _Row(row.line, row.text[:500].rsplit('"', row.text[:500].count('"') % 2)[0], row.delimiter).cells()[:1]
            for row in rows
        ]
        firsts = [cells[0] if cells else "" for cells in column]
        for row, label in zip(rows, firsts, strict=True):
            if label.lower().rstrip(":") in TOTALS:
                raise InvalidInput(
                    f"line {row.line}: {label!r} looks like a row of totals; remove it, or pass ?index=true"
                )
        whole = all(cell.isdigit() for cell in firsts) and len(set(firsts)) == len(firsts)
        named = header is not None and (len(header) == width - 1 or INDEX_NAME.fullmatch(header[0]) is not None)
        found = width > 1 and (all(map(is_label, firsts)) or (named and whole))
        if not found and width > 1 and len(rows) > 2 and _counts_up(firsts):
            if header is None and _all_fractional(rows[0].cells()[1:] + rows[-1].cells()[1:]):
                raise InvalidInput(
                    f"line {rows[0].line}: column 1 counts up, so it may be row numbers or data; "
                    "say which with ?index=true or ?index=false"
                )
            if header is not None:
                skipped.append("nothing of column 1, which counts up; pass ?index=true if it is row numbers")
    if found:
        skipped.append("column 1: the rows' labels")
    return bool(found)
