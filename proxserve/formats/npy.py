"""NumPy's .npy and SciPy's .npz. Nothing is unpickled, and no size is believed before it is checked."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy_format

from proxserve.errors import InvalidInput
from proxserve.formats.content import Content, block_height
from proxserve.formats.options import ReadOptions
from proxserve.limits import Limits
from proxserve.solver.arrays import check_shape, stored_type


def _header(file: IO[bytes], what: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = npy_format.read_magic(file)
    shape, fortran, dtype = (
        npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise InvalidInput(f"{what} holds pickled Python objects, which are never read; save a numeric array")
    return shape, fortran, dtype


def _check_length(file: IO[bytes], size: int, shape: tuple[int, ...], dtype: np.dtype[Any], what: str) -> None:
    declared, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if declared != present:
        cause = "it is cut short" if present < declared else "something follows the array"
        raise InvalidInput(f"{what} declares shape {shape}, {declared} bytes, but has {present}: {cause}")


def read_npy(path: Path, options: ReadOptions) -> Content:
    """Read a few megabytes at a time."""
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file, "the .npy file")
        check_shape(shape, "the .npy file")
        kept, (rows, columns), start = stored_type(dtype, "the .npy file"), shape, file.tell()
        options.limits.check_shape(shape, rows * columns * kept.itemsize, "the .npy file")
        _check_length(file, path.stat().st_size, shape, dtype, "the .npy file")

    def blocks() -> Iterator[Any]:
        height = block_height(columns) * (4 if fortran else 1)
        with path.open("rb") as file:
            for top in range(0, rows, height):
                count = min(height, rows - top)
                whole = not fortran or count == rows
                block = np.empty((columns, count) if fortran else (count, columns), dtype)
                for k, run in enumerate([block] if whole else block):
                    file.seek(start + dtype.itemsize * (k * rows + top if fortran else top * columns))
                    file.readinto(run.reshape(-1).view(np.uint8).data)
                yield block.T if fortran else block

    return Content((rows, columns), kept, blocks)


def _members(archive: zipfile.ZipFile, limits: Limits) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    """Each array's entry and its shape, once its declared size is checked."""
    members = {
        item.filename.removesuffix(".npy"): item for item in archive.infolist() if item.filename.endswith(".npy")
    }
    if not members:
        raise InvalidInput("the file is a zip archive with no NumPy arrays in it; save a spreadsheet as CSV")
    limits.check_expanded(sum(item.file_size for item in members.values()), "the .npz file")
    shapes = {}
    for name, item in members.items():
        with archive.open(item) as file:
            shapes[name], _, dtype = _header(file, f"array {name!r:.60}")
            _check_length(file, item.file_size, shapes[name], dtype, f"array {name!r:.60}")
    return members, shapes


def _load(archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> Any:
    with archive.open(item) as file:
        return npy_format.read_array(file, allow_pickle=False)


def read_arrays(path: Path, limits: Limits) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        return {name: _load(archive, item) for name, item in _members(archive, limits)[0].items()}


def read_npz(path: Path, options: ReadOptions) -> Content:
    with zipfile.ZipFile(path) as archive:
        members, shapes = _members(archive, options.limits)

        def load(name: str) -> Any:
            if name not in members:
                raise InvalidInput(f"the sparse .npz file lacks its array {name!r}")
            return _load(archive, members[name])

        if "format" in members and "shape" in members:
            return Content.of(_sparse(load, "coords" in members, options))
        name, skipped = options.pick([name for name, shape in shapes.items() if len(shape) == 2], list(shapes))
        options.limits.check_shape(shapes[name], math.prod(shapes[name]) * 4, f"array {name!r:.60}")
        return Content.of(load(name), skipped)


def _sparse(load: Any, has_coords: bool, options: ReadOptions) -> Any:
    layout, shape = load("format").item(), tuple(load("shape").tolist())
    layout = layout.decode("ascii") if isinstance(layout, bytes) else layout
    check_shape(shape, "the .npz file")
    options.limits.check_shape(shape, 0, "the .npz file")
    values = load("data")
    values = values.astype(stored_type(values.dtype, "the .npz file"), copy=False)
    parts = {
        "csr": ("indices", "indptr"),
        "csc": ("indices", "indptr"),
        "bsr": ("indices", "indptr"),
        "coo": ("coords",) if has_coords else ("row", "col"),
        "dia": ("offsets",),
    }.get(layout)
    if parts is None:
        raise InvalidInput(f"the .npz file has the unknown sparse format {layout!r:.20}")
    indices = [load(part) for part in parts]
    if any(part.dtype.kind not in "iu" for part in indices):
        raise InvalidInput("the .npz file has broken sparse indices: they are not integers")
    if (
        parts[-1] == "indptr"
        and indices[1].size
        and (indices[1].flat[-1] != len(values) or (np.diff(indices[1].astype(np.int64)) < 0).any())
    ):
        raise InvalidInput(f"the .npz file has broken sparse indices: indptr must rise to its {len(values)} values")
    if layout == "coo":
        indices = [tuple(indices[0] if has_coords else indices)]
    try:
        return getattr(sp, f"{layout}_array")((values, *indices), shape=shape)
    except ValueError as error:
        raise InvalidInput(f"the .npz file has broken sparse indices: {error}") from None
