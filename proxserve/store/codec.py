"""The stored form of a problem or a solution: plain data with NumPy arrays in it. docs/storage.md gives the layout."""

import struct
from typing import Any

import numpy as np
import orjson
import xxhash

from proxserve.errors import ProxserveError

FORMAT_VERSION = 2
_MAGIC = b"PXSV"
_PREFIX = struct.Struct("<4sIQQ")  # magic, version, length of the JSON, checksum of all that follows
_TYPES = {"f": "<f8", "i": "<i8"}


class Corrupt(ProxserveError):
    """Stored data is missing, damaged, or from a later release."""


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise Corrupt(f"{what} has format version {version}, but this release reads up to {FORMAT_VERSION}; upgrade it")


def pack(data: Any) -> bytes:
    chunks: list[Any] = []
    end = 0

    def set_aside(array: Any) -> Any:
        nonlocal end
        chunks.append(np.ascontiguousarray(array, _TYPES[array.dtype.kind]).data)
        start, end = end, end + 8 * array.size
        return {"$array": [array.dtype.kind, start, array.size if array.ndim else None]}

    header = orjson.dumps(data, default=set_aside)
    header += b" " * (-len(header) % 8)
    checksum = xxhash.xxh3_64(header)
    for chunk in chunks:
        checksum.update(chunk)
    return b"".join([_PREFIX.pack(_MAGIC, FORMAT_VERSION, len(header), checksum.intdigest()), header, *chunks])


def unpack(blob: bytes, what: str, copy: bool = True) -> Any:
    """Without `copy`, the arrays are read-only views of `blob`."""
    magic, version, length, checksum = _PREFIX.unpack_from(blob.ljust(_PREFIX.size))
    body = memoryview(blob)[_PREFIX.size :]
    if magic == _MAGIC:
        check_version(version, what)
    if magic != _MAGIC or xxhash.xxh3_64_intdigest(body) != checksum:
        raise Corrupt(f"{what} is corrupt in storage: its checksum does not match")

    def restore(value: Any) -> Any:
        if type(value) is list:
            return [restore(item) if type(item) is dict else item for item in value]
        if "$array" in value:
            kind, start, size = value["$array"]
            view = np.ndarray(() if size is None else size, _TYPES[kind], body, length + start)
            return view.copy() if copy else view
        return {key: restore(item) if type(item) in (dict, list) else item for key, item in value.items()}

    return restore(orjson.loads(body[:length]))
