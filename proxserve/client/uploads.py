"""A matrix or a file as a stream of bytes."""

import io
from collections.abc import Iterator
from pathlib import Path

from numpy.lib import format as npy_format

from proxserve.formats.content import Content

CHUNK = 1 << 22


def file_chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(CHUNK), b"")


def content_chunks(content: Content) -> Iterator[bytes]:
    """A .npy, made a block at a time, or a SciPy .npz."""
    file = io.BytesIO()
    if content.sparse is None:
        shape = tuple(map(int, content.shape))
        npy_format.write_array_header_1_0(file, {"descr": content.dtype.str, "fortran_order": False, "shape": shape})
        yield file.getvalue()
        yield from (block.tobytes() for block in content.dense_blocks())
    else:
        from scipy.sparse import save_npz  # only who has a sparse matrix needs SciPy

        save_npz(file, content.sparse, compressed=False)
        file.seek(0)
        yield from iter(lambda: file.read(CHUNK), b"")


def content_bytes(content: Content) -> int:
    """Nearly."""
    if content.sparse is None:
        return content.shape[0] * content.shape[1] * content.dtype.itemsize
    return sum(part.nbytes for part in (content.sparse.data, content.sparse.indices, content.sparse.indptr))
