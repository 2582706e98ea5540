"""MATLAB's .mat: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from proxserve.errors import InvalidInput
from proxserve.formats.content import Content
from proxserve.formats.opening import is_hdf5, is_matlab_4
from proxserve.formats.options import ReadOptions
from proxserve.limits import Limits

NUMERIC = {"double", "single", "sparse", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_COMPRESSED = 15


def _candidates(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """Scalars saved beside a matrix are no rivals to it."""
    flat = [name for name, shape in shapes.items() if len(shape) == 2]
    return [name for name in flat if shapes[name] != (1, 1)] or flat


def check_inflation(path: Path, limits: Limits) -> None:
    """Each compressed variable begins by declaring its full size."""
    with path.open("rb") as file:
        head, total = file.read(128), 0
        order = "<" if head[126:128] == b"IM" else ">"
        while not is_matlab_4(head) and len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(order + "II", tag), file.tell()
            if kind == _COMPRESSED:
                total += struct.unpack(order + "II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
                limits.check_expanded(total, "the .mat file")
            file.seek(start + size)


def native(value: Any) -> Any:
    """A sparse matrix from a big-endian file, in this machine's byte order."""
    if sp.issparse(value) and not value.dtype.isnative:
        value.data = value.data.astype(value.dtype.newbyteorder("="))
    return value


def read_matlab(path: Path, head: bytes, options: ReadOptions) -> Content:
    if is_hdf5(head):
        return _read_hdf5(path, options)
    check_inflation(path, options.limits)
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)}
    numeric = {name: shape for name, (shape, kind) in listing.items() if kind in NUMERIC}
    name, skipped = options.pick(_candidates(numeric), list(listing))
    shape, kind = listing[name]
    if name not in numeric:
        raise InvalidInput(f"variable {name!r:.60} is a {kind}, not a numeric matrix")
    options.limits.check_shape(
        shape, 0 if kind in ("sparse", "logical") else 4 * math.prod(shape), f"variable {name!r:.60}"
    )
    value = native(scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name])
    if value.dtype.kind != "c":  # MATLAB saves whole numbers in a smaller type than their class
        value = value.astype(np.float32 if kind == "single" else np.float64, copy=False)
    return Content.of(value, skipped, f"variable {name!r:.60}")


def own_data(item: Any, name: str) -> Any:
    """HDF5 can point at other files on this machine."""
    if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
        raise InvalidInput(f"variable {name!r:.60} is missing or refers to data outside the file")
    return item


def member(group: Any, name: str) -> Any:
    import h5py

    return own_data(group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None, name)


def class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", b"")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def shape_of(item: Any) -> tuple[int, ...]:
    """As MATLAB has it."""
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(member(item, "jc")) - 1
    return item.shape[::-1]


def load(item: Any, limits: Limits) -> Any:
    """A dataset or a sparse matrix."""
    if "MATLAB_sparse" in item.attrs:
        values, rows = (load(member(item, part), limits) if "data" in item else np.empty(0) for part in ("data", "ir"))
        starts = load(member(item, "jc"), limits).astype(np.int64)
        return sp.csc_array((values, rows.astype(np.int64), starts), shape=shape_of(item))
    limits.check_expanded(item.size * max(item.dtype.itemsize, 4), "the .mat file")
    if item.dtype.names:
        raise InvalidInput("the variable holds complex numbers; only real numbers are accepted")
    return item[()].T


def _read_hdf5(path: Path, options: ReadOptions) -> Content:
    import h5py

    with h5py.File(path, "r") as file:
        items = {name: member(file, name) for name in file if not name.startswith("#")}
        shapes = {
            name: shape_of(item)
            for name, item in items.items()
            if class_of(item) in NUMERIC and "MATLAB_empty" not in item.attrs
        }
        name, skipped = options.pick(_candidates(shapes), list(items))
        if name not in shapes:
            raise InvalidInput(f"variable {name!r:.60} is not a numeric MATLAB matrix")
        options.limits.check_shape(shapes[name], 0, f"variable {name!r:.60}")
        return Content.of(load(items[name], options.limits), skipped)
