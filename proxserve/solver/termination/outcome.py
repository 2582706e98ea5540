"""How one run of a method ended."""

from dataclasses import dataclass
from typing import Literal

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.problem.model import Point
from proxserve.solver.problem.result import Status
from proxserve.solver.termination.optimality import Residuals

RunStatus = Status | Literal["stalled"]  # the method gave up with budget to spare; users never see this


@dataclass(frozen=True)
class Origin:
    """Which method made an outcome, and on what."""

    method: str
    projector: str
    precision: str
    rows: Ints | None  # of the user's matrix, if they are the key of a factorization


@dataclass
class Outcome:
    status: RunStatus
    point: Point
    residuals: Residuals
    natural: Floats  # each coordinate's unit under equilibration; 0 for an eliminated row
    origin: Origin
    ray: Floats | None = None  # the certificate, when infeasible or unbounded
    rho: float | None = None
    advice: str | None = None  # in place of the usual for its status
    Ax: Floats | None = None  # of the point's x, if a reduction has computed it

    @property
    def final(self) -> bool:
        """Whether no other method should be tried. If one is, it may start from `point`."""
        return self.status not in ("stalled", "max_iter")
