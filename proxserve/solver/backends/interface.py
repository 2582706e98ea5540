"""What the methods may ask of a device, and of a matrix.

`RowMatrix` is the user's matrix as the methods and reductions see it: on the host, on a GPU, or on many hosts. Its
`Space` is where its Gram matrices are kept and factorized. `Backend` holds vectors on a device and runs kernels there.
"""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask, Matrix, Reals

Vector = Any  # a flat array on the back end's device
Kernel = Callable[..., None]
Array = Any  # of a Space
Solve = Callable[[Array], Array]

FETCH_ENTRIES = 5_000_000  # a matrix on other hosts that is no larger may be copied here, for a sparse factorization


class Space(Protocol):
    """The host's memory, or a GPU's. Of a symmetric matrix only the lower triangle is sure."""

    xp: Any  # NumPy, or CuPy
    on_host: bool

    def put(self, array: Any) -> Array:
        """The array in this space, which it may be already."""

    def get(self, array: Array) -> Any:
        """The array on the host, likewise."""

    def beside(self, array: Any, other: Any) -> Any:
        """The array where the `other` is."""

    def written_out(self, matrix: Matrix, dtype: Any) -> Array:
        """A sparse matrix of the host, as a dense array."""

    def products(self, matrix: Matrix) -> tuple[Solve, Solve]:
        """Multiplication by a sparse matrix of the host, and by its transpose."""

    def add_gram(self, block: Array, gram: Array) -> None:
        """Add block'block."""

    def cholesky(self, matrix: Array, diagonal: Floats, lifts: tuple[float, ...]) -> Solve | None:
        """The inverse of `matrix`, which it may overwrite, with this diagonal times 1 + the first lift that will do."""

    def solve(self, matrix: Floats, rhs: Floats) -> Floats | None:
        """Of a whole symmetric matrix of the host, which it may overwrite. None unless that is positive definite."""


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


class SparseFactor(Inverse, Protocol):
    """L diag(pivots) L' of a matrix permuted by `order`, on the host. L is in CSC, without its unit diagonal."""

    Lp: Ints
    Li: Any
    Lx: Floats
    pivots: Floats
    order: Ints


class RowMatrix(Operator, Protocol):
    """A matrix M of shape (m, n), or a view of some of its rows. Products are summed in float64.

    A product takes vectors of the host or of the matrix's `space`, and gives the same kind.
    """

    space: Space

    dtype: np.dtype[Any]
    sparse: bool
    entries: int  # that are stored
    rows: Ints  # where each row stands in the matrix that this is a view of
    complete: bool  # whether `rows` is all of them, in order
    local: bool  # whether it is in this process's own memory
    label: bytes  # empty for the user's own matrix and its views; tells any other from it in a cache

    @property
    def row_norms(self) -> Floats: ...

    @property
    def empty_rows(self) -> Mask: ...

    @property
    def empty_columns(self) -> Mask: ...

    def select(self, rows: Ints) -> "RowMatrix":
        """A view of these rows, which must rise. Nothing is copied."""

    def select_columns(self, columns: Ints) -> "RowMatrix":
        """A copy of these columns, which must rise."""

    def like(self, matrix: Any, label: bytes = b"") -> "RowMatrix":
        """Another matrix in the same space, from a Matrix of the host or an array of that space."""

    def narrowed(self) -> "RowMatrix":
        """In float32, where such a copy repays its memory."""

    def copy_columns(self, columns: Ints, out: Floats) -> None:
        """Write each of these columns, which must rise, into a row of `out`."""

    def by_columns(self) -> Matrix:
        """As CSC in float64, with 32-bit indices."""

    def dot(self, v: Floats) -> Floats:
        """M v."""

    def transposed_dot(self, v: Floats) -> Floats:
        """M'v."""

    def transposed_dot_of_few(self, v: Floats) -> Floats:
        """M'v, for a v that is mostly 0."""

    def normal_dot(self, v: Floats, weights: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        """M v, and M'(weights M v + offsets)."""

    def absolute_dot(self, v: Floats) -> Floats:
        """|M| |v|."""

    def add_combinations(self, sums: Matrix, columns: Ints, scale: Floats, out: Reals) -> None:
        """Add (sums M)[:, columns] diag(scale) to the first columns of `out`, for a `sums` in CSR."""

    def add_gram(self, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, gram: Array) -> None:
        """Add B'B, where B is the sparse `own` with those same combinations added."""

    def diagonal(self) -> Floats: ...

    def column_squares(self, weights: Floats | None = None) -> Floats:
        """The diagonal of M' diag(weights) M."""

    def sinkhorn_sweep(self, e: Floats, top: float = 0.0, floor: float = 0.0) -> tuple[Floats, Floats]:
        """With S the squares of M's entries: S e, and S'd for d = top / (S e + floor)."""

    def gram_flops(self) -> float:
        """The cost of M'M, in flops of BLAS."""

    def scaled_grams(self, d: Floats, e: Floats, dtype: Any = None, columns: Ints | None = None) -> Iterator[Array]:
        """Parts that add up to the Gram product (D M E)'(D M E), of these columns or all. A dense M's are whole."""

    def scaled(self, d: Floats, e: Floats, dtype: Any, transposed: bool = False, dense: bool = False) -> Matrix:
        """A copy of D M E on the host, for a factorization."""

    def to_dense(self) -> Floats:
        """A copy on the host, in float64."""

    def to_sparse(self) -> Matrix:
        """A copy on the host, as CSR in float64."""


def in_host_memory(A: RowMatrix) -> bool:
    """Whether it is neither on a GPU nor on other hosts."""
    return A.local and A.space.on_host


def can_fetch(A: RowMatrix) -> bool:
    """Whether this process may hold a copy of all of it."""
    return A.local or A.entries <= FETCH_ENTRIES


class Backend(Protocol):
    name: str
    space: Space
    out_of_memory: tuple[type[BaseException], ...]
    speed: float  # rough bytes of matrix streamed per second, to weigh iterations against Newton steps

    def activate(self) -> None:
        """Make this the device of the calling thread."""

    def ran_out_of_memory(self, error: BaseException) -> bool: ...

    def works(self) -> bool:
        """After some errors a GPU refuses all work until the process ends."""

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

    def operator(self, matrix: Matrix) -> RowMatrix:
        """The matrix on the device."""

    def gram_inverse(self, operator: Any, gram: Array = None) -> Inverse:
        """(I + B'B)^-1, through its Cholesky factor. `gram` is B'B, if that is known."""

    def ldl_inverse(self, factor: SparseFactor) -> Inverse: ...

    def memory(self) -> int:
        """Bytes of memory on the device."""

    def release(self) -> None:
        """Give freed memory back to the device."""
