"""Reading a stored matrix a run of rows at a time, so that no process needs room for all of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from proxserve.solver.arrays import Ints, Matrix
from proxserve.store.blobs import PIECE, Blobs, open_blobs
from proxserve.store.codec import Corrupt
from proxserve.store.marker import check_marker
from proxserve.store.matrix_file import PAGE, check_header, damaged


@dataclass(frozen=True)
class StoredRows:
    """All that a process on another host needs. It reaches the storage with its own credentials."""

    blob_url: str | None
    data: Path
    marker: str
    blob: str
    info: dict[str, Any]

    def _open(self) -> Blobs:
        blobs = open_blobs(self.blob_url, self.data)
        check_marker(blobs, self.marker)
        return blobs

    def _read(self, blobs: Blobs, start: int, count: int, dtype: Any) -> Any:
        """`start` counts bytes from the end of the header."""
        values = np.empty(count, dtype)
        try:
            blobs.read_into(self.blob, PAGE + start, values.view(np.uint8).data)
        except Corrupt:
            raise damaged(self.info) from None
        return values

    def _sizes(self) -> tuple[int, int, int]:
        """The bytes of the row starts, the entries and their columns."""
        rows, columns = self.info["shape"]
        size = np.dtype(self.info["dtype"]).itemsize
        if not self.info["sparse"]:
            return 0, rows * columns * size, 0
        return 8 * (rows + 1), size * self.info["nnz"], 4 * self.info["nnz"]

    def verify(self) -> None:
        blobs = self._open()
        size = sum(self._sizes())
        checksum = xxhash.xxh3_64()
        for start in range(0, size, PIECE):
            checksum.update(self._read(blobs, start, min(PIECE, size - start), np.uint8).data)
        check_header(self._read(blobs, -PAGE, PAGE, np.uint8).tobytes(), checksum.hexdigest(), self.info)

    def edges(self, count: int) -> Ints:
        """Of at most so many runs of rows, each with about as many entries."""
        rows = self.info["shape"][0]
        work = np.arange(rows + 1)
        if self.info["sparse"]:
            work += self._read(self._open(), 0, rows + 1, np.int64)
        inner = np.searchsorted(work, np.arange(1, count) * work[-1] // count)
        return np.unique([0, *inner.clip(0, rows), rows])

    def rows(self, run: range) -> Matrix:
        blobs = self._open()
        width = self.info["shape"][1]
        dtype = np.dtype(self.info["dtype"])
        if not self.info["sparse"]:
            return self._read(blobs, run.start * width * dtype.itemsize, len(run) * width, dtype).reshape(-1, width)
        head, entries, _ = self._sizes()
        starts = self._read(blobs, 8 * run.start, len(run) + 1, np.int64)
        first, count = int(starts[0]), int(starts[-1] - starts[0])
        if not 0 <= first <= first + count <= self.info["nnz"]:
            raise damaged(self.info)
        values = self._read(blobs, head + first * dtype.itemsize, count, dtype)
        columns = self._read(blobs, head + entries + 4 * first, count, np.int32)
        return sp.csr_array((values, columns, (starts - first).astype(np.int32)), (len(run), width))
