"""The seam between the one iteration loop and the device that it runs on."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from proxserve.solver.arrays import Floats, Matrix
from proxserve.solver.errors import DeviceError

if TYPE_CHECKING:
    from proxserve.solver.linear.ldl import Ldl

Vector = Any  # a flat array on the back end's device
Kernel = Callable[..., None]


class Operator(Protocol):
    """A matrix on the device."""

    shape: tuple[int, int]

    @property
    def nbytes(self) -> int: ...

    def times(self, v: Vector, out: Vector) -> None: ...

    def transposed_times(self, v: Vector, out: Vector) -> None: ...

    def both(self, v: Vector, out: Vector, u: Vector, transposed_out: Vector) -> None:
        """Both products, in one pass over the matrix where the device gains by it."""


class Inverse(Protocol):
    """A factorized system on the device."""

    @property
    def nbytes(self) -> int: ...

    def times(self, v: Vector, out: Vector) -> None: ...


class Backend(Protocol):
    name: str
    out_of_memory: tuple[type[BaseException], ...]
    speed: float  # rough bytes of matrix streamed per second, to weigh iterations against Newton steps

    def activate(self) -> None:
        """Make this the device of the calling thread."""

    def zeros(self, size: int) -> Vector: ...

    def upload(self, array: Any) -> Vector: ...

    def download(self, vector: Vector) -> Floats:
        """A copy on the host. Waits for the device."""

    def launch(self, kernel: Kernel, count: int, *arguments: Any) -> None: ...

    def partial_sums(self, count: int, width: int) -> Vector:
        """Room for the `out` of a kernel that makes `width` sums over `count` items."""

    def totals(self, partial: Vector, width: int, maxima: int = 0) -> list[float]:
        """Add up `partial`, whose last `maxima` columns are maxima. Waits for the device."""

    def dot(self, u: Vector, v: Vector, out: Vector) -> None: ...

    def eigh(self, matrices: Vector, side: int) -> tuple[Vector, Vector]:
        """Rising eigenvalues, and eigenvectors as columns, of stacked symmetric matrices; all flat."""

    def operator(self, matrix: Matrix) -> Operator: ...

    def gram_inverse(self, operator: Any) -> Inverse:
        """(I + B'B)^-1, through its Cholesky factor."""

    def ldl_inverse(self, factor: "Ldl") -> Inverse: ...

    def memory(self) -> int:
        """Bytes of memory on the device."""

    def release(self) -> None:
        """Give freed memory back to the device."""


def choose_backend(device: str = "auto") -> Backend:
    """`device` is cpu, cuda, cuda:N, or auto: the first GPU if there is one."""
    from proxserve.solver.cpu.backend import CPU
    from proxserve.solver.cuda.devices import device_number, find_devices

    if device == "cpu":
        return CPU
    number = device_number(device)
    found, reason = find_devices()
    if device == "auto" and not found:
        return CPU
    if number >= len(found):
        raise DeviceError(f"device {device} was asked for, but {reason}")
    from proxserve.solver.cuda.backend import CudaBackend

    return CudaBackend(number)
