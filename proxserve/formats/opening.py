"""What comes before reading any file: its first bytes, its compression, and its readers' errors."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from proxserve.errors import InvalidInput, ProxserveError, TooLarge
from proxserve.limits import Limits


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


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
