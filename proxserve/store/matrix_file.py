"""The stored form of a matrix: a page of JSON, then its canonical bytes, ready to be memory-mapped."""

import json
import mmap
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from proxserve.formats.content import Content
from proxserve.solver.arrays import Matrix
from proxserve.store.codec import FORMAT_VERSION, Corrupt, check_version

PAGE = 4096


def write_matrix(content: Content, path: Path) -> dict[str, Any]:
    """Returns the matrix's description."""
    checksum = xxhash.xxh3_64()
    with path.open("wb") as file:
        file.seek(PAGE)

        def keep(chunk: memoryview) -> None:
            checksum.update(chunk)
            file.write(chunk)

        info = content.describe(keep)
        file.seek(0)
        file.write(
            json.dumps({"proxserve": FORMAT_VERSION, "checksum": checksum.hexdigest(), **info}).encode().ljust(PAGE)
        )
        file.flush()
        os.fsync(file.fileno())
    return info


def stored_bytes(info: dict[str, Any]) -> int:
    """About the size of the matrix that `info` describes."""
    entries = 2 * info["nnz"] if info["sparse"] else info["shape"][0] * info["shape"][1]
    return entries * np.dtype(info["dtype"]).itemsize


def check_header(page: bytes, checksum: str, info: dict[str, Any]) -> None:
    """Raises unless it is of a known version, of the matrix that `info` describes, and of a body with this checksum."""
    try:
        header = json.loads(page)
        check_version(header["proxserve"], f"matrix {info['hash']}")
        intact = header["hash"] == info["hash"] and header["checksum"] == checksum
    except (ValueError, KeyError, TypeError):
        intact = False
    if not intact:
        raise damaged(info)


def open_matrix(path: Path, info: dict[str, Any]) -> Matrix:
    """The matrix that `info` describes, mapped from its file after its checksum is verified."""
    try:
        with path.open("rb") as file:
            header = file.read(PAGE)
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        body = np.frombuffer(mapped, np.uint8, offset=PAGE)
    except (FileNotFoundError, ValueError):
        raise damaged(info) from None
    check_header(header, xxhash.xxh3_64_hexdigest(body.data), info)
    (rows, columns), dtype = info["shape"], np.dtype(info["dtype"])
    if not info["sparse"]:
        return body.view(dtype).reshape(rows, columns)
    starts, entries, indices = np.split(body, np.cumsum([8 * (rows + 1), dtype.itemsize * info["nnz"]]))
    narrow = starts.view(np.int64).astype(np.int32 if info["nnz"] < 2**31 else np.int64)
    return sp.csr_array((entries.view(dtype), indices.view(np.int32), narrow), shape=(rows, columns))


class DamagedMatrix(Corrupt):
    pass


def damaged(info: dict[str, Any]) -> DamagedMatrix:
    return DamagedMatrix(f"matrix {info['hash']} is missing or corrupt in storage; upload it again")
