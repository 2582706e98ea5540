"""Which models the descent takes, and what it keeps of a matrix between solves."""

import numpy as np

from proxserve.solver import scaling, tuning
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.folding import CONSTANT_SLOPE, KINKED, Folder
from proxserve.solver.settings import Settings


def suits(folder: Folder, settings: Settings) -> bool:
    """Any setting that speaks of splitting asks for splitting."""
    A, n = folder.whole.A, folder.whole.columns
    if A.entries < max(tuning.TALL_ENTRIES, tuning.TALL_FILL * n * n) or n > tuning.TALL_COLUMNS:
        return False
    plain = settings.newton and settings.adaptive_rho and not (settings.rho or settings.alpha)
    if not (plain and settings.projector != "indirect" and settings.precision == "auto"):
        return False
    kinked, flat = (np.count_nonzero(folder.kinds == kind) for kind in (KINKED, CONSTANT_SLOPE))
    return bool(kinked + flat == len(folder.kinds) and kinked >= tuning.TALL_FROM * n)


class Outline:
    """Only the scaling: each Hessian has other rows, so no factorization would serve twice."""

    kind = "gram"

    def __init__(self, A: HostMatrix) -> None:
        self.matrix, self.precision = A, A.dtype.name
        d, e = scaling.balance(A)
        self.natural = np.concatenate([e, 1 / d])
        self.nbytes = self.natural.nbytes + A.rows.nbytes
