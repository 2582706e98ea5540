"""The GPU's side of the back-end seam. It has run on a stand-in for CuPy only: see docs/gpu.md."""

from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Matrix
from proxserve.solver.backends.cuda.library import load_cupy
from proxserve.solver.backends.cuda.matrix import DeviceMatrix
from proxserve.solver.backends.cuda.space import DeviceSpace
from proxserve.solver.backends.cuda.translate import DOUBLE, INT, cuda_source, entry_name, parameter_types
from proxserve.solver.backends.cuda.triangular import LevelledLdl
from proxserve.solver.backends.interface import Kernel, Space, SparseFactor, Vector

THREADS_PER_BLOCK = 128
_NO_MEMORY = ("_STATUS_ALLOC_FAILED", "_STATUS_NOT_INITIALIZED", "cudaErrorMemoryAllocation", "ERROR_OUT_OF_MEMORY")
MOST_BLOCKS = 128  # a check downloads one row of sums for each thread
WIDEST_GRID = 65_536  # blocks, for a pass over a matrix
JACOBI_SIDE = 32  # the largest that cuSOLVER's batched eigenvalue solver is meant for


def _blocks(count: int, most: int = MOST_BLOCKS) -> int:
    return min(max(-(-count // THREADS_PER_BLOCK), 1), most)


class DenseInverse:
    """Explicit, since one product suits a GPU far better than two triangular solves. `gram` is kept for reweighting."""

    def __init__(self, inverse: DeviceMatrix, gram: Any) -> None:
        self.times = inverse.times
        self.gram = gram
        self.nbytes = 2 * inverse.nbytes


class CudaBackend:
    speed = 3e11

    def __init__(self, number: int) -> None:
        self.name = f"cuda:{number}"
        self.library = load_cupy()
        self._cupy = cupy = self.library.cupy
        self._device = cupy.cuda.Device(number)
        self.out_of_memory: tuple[type[BaseException], ...] = (MemoryError, cupy.cuda.memory.OutOfMemoryError)
        self._modules: dict[str, Any] = {}
        self._kernels: dict[tuple[Kernel, str], tuple[Any, list[Any]]] = {}
        self._space = DeviceSpace(self.library, self.launch)
        self.space: Space = self._space
        self.activate()

    def activate(self) -> None:
        self._device.use()

    def ran_out_of_memory(self, error: BaseException) -> bool:
        """cuBLAS, cuSPARSE and cuSOLVER allocate for themselves, and each has an error of its own."""
        return isinstance(error, self.out_of_memory) or (
            isinstance(error, RuntimeError) and any(name in str(error) for name in _NO_MEMORY)
        )

    def works(self) -> bool:
        try:
            self._cupy.cuda.runtime.deviceSynchronize()
        except RuntimeError:
            return False
        return True

    def zeros(self, size: int) -> Vector:
        return self._cupy.zeros(size, dtype=np.float64)

    def upload(self, array: Any) -> Vector:
        return self.space.put(np.asarray(array))

    def download(self, vector: Vector) -> Floats:
        return vector.get()

    def launch(
        self, kernel: Kernel, count: int, *arguments: Any, precision: str = "float64", wide: bool = False
    ) -> None:
        """A kernel that leaves no sums for each thread may have a `wide` grid."""
        if (kernel, precision) not in self._kernels:
            source = cuda_source(precision)
            if source not in self._modules:
                self._modules[source] = self._cupy.RawModule(code=source)
            # CuPy passes a scalar as the type that it has, whatever the kernel declares.
            casts = [{INT: np.int64, DOUBLE: np.float64}.get(kind) for kind in parameter_types(kernel).values()]
            self._kernels[kernel, precision] = (self._modules[source].get_function(entry_name(kernel)), casts[2:])
        function, casts = self._kernels[kernel, precision]
        typed = tuple(cast(value) if cast else value for cast, value in zip(casts, (count, *arguments), strict=True))
        function((_blocks(count, WIDEST_GRID if wide else MOST_BLOCKS),), (THREADS_PER_BLOCK,), typed)

    def partial_sums(self, count: int, width: int) -> Vector:
        return self.zeros(_blocks(count) * THREADS_PER_BLOCK * width)

    def totals(self, partial: Vector, width: int, maxima: int = 0) -> list[float]:
        lanes = partial.get().reshape(-1, width)
        return [*lanes[:, : width - maxima].sum(axis=0).tolist(), *lanes[:, width - maxima :].max(axis=0).tolist()]

    def dot(self, u: Vector, v: Vector, out: Vector) -> None:
        self.library.cublas.dot(u, v, out=out)

    def eigh(self, matrices: Vector, side: int) -> tuple[Vector, Vector]:
        cupy = self._cupy
        stack = matrices.reshape(-1, side, side)
        pairs = [
            cupy.linalg.eigh(it) for it in ([stack] if side <= JACOBI_SIDE else [stack[k] for k in range(len(stack))])
        ]
        values, vectors = (cupy.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        return values, vectors

    def operator(self, matrix: Matrix) -> DeviceMatrix:
        return DeviceMatrix.of(self.space, matrix)

    def gram_inverse(self, operator: Any, gram: Any = None) -> DenseInverse:
        gram = operator.gram() if gram is None else gram
        identity = self._cupy.eye(len(gram), dtype=gram.dtype)
        if (factor := self._space.factor(gram + identity)) is None:
            raise np.linalg.LinAlgError("I + A'A is not positive definite in this precision")
        inverse = self._cupy.ascontiguousarray(self.library.lapack.potrs(factor, identity, lower=True))
        return DenseInverse(DeviceMatrix(self.space, inverse), gram)

    def ldl_inverse(self, factor: SparseFactor) -> LevelledLdl:
        return LevelledLdl(self, factor)

    def memory(self) -> int:
        return int(self._cupy.cuda.runtime.memGetInfo()[1])

    def release(self) -> None:
        self._cupy.get_default_memory_pool().free_all_blocks()
