"""Bounds and linear constraints on a model's coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.client.vocabulary import is_series
from proxserve.errors import InvalidInput
from proxserve.solver.arrays import Floats, Matrix, canonical_matrix, is_frame, numbers, require, vector


def _check_names(given: Any, names: Any, field: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InvalidInput(f"{field} names {unknown[0]!r:.60}, which is no column of X")


def _bounds(given: Any, columns: int, names: Any, field: str, none: float) -> Floats:
    """One for all, one for each, or a mapping from some of the columns' names."""
    if isinstance(given, Mapping) or (is_series(given) and names is not None):
        names = range(columns) if names is None else names
        _check_names(given.keys(), names, field)
        given = [given.get(name) for name in names]
    if isinstance(given, list | tuple):
        given = [none if bound is None else bound for bound in given]
    bounds = numbers(none if given is None else given, field)
    require(~np.isnan(bounds), bounds, field, "must be a number, or None for no bound")
    if bounds.ndim and len(bounds) != columns:
        raise InvalidInput(f"{field} has {len(bounds)} values but X has {columns} columns")
    return bounds


@dataclass(frozen=True)
class Rows:
    """A coef - b is at most 0, or is 0, as `h` says."""

    name: str
    h: str
    A: Matrix
    b: Floats


def _rows(A: Any, b: Any, kind: str, h: str, columns: int, names: Any) -> Rows:
    if A is None or b is None:
        raise InvalidInput(f"A_{kind} and b_{kind} must be given together")
    if is_frame(A) and names is not None and all(isinstance(name, str) for name in A.columns):
        _check_names(A.columns, names, f"A_{kind}")
        A = A.reindex(columns=names, fill_value=0)
    matrix = sp.csr_array(canonical_matrix(A if sp.issparse(A) or np.ndim(A) != 1 else [A], f"A_{kind}"))
    if matrix.shape[1] != columns:
        raise InvalidInput(f"A_{kind} has {matrix.shape[1]} columns but X has {columns}")
    return Rows(f"A_{kind}", h, matrix, vector(np.ravel(b), f"b_{kind}", matrix.shape[0], "rows"))


@dataclass(frozen=True)
class Constraints:
    columns: int
    lower: Floats
    upper: Floats
    rows: tuple[Rows, ...] = ()

    @staticmethod
    def of(
        columns: int,
        names: Any = None,
        positive: bool = False,
        lower: Any = None,
        upper: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
    ) -> "Constraints":
        low = np.maximum(_bounds(lower, columns, names, "lower", -np.inf), 0 if positive else -np.inf)
        high = _bounds(upper, columns, names, "upper", np.inf)
        require(low <= high, np.broadcast_arrays(low, high)[0], "lower", "must not be above upper")
        kinds = ((A_ub, b_ub, "ub", "ind_le0"), (A_eq, b_eq, "eq", "ind_eq0"))
        rows = [_rows(A, b, kind, h, columns, names) for A, b, kind, h in kinds if A is not None or b is not None]
        return Constraints(columns, low, high, tuple(rows))

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def repeated(self, times: int) -> "Constraints":
        """The same for each of several models, whose coefficients follow one another."""
        low, high = (np.tile(bounds, times) if np.ndim(bounds) else bounds for bounds in (self.lower, self.upper))
        each = sp.eye_array(times)
        rows = [replace(it, A=sp.csr_array(sp.kron(each, it.A)), b=np.tile(it.b, times)) for it in self.rows]
        return Constraints(times * self.columns, low, high, tuple(rows))
