"""A plan: its lines, and how it treats scenarios. Its text is the plan file."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from proxserve.errors import InvalidInput
from proxserve.formats.text import decode
from proxserve.planning.lines import BEAMS, SCENARIO_RULES, SCENARIOS, Line, about, parse_fields, split_line

MOST_LINES = 500
LONGEST_LINE = 1000

Words = Any  # a plan's text, a list of lines, {structure: words or a list of them}, a Plan, or a plan file's Path


def text_of(words: Words) -> str:
    if isinstance(words, os.PathLike):
        return read_plan_text(Path(words).read_bytes())
    if isinstance(words, Mapping):
        lists = {name: entry if isinstance(entry, list | tuple) else [entry] for name, entry in words.items()}
        return "\n".join(
            f"{name}: {entry}" if name in (BEAMS, SCENARIOS) else about(str(name), str(entry))
            for name, entries in lists.items()
            for entry in entries
        )
    return "\n".join(map(text_of, words)) if isinstance(words, list | tuple) else str(words)


def read_plan_text(data: bytes) -> str:
    try:
        return decode(data, keep_labels=True)
    except InvalidInput:
        raise InvalidInput("the plan file is not text") from None


@contextmanager
def naming(line: object, number: int | None = None) -> Iterator[None]:
    """Say which line an error is about."""
    try:
        yield
    except InvalidInput as error:
        place = "the line" if number is None else f"line {number},"
        raise InvalidInput(f"{place} {str(line).strip()!r:.120}: {error}") from None


def _find_structure(name: str, structures: Collection[str]) -> str:
    if name in structures:
        return name
    alike = [known for known in structures if known.strip().casefold() == name.casefold()]
    if len(alike) != 1:
        known = ", ".join(f"{known!r:.60}" for known in list(structures)[:40])
        raise InvalidInput(f"the case has no structure {name!r:.60}; it has {known}")
    return alike[0]


@dataclass(frozen=True)
class Plan:
    lines: tuple[Line, ...] = ()
    scenarios: str = "nominal"

    @staticmethod
    def parse(words: Words, structures: Collection[str]) -> "Plan":
        return Plan()._with(words, structures, amending=False)

    def amended(self, words: Words, structures: Collection[str]) -> "Plan":
        """Each line changes what it states of the line with the same subject, or else is added."""
        return self._with(words, structures, amending=True)

    def _with(self, words: Words, structures: Collection[str], amending: bool) -> "Plan":
        lines = list(self.lines)
        rule = self.scenarios
        for number, text in enumerate(re.split(r"\r*\n|\r", text_of(words)), 1):
            if not text.strip() or text.lstrip().startswith("#"):
                continue
            with naming(text, number):
                if len(text) > LONGEST_LINE or len(lines) >= MOST_LINES:
                    raise InvalidInput(f"a plan has at most {MOST_LINES} lines of {LONGEST_LINE} characters")
                name, quoted, parts = split_line(text)
                if name.lower() == SCENARIOS and not quoted:
                    if len(parts) > 1 or (rule := parts[0]) not in SCENARIO_RULES:
                        raise InvalidInput(f"it must say one of {', '.join(SCENARIO_RULES)}")
                    continue
                structure = None if name.lower() == BEAMS and not quoted else _find_structure(name, structures)
                _apply(lines, {"structure": structure, **parse_fields(parts)}, amending)
        return Plan(tuple(lines), rule)

    def __str__(self) -> str:
        rule = [f"{SCENARIOS}: {self.scenarios}"] * (self.scenarios != "nominal")
        return "".join(f"{line}\n" for line in (*rule, *self.lines))

    @property
    def names(self) -> list[str]:
        """Of each line's terms: its subject, with a number if that comes again."""
        seen: Counter[str] = Counter()
        names = []
        for line in self.lines:
            seen[line.subject] += 1
            names.append(line.subject + f" #{seen[line.subject]}" * (seen[line.subject] > 1))
        return names

    def rule(self, line: Line) -> str:
        """How this line treats the scenarios."""
        rule = line.scenarios or self.scenarios
        return "nominal" if line.is_hard and rule == "expected" else rule


def _apply(lines: list[Line], fields: dict[str, Any], amending: bool) -> None:
    removing = fields.pop("remove", False)
    given = Line(**fields)
    same = [k for k, line in enumerate(lines) if amending and line.subject == given.subject]
    if len(same) > 1:
        same = [k for k in same if lines[k].level == given.level]
        if len(same) != 1:
            raise InvalidInput("the plan has several such lines; give the level of one, or the whole plan anew")
    if removing and not same:
        raise InvalidInput("the plan has no such line to remove")
    if removing:
        del lines[same[0]]
    elif same:
        if given.level is None:
            fields.pop("measure", None)  # with no level, a Vx does not say whether it is in % or cc
        lines[same[0]] = replace(lines[same[0]], **fields).completed()
    else:
        lines.append(given.completed())
