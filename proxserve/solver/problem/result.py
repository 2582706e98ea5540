"""What a solve starts from, reports as it goes, and returns."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from proxserve.solver.arrays import Floats, Ints, finite, first_unusable, real_number, vector
from proxserve.solver.errors import InvalidInput

Status = Literal["solved", "feasible", "infeasible", "unbounded", "max_iter", "time_limit", "numerical_error"]

ADVICE: dict[Status, str] = {
    "feasible": "Every bound holds. A quantile is not convex, so a better x may exist.",
    "infeasible": "No x meets the constraints. Relax those that conflict lists, the first ones most.",
    "unbounded": "The objective falls without end along the direction in x. Add a bound or a penalty on it.",
    "max_iter": "The tolerance was not reached within max_iter. Re-solve to go on from here, "
    "raise max_iter, or loosen rel_tol.",
    "time_limit": "The tolerance was not reached within time_limit. Re-solve to go on from here, "
    "raise time_limit, or loosen rel_tol.",
    "numerical_error": "The iterates overflowed. Rescale the data so that its sizes are nearer 1, "
    "or set precision to float64.",
}


@dataclass(frozen=True)
class WarmStart:
    """Graph form uses x, y, mu and nu; cone form x, s and y. Whatever is missing is estimated."""

    x: Any = None
    nu: Any = None
    y: Any = None
    mu: Any = None
    s: Any = None
    rho: float | None = None
    rows: Ints | None = None  # the rows that the earlier solve iterated on, and so the key of its factorization
    shares: Floats | None = None  # how the earlier solve's duals were shared among terms that overlap

    def check(self, rows: int, columns: int) -> "WarmStart":
        """The same start with its vectors checked and in float64."""
        vectors = {}
        for name in ("x", "mu", "y", "nu", "s"):
            size, what = (columns, "columns") if name in ("x", "mu") else (rows, "rows")
            if (value := getattr(self, name)) is not None:
                vectors[name] = vector(value, f"warm_start.{name}", size, what)
        earlier = None if self.rows is None else np.atleast_1d(self.rows)
        if earlier is not None and earlier.dtype.kind != "i":
            earlier = finite(earlier, "warm_start.rows").astype(np.int64)
        if earlier is not None and earlier.size and not 0 <= earlier.min() <= earlier.max() < rows:
            raise InvalidInput("warm_start comes from a problem with more rows")
        rho = None if self.rho is None else real_number(self.rho, "warm_start.rho")
        if rho is not None and not 0 <= rho < np.inf:
            raise InvalidInput(f"warm_start.rho is {rho!r}, but must be finite and not negative")
        shares = None if self.shares is None else np.atleast_1d(finite(self.shares, "warm_start.shares"))
        return WarmStart(**vectors, rho=rho, rows=earlier, shares=shares)

    def beyond(self, earlier: "WarmStart", share: float) -> "WarmStart":
        """This start, moved on by `share` of its change since `earlier`."""
        pairs = {name: (getattr(self, name), getattr(earlier, name)) for name in ("x", "mu", "y", "nu", "s")}
        moved = {
            name: now + share * (now - then)
            for name, (now, then) in pairs.items()
            if then is not None and now is not None
        }
        usable = all(first_unusable(vector) is None for vector in moved.values())
        return replace(self, **moved) if usable else self


@dataclass(frozen=True)
class Progress:
    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


@dataclass(frozen=True)
class PathStep:
    """What a path keeps of each of its solves."""

    status: Status
    x: Floats
    objective: float
    lower_bound: float | None
    iterations: int
    conflict: list[str] | list[int] | None = None


@dataclass
class Result:
    """The residuals and the gap are relative: each is at most `rel_tol` when the status is `solved`."""

    status: Status
    objective: float
    vectors: dict[str, Floats]
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int = 0
    newton_steps: int = 0
    factorization: Literal["computed", "cached"] = "computed"
    refactorizations: int = 0
    warm_started: bool = False
    device: str = "cpu"
    projector: str = "direct"
    precision: str = "float64"
    timings: dict[str, float] = field(default_factory=dict)
    rho: float | None = None
    rows: Ints | None = None
    method: str = "admm"  # the one that finished
    lower_bound: float | None = None  # no x does better; None where no feasible dual point was found
    conflict: list[str] | list[int] | None = None  # when infeasible: the terms, or cone form's rows, heaviest first
    note: str | None = None  # on how the data was read
    advice: str | None = None  # in place of the usual for its status
    shares: Floats | None = None  # for a re-solve: see `WarmStart`
    Ax: Floats | None = None  # if the solve ended by computing it: see `Solver.product`

    @property
    def message(self) -> str | None:
        return " ".join(filter(None, (self.advice or ADVICE.get(self.status), self.note))) or None

    @property
    def x(self) -> Floats:
        return self.vectors["x"]

    @property
    def y(self) -> Floats:
        return self.vectors["y"]

    @property
    def mu(self) -> Floats:
        return self.vectors["mu"]

    @property
    def nu(self) -> Floats:
        return self.vectors["nu"]

    @property
    def s(self) -> Floats:
        return self.vectors["s"]

    def warm_start(self) -> WarmStart | None:
        """Where a re-solve should begin; a certificate is no place to begin."""
        if self.status in ("infeasible", "unbounded", "numerical_error"):
            return None
        return WarmStart(**self.vectors, rho=self.rho, rows=self.rows, shares=self.shares)
