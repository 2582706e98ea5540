"""How one run of the engine ended."""

from dataclasses import dataclass

from proxserve.solver.arrays import Floats
from proxserve.solver.model import Point
from proxserve.solver.result import Status
from proxserve.solver.verdict import Verdict


@dataclass
class Outcome:
    status: Status
    point: Point
    verdict: Verdict
    natural: Floats  # the units of the verdict's equilibrated measures; 0 for a folded row
    ray: Floats | None = None  # the certificate, when infeasible or unbounded
    rho: float | None = None

    @property
    def final(self) -> bool:
        return self.status != "max_iter"
