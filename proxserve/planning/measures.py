"""What a clinic measures of a structure's dose: its mean, D95%, V20Gy, gEUD and the like. Doses are in Gy."""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.solver.arrays import Floats
from proxserve.solver.functions.statistics import COUNT_ROUNDING, Groups, Statistic
from proxserve.solver.problem.statistic_checks import LARGEST_POWER

Kind = Literal["mean", "max", "min", "D", "V", "gEUD", "hottest", "coldest"]

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
EXAMPLES = "mean, max, min, D95%, D2cc, V20Gy, gEUD(8), hottest 10% or coldest 5%"
_QUANTITY = re.compile(rf"({NUMBER}) ?(gy(?: ?\(?rbe\)?)?|cgy|%|cc|cm3|ml)?")
_PLAIN = re.compile(r"d?_? ?(mean|max|min)(?:imum)?(?: dose)?")
_GEUD = re.compile(rf"g?eud ?\(? ?(?:a ?= ?)?({NUMBER}) ?\)?")
_WITH_A_QUANTITY = re.compile(r"(d|v|hottest|coldest)_? ?\(?([-+.\d].*?)\)?")


def shown(value: float) -> str:
    """Short, and exact when it is read again."""
    return repr(float(value)).removesuffix(".0")


def quantity(text: str) -> tuple[float, str]:
    """A number in lower case, and its unit: Gy, %, cc or none."""
    if not (match := _QUANTITY.fullmatch(text.strip())) or not math.isfinite(value := float(match[1])):
        raise InvalidInput(f"{text.strip()!r:.40} is not a number with a unit of Gy, cGy, % or cc")
    if value < 0:
        raise InvalidInput(f"{text.strip()!r:.40} must not be negative")
    unit = match[2] or ""
    if unit == "cgy":
        return value / 100, "Gy"
    return value, "Gy" if unit.startswith("gy") else "cc" if unit in ("cm3", "ml") else unit


def dose_in(text: str) -> float:
    value, unit = quantity(text)
    if unit not in ("", "Gy"):
        raise InvalidInput(f"{text.strip()!r:.40} stands for a dose, so give it in Gy")
    return value


def volume_in(text: str) -> tuple[float, str]:
    """With no unit it is in %."""
    value, unit = quantity(text)
    if unit == "Gy":
        raise InvalidInput(f"{text.strip()!r:.40} stands for a volume, so give it in % or cc")
    if unit != "cc" and value > 100:
        raise InvalidInput(f"{text.strip()!r:.40} is more than 100% of the volume")
    return value, unit or "%"


def voxels_in(volume: float, unit: str, count: int, voxel_cc: float | None) -> float:
    """How many of a structure's `count` voxels make up this volume."""
    if unit == "%":
        return volume / 100 * count
    if voxel_cc is None:
        raise InvalidInput("the case has no grid, so a volume in cc is unknown; give it in %")
    return volume / voxel_cc


def rounded_up(voxels: float) -> int:
    return math.ceil(voxels - COUNT_ROUNDING)


def rounded_down(voxels: float) -> int:
    return math.floor(voxels + COUNT_ROUNDING)


@dataclass(frozen=True)
class Measure:
    """Dx is the least dose among the hottest x of the volume. Vx is the volume that gets x or more."""

    kind: Kind
    parameter: float = 0.0  # a volume, a dose or an exponent
    volume_unit: str = "%"  # of the parameter, or for V of the value

    @staticmethod
    def parse(given: str) -> "Measure":
        text = " ".join(given.lower().split())
        kind: Any
        if match := _PLAIN.fullmatch(text):
            kind = match[1]
            return Measure(kind)
        if match := _GEUD.fullmatch(text):
            exponent = float(match[1])
            if 0 <= exponent < 1 or abs(exponent) > LARGEST_POWER:
                raise InvalidInput(f"a gEUD's exponent must be at least 1 or negative, and at most {LARGEST_POWER}")
            return Measure("mean") if exponent == 1 else Measure("gEUD", exponent)
        if not (match := _WITH_A_QUANTITY.fullmatch(text)):
            raise InvalidInput(f"{given.strip()!r:.60} is not a measure such as {EXAMPLES}")
        if match[1] == "v":
            return Measure("V", dose_in(match[2]))
        kind = "D" if match[1] == "d" else match[1]
        return Measure(kind, *volume_in(match[2]))

    def __str__(self) -> str:
        number = shown(self.parameter)
        return {
            "D": f"D{number}{self.volume_unit}",
            "V": f"V{number}Gy",
            "gEUD": f"gEUD({number})",
            "hottest": f"hottest {number}{self.volume_unit}",
            "coldest": f"coldest {number}{self.volume_unit}",
        }.get(self.kind, self.kind)

    @property
    def unit(self) -> str:
        return self.volume_unit if self.kind == "V" else "Gy"

    @property
    def counts_voxels(self) -> bool:
        return self.kind in ("D", "V")

    @property
    def is_concave(self) -> bool:
        """Whether a convex plan can only hold it up."""
        return self.kind in ("min", "coldest") or self.parameter < 0

    def rank(self, count: int, voxel_cc: float | None) -> int:
        """Of Dx: which voxel has that dose, from 1 for the hottest."""
        return min(max(rounded_up(voxels_in(self.parameter, self.volume_unit, count, voxel_cc)), 1), count)

    def statistic(self, count: int = 1, voxel_cc: float | None = 1.0) -> Statistic:
        """Of any measure but Dx and Vx: the solver's name for it."""
        if self.kind in ("hottest", "coldest"):
            voxels = voxels_in(self.parameter, self.volume_unit, count, voxel_cc)
            return Statistic("top" if self.kind == "hottest" else "bottom", min(max(voxels, 1) / count, 1.0))
        return Statistic("power_mean", self.parameter) if self.kind == "gEUD" else Statistic(self.kind)

    def of(self, doses: Floats, voxel_cc: float | None) -> float:
        count = len(doses)
        if self.kind == "V":
            return int(np.count_nonzero(doses >= self.parameter)) / voxels_in(1, self.volume_unit, count, voxel_cc)
        if self.kind == "D":
            place = count - self.rank(count, voxel_cc)
            return float(np.partition(doses, place)[place])
        return float(self.statistic(count, voxel_cc).values(doses, Groups(np.array([count])))[0])
