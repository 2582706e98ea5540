"""The CPU's side of the back-end seam."""

from typing import Any

import numpy as np
import psutil
from scipy.linalg import get_lapack_funcs

from proxserve.solver.arrays import Floats, Matrix, Reals
from proxserve.solver.backend import Kernel
from proxserve.solver.cpu.jit import KERNELS, THREADS, compiled
from proxserve.solver.cpu.matrix import HostMatrix
from proxserve.solver.cpu.threads import blas_threads
from proxserve.solver.linear.ldl import Ldl


@compiled(_nrt=False)
def mirror_lower(square: Reals) -> None:
    for top in range(0, len(square), 32):
        for left in range(0, top + 1, 32):
            for i in range(top, min(top + 32, len(square))):
                for j in range(left, min(left + 32, i)):
                    square[j, i] = square[i, j]


def factor_threads(side: int) -> Any:
    """All threads for a factorization that outlasts their spinning afterwards."""
    return blas_threads(THREADS if side >= 1200 else 1)


class CpuBackend:
    name = "cpu"
    out_of_memory: tuple[type[BaseException], ...] = (MemoryError,)
    speed = 12e9

    def activate(self) -> None:
        """There is only one."""

    def zeros(self, size: int) -> Floats:
        return np.zeros(size)

    def upload(self, array: Any) -> Any:
        return array

    def download(self, vector: Floats) -> Floats:
        return vector.copy()

    def launch(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        KERNELS[kernel](0, count, 1, *arguments)

    def partial_sums(self, count: int, width: int) -> Floats:
        return np.zeros(width)

    def totals(self, partial: Floats, width: int, maxima: int = 0) -> list[float]:
        return partial.tolist()

    def dot(self, u: Floats, v: Floats, out: Floats) -> None:
        out[0] = u @ v

    def eigh(self, matrices: Floats, side: int) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(matrices.reshape(-1, side, side))
        return values.ravel(), vectors.ravel()

    def operator(self, matrix: Matrix) -> HostMatrix:
        return HostMatrix(matrix)

    def gram_inverse(self, operator: HostMatrix) -> HostMatrix:
        """Explicit, since one threaded product is faster than two triangular solves. The loop refines its error."""
        gram = operator.gram()
        gram.flat[:: len(gram) + 1] += 1
        factor, invert = get_lapack_funcs(("potrf", "potri"), (gram,))
        with factor_threads(len(gram)):
            upper, failure = factor(gram.T, overwrite_a=True, clean=False)
            if failure:
                raise np.linalg.LinAlgError("I + A'A is not positive definite in this precision")
            inverse = invert(upper, overwrite_c=True)[0].T
        mirror_lower(inverse)
        return HostMatrix(inverse)

    def ldl_inverse(self, factor: Ldl) -> Ldl:
        return factor

    def memory(self) -> int:
        """The machine's memory, or its container's limit."""
        try:
            with open("/sys/fs/cgroup/memory.max") as limit:
                return min(int(limit.read()), psutil.virtual_memory().total)
        except (OSError, ValueError):
            return psutil.virtual_memory().total

    def release(self) -> None:
        """NumPy frees at once."""


CPU = CpuBackend()
