"""Newton systems [[diag(top), A'], [A, -diag(bottom)]] for separable costs, dense or sparse."""

from collections.abc import Callable

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.interface import in_host_memory
from proxserve.solver.backends.scaled import ScaledOperator
from proxserve.solver.presolve.scaled_system import ScaledSystem
from proxserve.solver.problem.model import Model

OWN_COPY_UP_TO = 20_000_000  # entries; a larger matrix steers the steps through its single-precision copy


def refined(
    solve: Callable[[Floats], Floats],
    residual: Callable[[Floats], Floats],
    rhs: Floats,
    most: int,
    tolerance: float = 1e-12,
) -> tuple[Floats, float]:
    """Iterative refinement, which undoes the regularization of a factorization for as long as it gains.

    Returns the answer and its relative residual, or 0 for that if no refinement was asked for.
    """
    answer = solve(rhs)
    size = abs(rhs).max()
    if not most:
        return answer, 0.0
    miss = residual(answer)
    error = abs(miss).max()
    for _ in range(most):
        if not error > tolerance * size:
            break
        better = answer + solve(miss)
        miss = residual(better)
        before = error
        error = abs(miss).max()
        if error < before:
            answer = better
        if not error < before / 2:
            break
    return answer, error / (size + 1e-300)


class SeparableSystem:
    """On the system matrix, so in the units `system.unit`."""

    def __init__(self, model: Model, system: ScaledSystem, checkpoint: Callable[[], None]) -> None:
        self._n = model.columns
        self._wide = system.wide
        self._checkpoint = checkpoint
        self._pattern = system.pattern
        self._ldl = self._pattern.new_factor() if self._pattern else None
        usable = system.precision == "float64" or (model.A.entries > OWN_COPY_UP_TO and not self._pattern)
        d = 1 / system.unit[self._n :]
        e = system.unit[: self._n]
        self._B: HostMatrix | ScaledOperator
        if isinstance(system.B, HostMatrix) and usable:
            self._B = system.B
        elif not (self._pattern or in_host_memory(model.A)):
            self._B = ScaledOperator(model.A, d, e, np.float64, self._wide)
        else:
            dtype = np.float64 if model.A.entries <= OWN_COPY_UP_TO else system.precision
            self._B = HostMatrix(model.A.scaled(d, e, dtype, transposed=self._wide))

    def factor(self, top: Floats, bottom: Floats, top_floor: Floats, bottom_floor: Floats) -> None:
        """The floors regularize the factorization only."""
        self._diagonal = np.concatenate([top, -bottom])
        top = top + top_floor
        bottom = bottom + bottom_floor
        if self._pattern and self._ldl:
            self._ldl.factor(self._pattern.values(top, bottom), self._checkpoint, smallest=1e-30, boost=1e30)
            return
        self._long, short = (top, bottom) if self._wide else (bottom, top)
        gram = self._B.gram(1 / self._long, self._checkpoint)
        space = self._B.space
        if not (inverse := space.cholesky(gram, space.get(gram.diagonal()) + short, (1e-15, 1e-12, 1e-9, 1e-6))):
            raise np.linalg.LinAlgError("the Newton system is singular")
        self._inverse = inverse

    def _solve(self, rhs: Floats) -> Floats:
        if self._ldl:
            return self._ldl.solve(rhs)
        B = self._B
        upper = rhs[: self._n]
        lower = rhs[self._n :]
        if self._wide:
            dnu = self._inverse(B.transposed_dot(upper / self._long) - lower)
            return np.concatenate([(upper - B.dot(dnu)) / self._long, dnu])
        dx = self._inverse(upper + B.transposed_dot(lower / self._long))
        return np.concatenate([dx, (B.dot(dx) - lower) / self._long])

    def solve(self, rhs: Floats, refinements: int) -> tuple[Floats, Floats]:
        """(dx, dnu), and (A'dnu, A dx)."""
        answer, _ = refined(self._solve, lambda v: rhs - self._diagonal * v - self._product(v), rhs, refinements)
        return answer, self._product(answer)

    def _product(self, v: Floats) -> Floats:
        n = self._n
        space = self._B.space
        v = space.put(v)
        out = space.xp.empty(len(v), np.float64)
        self._B.both(*((v[n:], out[:n], v[:n], out[n:]) if self._wide else (v[:n], out[n:], v[n:], out[:n])))
        return space.get(out)
