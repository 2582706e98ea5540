"""The objectives and constraints of matRad and pyRadPlan, as the lines of a plan."""

import math
from collections.abc import Sequence
from typing import Any

from proxserve.errors import InvalidInput
from proxserve.planning.measures import shown

_MISSES = {"SquaredDeviation": "deviation", "SquaredOverdosing": "overdose", "SquaredUnderdosing": "underdose"}
_ROBUSTNESS = {"none": "", "stoch": ", expected", "vwwc": ", worst case"}
ONE_SIDED_EUD = "an EUD objective is paid only on the costly side of its dose, since the other side is not convex"


class Lacking(InvalidInput):
    """Proxserve has no such objective."""


def short_name(class_name: str) -> str:
    return class_name.rpartition(".")[2].removeprefix("matRad_")


def words_of(name: str, parameters: Sequence[Any], penalty: float, robustness: str = "none") -> list[str]:
    """The words of one objective or constraint, by its `short_name`. A constraint may take two lines, or none."""
    if (option := _ROBUSTNESS.get(robustness.lower())) is None:
        raise Lacking(f"{name} with the robustness {robustness}")
    try:
        if name.startswith("MinMax"):
            if "expected" in option:
                raise Lacking(f"{name} with the robustness {robustness}")
            return [f"{words}, exclusive{option}" for words in _constraint(name, parameters)]
        return [f"{_objective(name, parameters)}{option}, weight {shown(penalty)}"]
    except Lacking:
        raise
    except (LookupError, TypeError, ValueError):
        raise InvalidInput(f"{name} cannot have the parameters {list(parameters)!r:.80}") from None


def _is_linear(difference: Any) -> bool:
    """matRad numbers the choices, and pyRadPlan names them."""
    return {"linear": True, "quadratic": False, 1: True, 2: False}[
        difference.lower() if isinstance(difference, str) else difference
    ]


def _objective(name: str, parameters: Sequence[Any]) -> str:
    if name in _MISSES:
        return f"squared {_MISSES[name]} {shown(parameters[0])}"
    if name == "MaxDVH":
        return f"squared overdose {shown(parameters[0])} sparing {shown(parameters[1])}%"
    if name == "MinDVH":
        return f"squared underdose {shown(parameters[0])} sparing {shown(100 - parameters[1])}%"
    if name == "MeanDose":
        linear = len(parameters) < 2 or _is_linear(parameters[1])
        return f"mean = {shown(parameters[0] if parameters else 0)}, exclusive" + ", linear" * linear
    if name == "EUD":
        from_pyradplan = len(parameters) > 2  # whose k is the inverse of the exponent
        exponent = 1 / parameters[1] if from_pyradplan and parameters[1] else parameters[1]
        relation = "=" if exponent == 1 else "<=" if exponent > 1 else ">="
        linear = from_pyradplan and _is_linear(parameters[2])
        return f"{_geud(exponent)} {relation} {shown(parameters[0])}, exclusive" + ", linear" * linear
    raise Lacking(name)


def _geud(exponent: float) -> str:
    if 0 <= exponent < 1:
        raise Lacking(f"an EUD with the exponent {exponent:g}")
    return f"gEUD({shown(exponent)})"


def _constraint(name: str, parameters: Sequence[Any]) -> list[str]:
    if name in ("MinMaxDose", "MinMaxMeanDose"):
        low, high = parameters[:2]
        measures = ("min", "max") if name == "MinMaxDose" else ("mean", "mean")
    elif name in ("MinMaxEUD", "MinMaxDVH"):
        parameter, low, high = parameters[:3]
        measures = (_geud(parameter) if name == "MinMaxEUD" else f"V{shown(parameter)}Gy",) * 2
        high = math.inf if name == "MinMaxDVH" and high >= 100 else high
        if name == "MinMaxEUD" and ((parameter > 1 and low > 0) or (parameter < 0 and high < math.inf)):
            raise Lacking(f"MinMaxEUD that holds gEUD({parameter:g}) {'up' if parameter > 0 else 'down'}")
    else:
        raise Lacking(name)
    return [f"{measures[0]} >= {shown(low)}"] * (low > 0) + [f"{measures[1]} <= {shown(high)}"] * (high < math.inf)
