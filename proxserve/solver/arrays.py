"""Array types, and the checks that turn what a user gives into them."""

import sys
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from proxserve.solver.errors import InvalidInput

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Reals: TypeAlias = NDArray[Any]  # float32 or float64: the precision that the matrix is kept in
Matrix: TypeAlias = Any  # a C-ordered float32 or float64 ndarray, or a canonical CSR array

LARGEST = 1e150  # squares of larger numbers overflow
_FINITE = f"must be finite, and at most {LARGEST:g} in size"


def is_sparse(value: Any) -> bool:
    """Without importing SciPy, which a client need not have."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_frame(value: Any) -> bool:
    """Without importing pandas, likewise."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_spread(value: Any) -> bool:
    """Whether it is a Dask array, and this process has a client of a Dask cluster."""
    if "dask.array" not in sys.modules or "distributed" not in sys.modules:
        return False
    if not isinstance(value, sys.modules["dask.array"].Array):
        return False
    try:
        return bool(sys.modules["distributed"].default_client())
    except ValueError:
        return False


def add_by_index(index: Any, values: Floats, size: int = 0) -> Floats:
    """`numpy.bincount`, which alone gives integers when there is nothing to add."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def numbers(value: Any, field: str) -> Floats:
    """A number or a flat list of numbers, as float64; None becomes NaN."""
    try:
        if type(value) is np.ndarray and value.dtype == np.float64 and value.ndim < 2:
            return value
        if type(value) is not float and np.iscomplexobj(value):
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InvalidInput(f"{field} must be a real number or a flat list of them") from None
    if array.ndim > 1:
        raise InvalidInput(f"{field} must be a number or a flat list, not an array of shape {array.shape}")
    return array


def real_number(value: Any, field: str) -> float:
    """One number of any real type. Text and truth values are refused."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InvalidInput(f"{field} is {value!r:.40}, but must be a number")
    try:
        return float(value)
    except OverflowError:
        return -np.inf if value < 0 else np.inf


def require(holds: Any, values: Floats, field: str, rule: str) -> None:
    """Refuse the first of `values` for which `holds` is false."""
    if holds is not np.True_ and not holds.all():
        at = int(np.argmin(holds))
        place, value = (f"{field}[{at}]", values[at]) if values.ndim else (field, values)
        raise InvalidInput(f"{place} is {value:g}, but {rule}")


def finite(value: Any, field: str) -> Floats:
    array = numbers(value, field)
    if array.ndim or not abs(float(array)) <= LARGEST:
        require(abs(array) <= LARGEST, array, field, _FINITE)
    return array


def vector(value: Any, field: str, size: int, what: str) -> Floats:
    array = finite(value, field)
    if array.shape != (size,):
        raise InvalidInput(f"{field} has {array.size} values but the matrix has {size} {what}")
    return np.ascontiguousarray(array)


def stored_type(dtype: np.dtype[Any], field: str) -> np.dtype[Any]:
    """Single and half precision are kept as float32, and every other real type as float64."""
    if dtype.kind not in "biuf":
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InvalidInput(f"{field} holds {kind}; only real numbers are accepted")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def check_shape(shape: tuple[int, ...], field: str) -> None:
    if len(shape) != 2:
        raise InvalidInput(f"{field} has {len(shape)} dimensions, shape {tuple(shape)}; a matrix has 2")
    if min(shape) < 1:
        raise InvalidInput(f"{field} has shape {tuple(shape)}; it needs at least one row and one column")


def first_unusable(values: Reals) -> int | None:
    """The flat position of the first value that is NaN, infinite or absurdly large."""
    if not values.size or (float(values.max()) <= LARGEST and float(values.min()) >= -LARGEST):
        return None
    return int(np.argmin(abs(values.astype(np.float64)) <= LARGEST))


def unusable_entry(field: str, row: int, column: int, value: float) -> InvalidInput:
    return InvalidInput(
        f"{field} has {value:g} at row {row}, column {column} (counting from 0); "
        f"entries must be finite, and at most {LARGEST:g} in size"
    )


def canonical_matrix(value: Any, field: str = "matrix") -> Matrix:
    """`value` as a Matrix, sharing memory with it where it already is one."""
    if is_sparse(value):
        return _canonical_sparse(value, field)
    try:
        dense = _frame_values(value, field) if is_frame(value) else np.asarray(value)
    except InvalidInput:
        raise
    except ValueError:
        raise InvalidInput(f"{field} has rows of different lengths") from None
    check_shape(dense.shape, field)
    dense = np.ascontiguousarray(dense, stored_type(dense.dtype, field))
    if (at := first_unusable(dense)) is not None:
        raise unusable_entry(field, at // dense.shape[1], at % dense.shape[1], dense.flat[at])
    return dense


def _frame_values(frame: Any, field: str) -> Reals:
    """Columns may be of different types: truth values, and pandas' nullable numbers, among them."""
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            raise InvalidInput(
                f"{field} has the column {name!r:.60} of type {dtype}, but needs numbers; "
                "leave it out, or encode it with pandas.get_dummies"
            )
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    values = frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    if (missing := np.isnan(values)).any():
        row, column = np.argwhere(missing)[0]
        place = f"in the column {frame.columns[column]!r:.60} at the row labelled {frame.index[row]}"
        raise InvalidInput(f"{field} has a missing value {place}; fill it in, or drop the row")
    return values


def _canonical_sparse(value: Any, field: str) -> Matrix:
    """Sorted columns, duplicates added, no stored zeros."""
    import scipy.sparse as sp

    check_shape(value.shape, field)
    dtype = stored_type(value.dtype, field)
    if value.format in ("csr", "csc", "bsr"):
        try:
            value.check_format(full_check=True)
        except ValueError as error:
            raise InvalidInput(f"{field} has broken sparse indices: {error}") from None
    matrix = sp.csr_array(value if value.dtype == dtype else value.astype(dtype))
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if (at := first_unusable(matrix.data)) is not None:
        row = int(np.searchsorted(matrix.indptr, at, side="right")) - 1
        raise unusable_entry(field, row, matrix.indices[at], matrix.data[at])
    return matrix


def with_ones(matrix: Matrix, value: float = 1.0) -> Matrix:
    """A copy with a last column of `value`, for an intercept."""
    rows, columns = matrix.shape
    if not is_sparse(matrix):  # a Dask array stays one
        return np.hstack([matrix, np.full((rows, 1), value, matrix.dtype)])
    ends = matrix.indptr[1:]
    parts = (np.insert(matrix.data, ends, value), np.insert(matrix.indices, ends, columns))
    return type(matrix)((*parts, matrix.indptr + np.arange(rows + 1, dtype=ends.dtype)), (rows, columns + 1))


def check_quadratic(P: Matrix, columns: int) -> None:
    """Refuse a P that has the wrong shape, is not symmetric, or has a negative diagonal."""
    if P.shape != (columns, columns):
        raise InvalidInput(f"P has shape {P.shape} but the matrix has {columns} columns")
    if abs(P - P.T).max() > 1e3 * np.finfo(P.dtype).eps * abs(P).max():
        raise InvalidInput("P is not symmetric; give it whole, not one triangle")
    diagonal = P.diagonal()
    require(
        diagonal >= 0,
        diagonal,
        "the diagonal of P",
        "P must be positive semidefinite, and has an eigenvalue at least that negative",
    )
