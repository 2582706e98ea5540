"""The CPU's side of the back-end seam."""

from typing import Any

import numpy as np
import psutil

from proxserve.solver.arrays import Floats, Matrix
from proxserve.solver.backends.cpu.inverse import TriangularInverse
from proxserve.solver.backends.cpu.jit import compiled_kernel
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cpu.space import HOST
from proxserve.solver.backends.interface import Kernel, Space, SparseFactor


class CpuBackend:
    name = "cpu"
    space: Space = HOST
    out_of_memory: tuple[type[BaseException], ...] = (MemoryError,)
    speed = 12e9

    def activate(self) -> None:
        """There is only one."""

    def ran_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, self.out_of_memory)

    def works(self) -> bool:
        return True

    def zeros(self, size: int) -> Floats:
        return np.zeros(size)

    def upload(self, array: Any) -> Any:
        return array

    def download(self, vector: Floats) -> Floats:
        return vector.copy()

    def launch(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        compiled_kernel(kernel)(0, count, 1, *arguments)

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

    def gram_inverse(self, operator: Any, gram: Any = None) -> TriangularInverse:
        return TriangularInverse(operator.gram()) if gram is None else TriangularInverse(gram, keep=False)

    def ldl_inverse(self, factor: SparseFactor) -> SparseFactor:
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
