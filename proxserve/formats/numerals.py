"""Numbers as spreadsheets write them: which mark is the decimal one, decided once for a whole table."""

import re
from collections.abc import Iterable

from proxserve.errors import InvalidInput

_NUMERIC = re.compile(r"[+-]?(?:(?:\d[\d.,' \u2019]*|[.,]\d+)(?:[eEdD][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_MISSING = {"na", "n/a", "#n/a", "null", "none", "#div/0!", "#value!", "#ref!", "#num!", "-", "?"}


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+"


_COULD_GROUP = {mark: re.compile(_grouped(re.escape(mark))) for mark in ".,"}
_WITH_GROUPS = {mark: re.compile(_grouped(f"[{other}' \u2019]") + rf"(?:[{mark}]\d*)?") for mark, other in (".,", ",.")}


def _signed(cell: str) -> str:
    """Accountants write -2 as (2) or 2-."""
    match = re.fullmatch(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-", cell) if cell.endswith((")", "-")) else None
    return f"-{match[1] or match[2]}" if match else cell


def looks_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(_signed(cell)) is not None


def is_label(cell: str) -> bool:
    return bool(cell) and not looks_numeric(cell) and cell.lower() not in _MISSING


def decimal_mark(rows: Iterable[tuple[int, list[str]]], delimiter: str | None) -> str:
    """From the first cell that can be read only one way."""
    doubt = None
    for line, cells in rows:
        for cell in map(_signed, cells):
            marks = [mark for mark in ".," if mark in cell]
            if not marks or not looks_numeric(cell):
                continue
            last = max(marks, key=cell.rindex)
            if cell.count(last) > 1:
                return "," if last == "." else "."
            if len(marks) == 2 or not _COULD_GROUP[last].fullmatch(cell):
                return last
            if doubt is None and (last == "," or delimiter == ";"):
                doubt = (line, cell, last)
    if doubt:
        line, cell, mark = doubt
        raise InvalidInput(
            f"line {line}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(mark, '')}; "
            "say which mark is the decimal one with ?decimal=point or ?decimal=comma"
        )
    return "."


def plain(cell: str, mark: str) -> str:
    """The cell as Python writes numbers. A stray mark is left in a form that does not parse."""
    if _WITH_GROUPS[mark].fullmatch(cell := _signed(cell)):
        cell = re.sub(rf"[^\d{mark}+-]", "", cell)
    return cell if mark == "." else cell.replace(".", "?").replace(",", ".")
