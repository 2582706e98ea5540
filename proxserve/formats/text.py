"""The one place where bytes become lines of text."""

import codecs
import math
import re

from proxserve.errors import InvalidInput

Lines = list[tuple[int, str]]  # each with its number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""})
_LOOKALIKES |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width digits and signs
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")


def decode(data: bytes, keep_labels: bool = False) -> str:
    """Numbers are ASCII in every legacy code page, so guessing one can garble only a label.

    What looks like a digit or a sign becomes one, unless `keep_labels` says that names must stay as they are.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", "replace")
    text = text.rstrip("\x1a")
    if _CONTROL.search(text):
        raise InvalidInput(
            "the file is binary, in no known format; use .npy, .npz, .mat, Matrix Market or a text table"
        )
    if keep_labels:
        return text.replace("\ufeff", "")
    return text if text.isascii() else text.translate(_LOOKALIKES)


def numbered_lines(data: bytes) -> Lines:
    """The lines that are not blank, each with its number from 1."""
    lines = re.sub("\r\r?\n?", "\n", decode(data)).split("\n")
    return [(number, line) for number, line in enumerate(lines, 1) if line and not line.isspace()]


def finite_number(word: str, line: int) -> float:
    """Fortran's 1.5D+03 is a number too."""
    try:
        value = float(word.replace("D", "e").replace("d", "e").replace("_", "?"))
    except ValueError:
        raise InvalidInput(f"line {line}: {word!r:.40} is not a number") from None
    if not math.isfinite(value):
        raise InvalidInput(f"line {line}: {word!r:.40} is not finite")
    return value


def whole_number(word: str, line: int, least: int, most: float, what: str) -> int:
    value = finite_number(word, line)
    if not (value.is_integer() and least <= value <= most):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InvalidInput(f"line {line}: {what} is {word:.40}, but must be a whole number {span}")
    return int(value)
