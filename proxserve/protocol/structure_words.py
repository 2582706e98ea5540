"""The words of a `Structure`, and the term that they stand for. A re-solve takes them as the builder does."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.solver.arrays import finite, require
from proxserve.solver.problem.terms import Term

WORDS = ("prescription", "under", "over", "weight", "limit", "min_dose", "max_dose")
_BOUNDS = {"min_dose": "lower", "max_dose": "upper"}
_DEFAULTS = {"prescription": None, "under": 1.0, "over": 1.0, "weight": 1.0, "limit": None}


def cost_of(words: Mapping[str, Any], label: str) -> dict[str, Any]:
    """The fields of a term. `label` begins an error."""
    for name in ("under", "over", "weight"):
        value = finite(words[name], f"{label}{name}")
        require(value >= 0, value, f"{label}{name}", "must not be negative")
    if words["prescription"] is None:
        shape = {"h": "identity"} if words["limit"] is None else {"h": "max_pos0", "b": words["limit"]}
        return shape | {"c": words["weight"]}
    if words["limit"] is not None:
        raise InvalidInput(f"{label}limit cannot go with a prescription; use over or max_dose")
    under, over = words["under"], words["over"]
    return {"h": "abs", "b": words["prescription"], "c": (over + under) / 2, "d": (over - under) / 2}


def offset_of(d: Any, b: Any, count: int) -> float:
    """What makes the prescribed dose cost nothing."""
    return -float(np.broadcast_to(np.multiply(d, b), count).sum())


def words_of(term: Term, label: str) -> dict[str, Any]:
    if term.of is None and np.all(term.a == 1):
        if term.h == "abs":
            return _DEFAULTS | {"prescription": term.b, "under": term.c - term.d, "over": term.c + term.d}
        if term.h in ("identity", "max_pos0") and not np.any(term.d):
            return _DEFAULTS | {"weight": term.c, "limit": term.b if term.h == "max_pos0" else None}
    raise InvalidInput(f"{label} is not the cost of a Structure; change it by the fields of a term, such as c and b")


def as_fields(term: Term, given: Mapping[str, Any], label: str) -> dict[str, Any]:
    """A change to `term`, with any of these words put as the fields of a term."""
    fields = {_BOUNDS.get(key, key): value for key, value in given.items() if key not in _DEFAULTS}
    if not (said := {key: value for key, value in given.items() if key in _DEFAULTS}):
        return fields
    if mixed := set(fields) & set("habcd"):
        raise InvalidInput(f"{label} has both {min(said)} and {min(mixed)}; give one kind of word")
    words = words_of(term, label) | said
    is_target = words["prescription"] is not None
    if idle := set(said) & ({"weight"} if is_target else {"under", "over"}):
        takes = (
            "has a prescription, so it takes under and over" if is_target else "has no prescription, so it takes weight"
        )
        raise InvalidInput(f"{label}.{min(idle)} does not apply: the structure {takes}")
    return {"b": 0.0, "d": 0.0} | cost_of(words, f"{label}.") | fields


def check_target(term: Term, label: str) -> None:
    """A negative weight would reward dose without end."""
    if term.h == "abs" and np.any(abs(term.d) > term.c):
        under, over = np.mean(term.c - term.d), np.mean(term.c + term.d)
        raise InvalidInput(
            f"{label} would make the weights of {term.name!r} under {under:g} and over {over:g}, since c is their mean "
            "and d half their difference. Give under and over themselves"
        )
