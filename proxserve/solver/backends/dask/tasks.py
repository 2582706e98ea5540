"""What runs on Dask's workers. A block is a Matrix, and a task uses one thread."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Matrix, Reals, canonical_matrix
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cpu.threads import on_one_thread


@dataclass(frozen=True)
class Rows:
    """Some of a block's rows."""

    at: Ints | range

    @staticmethod
    def of(at: Ints) -> "Rows":
        return Rows(range(at[0], at[-1] + 1) if at[-1] - at[0] + 1 == len(at) else at)

    def view(self, block: Matrix) -> HostMatrix:
        whole = len(self.at) == block.shape[0]
        rows = np.arange(self.at.start, self.at.stop) if isinstance(self.at, range) else self.at
        return HostMatrix(block, None if whole else rows)


class Call:
    """A function of a view. It is no tuple or dataclass, so that Dask does not search its arguments."""

    def __init__(self, rows: Rows, function: Any, *arguments: Any) -> None:
        self._rows = rows
        self._function = function
        self._arguments = arguments

    def on(self, block: Matrix) -> Any:
        """What has come over the network may be read-only, which numba would compile anew for."""
        arguments = (np.require(it, requirements="W") if isinstance(it, np.ndarray) else it for it in self._arguments)
        with on_one_thread(), np.errstate(all="ignore"):
            return self._function(self._rows.view(block), *arguments)


def each(blocks: list[Matrix], calls: list[Call]) -> list[Any]:
    return [call.on(block) for block, call in zip(blocks, calls, strict=True)]


def total(blocks: list[Matrix], calls: list[Call]) -> Reals:
    return _added(call.on(block) for block, call in zip(blocks, calls, strict=True))


def _added(parts: Iterator[Reals]) -> Reals:
    first = next(parts)
    for part in parts:
        first += part
    return first


def checked(chunk: Any, top: int) -> Matrix:
    return canonical_matrix(chunk, f"matrix, in its chunk from row {top} on,")


def describe(block: Matrix) -> tuple[Any, Ints | None]:
    """Its type, and the lengths of its rows if it is sparse."""
    return block.dtype, np.diff(block.indptr) if sp.issparse(block) else None


def both(A: HostMatrix, v: Floats, u: Floats) -> tuple[Floats, Floats]:
    A.both(v, image := np.empty(A.shape[0]), u, back := np.zeros(A.shape[1]))
    return image, back


def empty_rows(A: HostMatrix) -> Any:
    return A.empty_rows


def copy(A: HostMatrix, columns: Ints | None) -> Matrix:
    A = A if columns is None else A.select_columns(columns)
    return A.whole if A.complete else A.whole[A.rows]


def combinations(A: HostMatrix, sums: Matrix, columns: Ints, scale: Floats, dtype: Any) -> Reals:
    A.add_combinations(sums.copy(), columns, scale, out := np.zeros((sums.shape[0], len(columns)), dtype))
    return out


def gram_of_lines(A: HostMatrix, own: Matrix, sums: Matrix, columns: Ints, scale: Floats, dtype: Any) -> Reals:
    A.add_gram(own, sums, columns, scale, gram := np.zeros((own.shape[1],) * 2, dtype))
    return gram


def scaled_gram(A: HostMatrix, d: Floats, e: Floats, dtype: Any, columns: Ints | None) -> Reals:
    return _added(A.scaled_grams(d, e, dtype, columns))
