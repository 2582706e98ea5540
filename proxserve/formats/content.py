"""A matrix as a stream of canonical bytes, and the hash of those bytes.

The hash is SHA-256 of the line `proxserve dense|sparse DTYPE ROWS COLUMNS`, then little-endian: for a dense matrix its
rows, with -0 as 0; for a sparse one CSR's row starts (int64), values and columns (int32), sorted and without zeros.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proxserve.solver.arrays import (
    Matrix,
    canonical_matrix,
    check_shape,
    first_unusable,
    is_sparse,
    stored_type,
    unusable_entry,
)

BLOCK_BYTES = 1 << 23


def block_height(columns: int) -> int:
    return max(1, BLOCK_BYTES // (8 * columns))


@dataclass
class Content:
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    blocks: Callable[[], Iterable[Any]] | None = None  # runs of rows of a dense matrix, in any order of bytes
    sparse: Matrix = None
    skipped: list[str] = field(default_factory=list)

    @staticmethod
    def of(matrix: Any, skipped: Iterable[str] = (), name: str = "matrix") -> "Content":
        """A dense array is not copied whole, whatever its order or type."""
        if not isinstance(matrix, np.ndarray):
            matrix = canonical_matrix(matrix, name)
        if is_sparse(matrix):
            return Content(matrix.shape, matrix.dtype, sparse=matrix, skipped=list(skipped))
        dense = np.asarray(matrix)
        check_shape(dense.shape, name)
        height, (rows, columns) = block_height(dense.shape[1]), dense.shape
        return Content(
            (rows, columns),
            stored_type(dense.dtype, name),
            lambda: (dense[top : top + height] for top in range(0, rows, height)),
            skipped=list(skipped),
        )

    def dense_blocks(self) -> Iterator[Any]:
        assert self.blocks is not None
        top = 0
        for given in self.blocks():
            with np.errstate(all="ignore"):
                block = np.add(given, 0, dtype=self.dtype, order="C", casting="unsafe")
            if (at := first_unusable(block)) is not None:
                row, column = divmod(at, self.shape[1])
                raise unusable_entry("matrix", top + row, column, block.flat[at])
            top += len(block)
            yield block

    def matrix(self) -> Matrix:
        return np.concatenate(list(self.dense_blocks())) if self.sparse is None else self.sparse

    def describe(self, keep: Callable[[memoryview], Any] = lambda _: None) -> dict[str, Any]:
        """The matrix's hash and description. `keep` sees the canonical bytes go by."""
        sparse, (rows, columns) = self.sparse is not None, map(int, self.shape)
        digest = hashlib.sha256(f"proxserve {'sparse' if sparse else 'dense'} {self.dtype} {rows} {columns}\n".encode())
        nonzeros, parts = 0, self.dense_blocks()
        if sparse:
            csr = self.sparse
            nonzeros, parts = (
                csr.nnz,
                iter((csr.indptr.astype("<i8"), csr.data[: csr.nnz], csr.indices[: csr.nnz].astype("<i4"))),
            )
        for part in parts:
            chunk = np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
            digest.update(chunk)
            keep(chunk)
            nonzeros += 0 if sparse else int(np.count_nonzero(part != 0))
        return {
            "hash": digest.hexdigest(),
            "shape": [rows, columns],
            "nnz": int(nonzeros),
            "dtype": str(self.dtype),
            "sparse": sparse,
        }
