"""One line of a plan, such as `PTV: D95% >= 50 Gy` or `Cord: squared overdose 25 Gy, weight 300`.

docs/planning.md gives every form. `str` of a line reads back as the same line.
"""

import json
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

from proxserve.errors import InvalidInput
from proxserve.planning.measures import EXAMPLES, NUMBER, Measure, dose_in, quantity, shown, volume_in

BEAMS = "beams"  # stands in a structure's place for what is asked of the intensities
SCENARIOS = "scenarios"
SCENARIO_RULES = ("nominal", "expected", "worst case")
RELATIONS = ("<=", ">=", "=")
MISSES = ("deviation", "overdose", "underdose")

_SPELLINGS = {"≤": "<=", "≥": ">=", "=<": "<=", "=>": ">=", "==": "=", "\u2212": "-", "worst-case": "worst case"}
_RELATION = re.compile(r"(.+?) ?(<=?|>=?|(?<![ (]a)(?<![ (]a )=) ?(.*)")  # but not the = of gEUD(a=8)
_MISS = re.compile(r"(squared? )?(deviation|overdos(?:e|ing)|underdos(?:e|ing))(?: (?:from|above|below|of))?(?: (.+))?")
_SPARING = re.compile(r"(.+?) sparing (.+)")
_QUOTED = re.compile(r'("(?:[^"\\]|\\.)*")\s*:(.*)')


@dataclass(frozen=True)
class Line:
    """A goal has a `relation`, and is a hard limit unless it has a weight. Any other line but a priority is a cost."""

    structure: str | None  # None for the beams
    action: str  # a relation, a miss, "minimize", "maximize", "smoothness" or "priority"
    measure: Measure | None = None
    level: float | None = None
    weight: float | None = None
    squared: bool = True
    sparing: float = 0.0  # of a miss: the worst so many % of the voxels cost nothing
    scenarios: str | None = None  # by default the plan's rule
    whole: bool | None = None  # whether it takes in the voxels of higher priorities; by default only a goal does

    @property
    def is_goal(self) -> bool:
        return self.action in RELATIONS

    @property
    def is_hard(self) -> bool:
        return self.is_goal and self.weight is None

    @property
    def covers_whole(self) -> bool:
        return self.is_goal if self.whole is None else self.whole

    @property
    def subject(self) -> str:
        """The line without its numbers and options. A change to a plan replaces the line of the same subject."""
        return f"{_quoted(self.structure)}: {self._what()}"

    def _what(self) -> str:
        if self.is_goal:
            return f"{self.measure} {self.action}"
        if self.action in MISSES:
            return f"squared {self.action}" if self.squared else self.action
        return f"{self.action} {self.measure}" if self.measure else self.action

    @property
    def words(self) -> str:
        """All but the structure and the weight."""
        words = self._what()
        if self.level is not None:
            unit = self.measure.unit if self.measure else "Gy"
            unit = "" if self.action == "priority" or self.structure is None else unit
            words += f" {shown(self.level)}{' ' * (unit not in ('', '%'))}{unit}"
        if self.sparing:
            words += f" sparing {shown(self.sparing)}%"
        options = [
            "linear" if self.is_goal and not self.squared else None,
            self.scenarios,
            None if self.whole is None else "whole" if self.whole else "exclusive",
        ]
        return ", ".join([words, *filter(None, options)])

    @property
    def without_weight(self) -> str:
        return f"{_quoted(self.structure)}: {self.words}"

    def __str__(self) -> str:
        return self.without_weight + ("" if self.weight is None else f", weight {shown(self.weight)}")

    def completed(self) -> "Line":
        """With the default weight, once it is known to lack nothing and to be convex or a count."""
        if self.level is None and (self.is_goal or self.action in (*MISSES, "priority")):
            raise InvalidInput(f"it needs a number after {self._what()!r}")
        if self.structure is None and not (self.action == "smoothness" or self._what() == "max <="):
            raise InvalidInput("the beams take only 'smoothness' and 'max <= NUMBER'")
        if self.action == "smoothness" and self.structure is not None:
            raise InvalidInput(f"smoothness is of the beams; write '{BEAMS}: smoothness'")
        if self.sparing and self.action == "deviation":
            raise InvalidInput("only an overdose or an underdose can spare voxels")
        if self.measure:
            self._check_direction(self.measure)
        if self.is_hard and self.scenarios == "expected":
            raise InvalidInput("a hard limit holds in the nominal scenario or in the worst case; or give it a weight")
        return self if self.is_goal or self.action == "priority" or self.weight is not None else replace(self, weight=1)

    def _check_direction(self, measure: Measure) -> None:
        if measure.counts_voxels:
            if self.action not in ("<=", ">="):
                raise InvalidInput(f"{measure} needs <= or >= and a level; a tail's mean, as 'hottest 10%', does not")
            return
        if measure.kind == "mean" or (self.is_goal and self.weight == 0):
            return
        if self.action not in ((">=", "maximize") if measure.is_concave else ("<=", "minimize")):
            way = "up" if measure.is_concave else "down"
            raise InvalidInput(
                f"{measure} can only be held {way}, or the plan would not be convex. "
                "With weight 0 a goal is only reported"
            )


def _quoted(name: str | None) -> str:
    if name is None:
        return BEAMS
    plain = name.isprintable() and name == name.strip() and ":" not in name and name[:1] not in '"#'
    return name if plain and name.lower() not in (BEAMS, SCENARIOS) else json.dumps(name, ensure_ascii=not plain)


def about(structure: str | None, words: str) -> str:
    """A line's text."""
    return f"{_quoted(structure)}: {words}"


def split_line(text: str) -> tuple[str, bool, list[str]]:
    """What stands before the colon, whether that was in quotes, and the parts after it in one spelling."""
    if match := _QUOTED.fullmatch(text := text.strip()):
        try:
            name, rest = json.loads(match[1]), match[2]
        except ValueError:
            raise InvalidInput("the name in quotes has a stray backslash") from None
    elif ":" in text:
        name, rest = (part.strip() for part in text.split(":", 1))
    else:
        raise InvalidInput("it must begin with a structure and a colon, as in 'PTV: D95% >= 50 Gy'")
    rest = " ".join(unicodedata.normalize("NFKC", rest).split("#")[0].lower().split())
    for spelling, usual in _SPELLINGS.items():
        rest = rest.replace(spelling, usual)
    if doubtful := re.search(r"(?<![\d.])[1-9]\d{0,2},\d{3}(?!\d)", rest):
        raise InvalidInput(f"{doubtful[0]} can be read in two ways; write it with a decimal point, or with no mark")
    parts = [part.strip() for part in re.split("[,;]", re.sub(r"(?<=\d),(?=\d)", ".", rest))]
    return name, bool(match), [part for part in parts if part] or [""]


def parse_fields(parts: list[str]) -> dict[str, Any]:
    """Only those of a `Line` that the parts give. `remove` is among them if it was said."""
    fields = _parse_action(parts[0])
    for option in parts[1:]:
        if match := re.fullmatch(r"(?:weight|penalty) ?=? ?(.+)", option):
            fields["weight"], unit = quantity(match[1])
            if unit:
                raise InvalidInput(f"a weight has no unit, but this one has {unit}")
        elif option in SCENARIO_RULES:
            fields["scenarios"] = option
        elif option in ("whole", "exclusive"):
            fields["whole"] = option == "whole"
        elif option in ("linear", "squared", "hard") and fields["action"] in RELATIONS:
            fields |= {"weight": None} if option == "hard" else {"squared": option == "squared"}
        elif option == "remove":
            fields["remove"] = True
        else:
            raise InvalidInput(
                f"{option!r:.40} is not an option here. They are: weight NUMBER, {', '.join(SCENARIO_RULES)}, "
                "whole, exclusive and remove; and for a goal, hard and linear"
            )
    return fields


def _parse_action(text: str) -> dict[str, Any]:
    if text == "smoothness":
        return {"action": text}
    if match := re.fullmatch(rf"priority(?: ?=? ?({NUMBER}))?", text):
        return {"action": "priority"} | ({"level": float(match[1])} if match[1] else {})
    if match := _MISS.fullmatch(text):
        fields: dict[str, Any] = {"action": match[2].replace("dosing", "dose"), "squared": bool(match[1])}
        if sparing := _SPARING.fullmatch(match[3] or ""):
            share, unit = volume_in(sparing[2])
            if unit != "%":
                raise InvalidInput("the volume to spare must be in %")
            return fields | {"level": dose_in(sparing[1]), "sparing": share}
        return fields | ({"level": dose_in(match[3])} if match[3] else {})
    if match := _RELATION.fullmatch(text):
        measure = Measure.parse(match[1])
        fields = {"action": match[2].removesuffix("=") + "=", "measure": measure}
        if match[3] and measure.kind == "V":
            level, unit = volume_in(match[3])
            return fields | {"level": level, "measure": replace(measure, volume_unit=unit)}
        return fields | ({"level": dose_in(match[3])} if match[3] else {})
    match = re.fullmatch(r"(?:(minimi|maximi)[sz]e )?(.*)", text)
    assert match is not None
    try:
        measure = Measure.parse(match[2])
    except InvalidInput:
        if match[1] or re.match(r"g?eud|[dv] ?\d", text):
            raise
        raise InvalidInput(
            f"{text!r:.60} is not an objective that Proxserve has. Write a goal on {EXAMPLES}, as in 'mean <= 12 Gy'; "
            "'minimize' and such a measure; or 'squared deviation', 'overdose' or 'underdose' and a dose"
        ) from None
    usual = "maximize" if measure.is_concave else "minimize"
    return {"action": f"{match[1]}ze" if match[1] else usual, "measure": measure}
