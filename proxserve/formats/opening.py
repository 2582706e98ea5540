"""What comes before reading any file: its first bytes, its compression, and its readers' errors."""

import gzip
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from proxserve.errors import InvalidInput, ProxserveError, TooLarge
from proxserve.limits import Limits


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def is_matlab(head: bytes) -> bool:
    return (
        is_hdf5(head) or (head[126:128] in (b"IM", b"MI") and head[124:126] in (b"\0\1", b"\1\0")) or is_matlab_4(head)
    )


def is_hdf5(head: bytes) -> bool:
    return b"\x89HDF" in (head[:4], head[512:516])


def is_matlab_4(head: bytes) -> bool:
    for order, kinds in (("<", range(53)), (">", range(1000, 1053))):
        kind, _, _, imaginary, name_length = struct.unpack(order + "5I", head[:20].ljust(20))
        if kind in kinds and imaginary < 2 and 1 < name_length < 65:
            return True
    return False


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Libraries raise anything at all on a broken file. A fault of our own disk is not the file's."""
    try:
        yield
    except ProxserveError:
        raise
    except MemoryError:
        raise TooLarge(f"{kind} needs more memory to read than there is; .npy files are read without any") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, 22):
            raise
        raise InvalidInput(f"{kind} is broken or cut short: {error!s:.200}") from None


def gunzipped(path: Path, scratch: Path, limits: Limits) -> Path:
    """`path`, or if it is gzipped its content, in `scratch`."""
    if not head_of(path).startswith(b"\x1f\x8b"):
        return path
    with reading("the gzip file"), gzip.open(path) as source, (scratch / "expanded").open("wb") as target:
        while chunk := source.read(1 << 20):
            limits.check_expanded(target.tell() + len(chunk), "the gzip file")
            if chunk.count(0) == len(chunk):
                target.truncate(target.seek(len(chunk), 1))  # a hole takes no disk
            else:
                target.write(chunk)
    return scratch / "expanded"
