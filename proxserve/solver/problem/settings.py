"""What a user may ask of a solve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import numpy as np

from proxserve.solver.arrays import real_number
from proxserve.solver.errors import InvalidInput

Stop = Literal["auto", "residual", "gap"]
Method = Literal["auto", "classic"]
Projector = Literal["auto", "direct", "indirect"]
Preconditioner = Literal["jacobi", "none"]
Precision = Literal["auto", "float32", "float64"]


MOST_ITERATIONS = 10**15  # stands for infinity


def _count(value: Any, field: str) -> int:
    number = min(real_number(value, field), MOST_ITERATIONS)
    if not float(number).is_integer():
        raise InvalidInput(f"{field} is {value!r}, but must be a whole number")
    return int(number)


def _switch(value: Any, field: str) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InvalidInput(f"{field} is {value!r:.40}, but must be true or false")
    return bool(value)


@dataclass(frozen=True)
class Settings:
    """docs/modelling.md gives each field's meaning. Numbers of any real type are kept as Python's own."""

    rel_tol: float = 1e-3
    abs_tol: float | None = None  # by default from the problem: see `termination/proof.py`
    max_iter: int = 100_000
    time_limit: float | None = None
    rho: float | None = None
    adaptive_rho: bool = True
    alpha: float | None = None
    stop: Stop = "auto"
    method: Method = "auto"
    projector: Projector = "auto"
    precision: Precision = "auto"
    preconditioner: Preconditioner = "jacobi"  # of the indirect projector
    newton: bool = True  # whether `auto` may take Newton steps: any method but ADMM

    def __post_init__(self) -> None:
        for name in ("rel_tol", "abs_tol", "time_limit", "rho", "alpha"):
            if (value := getattr(self, name)) is not None or name == "rel_tol":
                object.__setattr__(self, name, real_number(value, f"settings.{name}"))
        for name in ("adaptive_rho", "newton"):
            object.__setattr__(self, name, _switch(getattr(self, name), f"settings.{name}"))
        object.__setattr__(self, "max_iter", _count(self.max_iter, "settings.max_iter"))
        rules = (
            ("rel_tol", 0 < self.rel_tol < 1, "between 0 and 1"),
            ("abs_tol", self.abs_tol is None or 0 <= self.abs_tol < math.inf, "finite and not negative"),
            ("max_iter", self.max_iter >= 1, "at least 1"),
            ("time_limit", self.time_limit is None or self.time_limit > 0, "positive"),
            ("rho", self.rho is None or 1e-30 <= self.rho <= 1e30, "between 1e-30 and 1e30"),
            ("alpha", self.alpha is None or 0 < self.alpha < 2, "between 0 and 2"),
        )
        for name, holds, rule in rules:
            if not holds:
                raise InvalidInput(f"settings.{name} is {getattr(self, name)!r}, but must be {rule}")
        kinds = {
            "stop": Stop,
            "method": Method,
            "projector": Projector,
            "precision": Precision,
            "preconditioner": Preconditioner,
        }
        for name, choices in kinds.items():
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in get_args(choices):
                allowed = ", ".join(get_args(choices))
                raise InvalidInput(f"settings.{name} is {getattr(self, name)!r}, but must be one of {allowed}")

    @property
    def paper_abs_tol(self) -> float:
        """For the tests of the POGS paper, which have no default from the problem."""
        return 1e-4 if self.abs_tol is None else self.abs_tol

    @property
    def floor(self) -> float:
        """The size under which those tests turn absolute, at most 1."""
        return max(min(1.0, self.paper_abs_tol / self.rel_tol), 1e-12)


def make_settings(given: Mapping[str, Any]) -> Settings:
    if unknown := set(given) - {setting.name for setting in fields(Settings)}:
        raise InvalidInput(f"settings.{min(unknown)} is not a known field")
    return Settings(**given)
