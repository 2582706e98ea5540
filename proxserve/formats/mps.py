"""MPS and QPS files, in free or fixed format.

The format has no one standard, and other readers settle its doubts in silence, each in its own way. This one is our
own so that a file gives the problem that it means, or an error that names the line.
"""

import math
import re
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from proxserve.errors import InvalidInput
from proxserve.formats.programs import NO_BOUND, Program, two_sided
from proxserve.formats.text import Lines, finite_number

_SENSES = {"MIN": 1.0, "MINIMIZE": 1.0, "MINIMISE": 1.0, "MAX": -1.0, "MAXIMIZE": -1.0, "MAXIMISE": -1.0}
_SENSE_COMMENT = re.compile(r"\*\s*SENSE\s*:\s*(\w+)", re.IGNORECASE)  # as PuLP writes it
_WITH_A_VALUE = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear costs",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_SECTIONS = {
    *_WITH_A_VALUE,
    *_UNSUPPORTED,
    "ROWS",
    "COLUMNS",
    "RHS",
    "RANGES",
    "BOUNDS",
    "QUADOBJ",
    "QMATRIX",
    "ENDATA",
}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = (0, 3, 12, 13, 22, 23, 36, 37, 38, 47, 48)


def is_mps(lines: Lines) -> bool:
    return {"ROWS", "COLUMNS"} <= {text.strip().upper() for _, text in lines if len(text) < 100}


def read_mps(lines: Lines) -> Program:
    """Free format is tried first. Only fixed format allows spaces in names."""
    try:
        return _Reader(str.split).read(lines)
    except InvalidInput as error:
        try:
            return _Reader(_fixed_fields).read(lines)
        except _NotFixed:
            raise error from None


class _NotFixed(Exception):
    """A line does not keep to the columns of fixed format."""


def _fixed_fields(text: str) -> list[str]:
    if any(text[at : at + 1].strip() for at in _FIXED_GAPS):
        raise _NotFixed
    return [field for first, last in _FIXED_FIELDS if (field := text[first:last].strip())]


def _limit(word: str, line: int) -> float:
    """A number that may stand for no bound."""
    value = float(word) if word.lstrip("+-").lower() in ("inf", "infinity") and word[1] not in "+-" else None
    value = finite_number(word, line) if value is None else value
    return math.copysign(math.inf, value) if abs(value) >= NO_BOUND else value


class _Reader:
    """One pass over a file. Each section's method takes one line's fields, and `_line` is that line's number."""

    def __init__(self, fields: Callable[[str], list[str]]) -> None:
        self._fields = fields
        self._line = 0
        self._sign: float | None = None
        self._objective_name: tuple[str, int] | None = None
        self._integer = False
        self._rows: dict[str, int] = {}
        self._row_types: list[str] = []
        self._columns: dict[str, int] = {}
        self._entries: dict[tuple[int, int], float] = {}
        self._rhs: dict[int, float] = {}
        self._ranges: dict[int, float] = {}
        self._lower: dict[int, float] = {}
        self._upper: dict[int, float] = {}
        self._upper_lines: dict[int, int] = {}
        self._quadratic: dict[tuple[int, int], tuple[float, int]] = {}  # each value with its line
        self._both_triangles = False

    def _error(self, cause: str, line: int | None = None) -> InvalidInput:
        return InvalidInput(f"line {line or self._line}: {cause}")

    def read(self, lines: Lines) -> Program:
        section = ""
        for self._line, text in lines:
            if text.startswith("*"):
                if (comment := _SENSE_COMMENT.match(text)) and comment[1].upper() in _SENSES:
                    self._sense([comment[1]])
                continue
            first, *rest = text.split()
            word = first.upper()
            if word in _SECTIONS and (not rest or (word in _WITH_A_VALUE and self._is_heading(text, rest, section))):
                section = word
                self._begin(section, rest)
            elif section == "ENDATA":
                raise self._error(f"{text.strip()!r:.40} comes after ENDATA")
            else:
                self._take(section, text)
        if section != "ENDATA":
            raise self._error("the MPS file ends without ENDATA, so it may be cut short")
        return self._program()

    @staticmethod
    def _is_heading(text: str, rest: list[str], section: str) -> bool:
        """Whether a line that begins with a section's name is not, say, an entry of a column called NAME."""
        return not section or (not text[0].isspace() and (len(rest) == 1 or section != "COLUMNS"))

    def _begin(self, section: str, rest: list[str]) -> None:
        if section in _UNSUPPORTED:
            raise self._error(f"{section} states {_UNSUPPORTED[section]}, which are not supported")
        if section == "QSECTION" and rest and self._row(rest[0]) != self._objective():
            raise self._error("this QSECTION states a quadratic constraint, which is not supported")
        if section in ("OBJSENSE", "OBJSENCE", "OBJNAME") and rest:
            self._take(section, " ".join(rest))
        self._both_triangles |= section == "QMATRIX"

    def _take(self, section: str, text: str) -> None:
        match section:
            case "OBJSENSE" | "OBJSENCE":
                self._sense(text.split())
            case "OBJNAME":
                self._objective_name = (text.strip(), self._line)
            case "ROWS":
                self._add_row(self._fields(text))
            case "COLUMNS":
                self._add_entries(text)
            case "RHS" | "RANGES":
                self._add_sides(section, self._fields(text))
            case "BOUNDS":
                self._add_bound(self._fields(text))
            case "QUADOBJ" | "QMATRIX" | "QSECTION":
                self._add_quadratic(self._fields(text))
            case _:
                raise self._error(f"{text.strip()!r:.40} is in no section of an MPS file")

    def _sense(self, words: list[str]) -> None:
        sign = _SENSES.get(" ".join(words).upper())
        if sign is None:
            raise self._error(f"the objective's sense is {' '.join(words)!r:.40}, but must be MIN or MAX")
        if self._sign not in (None, sign):
            raise self._error("the objective's sense was given before, as the opposite")
        self._sign = sign

    def _row(self, name: str) -> int:
        if name not in self._rows:
            raise self._error(f"row {name!r:.40} is not in ROWS")
        return self._rows[name]

    def _column(self, name: str) -> int:
        if name not in self._columns:
            raise self._error(f"column {name!r:.40} is not in COLUMNS")
        return self._columns[name]

    def _add_row(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[2].startswith("$"):
            fields = fields[:2]
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise self._error("expected a row's type (N, L, G or E) and its name")
        if fields[1] in self._rows:
            raise self._error(f"row {fields[1]!r:.40} was named before")
        self._rows[fields[1]] = len(self._row_types)
        self._row_types.append(fields[0].upper())

    def _without_comment(self, fields: list[str]) -> list[str]:
        """A $ where a row's name should be begins a comment."""
        return next(
            (fields[:k] for k in range(1, len(fields)) if fields[k][0] == "$" and fields[k] not in self._rows), fields
        )

    def _pairs(self, fields: list[str]) -> Iterator[tuple[str, int, str]]:
        """Each row's name, its number, and the value after it."""
        if len(fields) % 2:
            raise self._error("expected rows' names, each followed by a value")
        for name, word in zip(fields[::2], fields[1::2], strict=True):
            yield name, self._row(name), word

    def _add_entries(self, text: str) -> None:
        if "MARKER" in text and re.search(r"\bINT(ORG|END)\b", text):
            self._integer = "INTORG" in text
            return
        name, *rest = self._without_comment(self._fields(text))
        if self._integer:
            raise self._error(f"{name!r:.40} is an integer variable, so the problem is not convex")
        column = self._columns.setdefault(name, len(self._columns))
        for row_name, row, word in self._pairs(rest):
            if (row, column) in self._entries:
                raise self._error(f"column {name!r:.40} has a second entry in row {row_name!r:.40}; give one value")
            self._entries[row, column] = finite_number(word, self._line)

    def _add_sides(self, section: str, fields: list[str]) -> None:
        """The vector's own name, in front, may be left out."""
        values = self._rhs if section == "RHS" else self._ranges
        fields = self._without_comment(fields)
        if len(fields) < 2:
            raise self._error(f"{fields[0]!r:.40} is no section of an MPS file, and no entry of {section}")
        for name, row, word in self._pairs(fields[len(fields) % 2 :]):
            value = _limit(word, self._line)
            kind = self._row_types[row]
            if section == "RHS" and kind == "N":
                value = finite_number(word, self._line)
            elif section == "RHS" and math.isinf(value) and kind != ("L" if value > 0 else "G"):
                raise self._error(f"no value meets a right side of {word:.40} in row {name!r:.40}")
            if values.setdefault(row, value) != value:
                raise self._error(f"row {name!r:.40} was given another value in {section} before")

    def _add_bound(self, fields: list[str]) -> None:
        """The bound's own name, after its type, may be left out."""
        kind = fields[0].upper()
        if kind in ("BV", "LI", "UI", "SC", "SI"):
            raise self._error(
                f"a bound of type {kind} makes an integer or semicontinuous variable, which is not convex"
            )
        if kind in ("UP", "LO", "FX") and len(fields) in (3, 4):
            name = fields[-2]
            value = _limit(fields[-1], self._line)
        elif kind in ("FR", "MI", "PL") and len(fields) in (2, 3, 4):
            name = fields[min(len(fields) - 1, 2)]
            value = math.nan
        else:
            raise self._error("expected a bound's type (UP, LO, FX, FR, MI or PL), its column, and any value")
        column = self._column(name)
        lower = {"LO": value, "FX": value, "FR": -math.inf, "MI": -math.inf}.get(kind)
        upper = {"UP": value, "FX": value, "FR": math.inf, "PL": math.inf}.get(kind)
        if lower == math.inf or upper == -math.inf:
            raise self._error(f"no value of {name!r:.40} meets this bound")
        for side, bounds, new in (("lower", self._lower, lower), ("upper", self._upper, upper)):
            if new is not None:
                if math.isfinite(old := bounds.get(column, new)) and old != new:
                    raise self._error(f"{name!r:.40} was given the {side} bound {old:g} before; give one")
                bounds[column] = new
        if upper is not None:
            self._upper_lines[column] = self._line

    def _add_quadratic(self, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise self._error("expected two columns and a value")
        for other, word in zip(fields[1::2], fields[2::2], strict=True):
            place = (self._column(fields[0]), self._column(other))
            if place in self._quadratic:
                raise self._error(f"{fields[0]!r:.40} times {other!r:.40} was given before")
            self._quadratic[place] = (finite_number(word, self._line), self._line)

    def _objective(self) -> int | None:
        """The row that OBJNAME names, or else the first free one."""
        if self._objective_name is None:
            return self._row_types.index("N") if "N" in self._row_types else None
        name, line = self._objective_name
        if name not in self._rows or self._row_types[self._rows[name]] != "N":
            raise self._error(f"OBJNAME is {name!r:.40}, which is no row of type N", line)
        return self._rows[name]

    def _row_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low = np.full(len(self._row_types), -np.inf)
        high = np.full(len(self._row_types), np.inf)
        for row, kind in enumerate(self._row_types):
            side = self._rhs.get(row, 0.0)
            width = self._ranges.get(row, 0.0 if kind == "E" else math.inf)
            if kind == "N" or math.isinf(side):
                continue
            upward = kind == "G" or (kind == "E" and width > 0)
            low[row] = side if upward else side - abs(width)
            high[row] = side + abs(width) if upward else side
        return low, high

    def _column_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        for column, upper in self._upper.items():
            if upper < 0 and column not in self._lower:
                raise self._error(
                    "this upper bound is negative, and programs disagree on whether the lower bound then stays 0; "
                    "add a bound of type MI or LO",
                    self._upper_lines[column],
                )
        every = range(len(self._columns))
        return np.array([self._lower.get(j, 0.0) for j in every]), np.array([self._upper.get(j, np.inf) for j in every])

    def _hessian(self) -> sp.csr_array | None:
        """QMATRIX gives both triangles, and the other sections one. A pair that they give twice must agree."""
        whole = {}
        for (i, j), (value, line) in self._quadratic.items():
            mirror, other_line = self._quadratic.get((j, i), (0.0 if self._both_triangles else value, line))
            if mirror != value:
                raise self._error("the quadratic objective is not symmetric in this entry", max(line, other_line))
            whole[i, j] = whole[j, i] = value
        return _sparse(whole, (len(self._columns),) * 2) if whole else None

    def _program(self) -> Program:
        n = len(self._columns)
        if not n:
            raise self._error("the MPS file has no columns")
        A = _sparse(self._entries, (len(self._row_types), n))
        sign = self._sign or 1.0
        objective = self._objective()
        c = np.zeros(n) if objective is None else A[[objective]].toarray().ravel()
        offset = 0.0 if objective is None else -self._rhs.get(objective, 0.0)
        P = self._hessian()
        low, high = map(np.concatenate, zip(self._row_bounds(), self._column_bounds(), strict=True))
        fields = two_sided(
            sp.vstack([A, sp.eye_array(n)]),
            low,
            high,
            c=sign * c,
            P=None if P is None else sign * P,
            offset=sign * offset,
        )
        note = None
        if objective is not None and self._row_types.count("N") > 1 and self._objective_name is None:
            note = f"of several rows of type N, the first is the objective: {list(self._rows)[objective]!r:.40}"
        return Program(fields, sign, note=note)


def _sparse(entries: dict[tuple[int, int], float], shape: tuple[int, ...]) -> sp.csr_array:
    places = np.array(list(entries), np.int64).reshape(-1, 2).T
    return sp.csr_array((list(entries.values()), tuple(places)), shape, dtype=np.float64)
