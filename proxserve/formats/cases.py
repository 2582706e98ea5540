"""Recognise a case from its files, and read it."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from proxserve.errors import InvalidInput
from proxserve.formats.cort import read_cort
from proxserve.formats.matrad import read_matrad
from proxserve.formats.matrices import read_matrix
from proxserve.formats.npy import read_arrays
from proxserve.formats.opening import gunzipped, head_of, is_matlab, reading
from proxserve.formats.options import ReadOptions
from proxserve.formats.text import decode
from proxserve.formats.workspace import variables_in, workspace
from proxserve.limits import Limits
from proxserve.planning.anatomy import rows_of
from proxserve.planning.case import Case
from proxserve.planning.folders import base_name, files_of, is_cort_file, name_of
from proxserve.protocol.parsing import load_json

MOST_FILES = 5000


@dataclass(frozen=True)
class CaseFiles:
    """`files` maps the name that a user gave each to where it is. Those names are never used as paths."""

    files: dict[str, Path]
    structures: Path | Mapping[str, Any] | None = None
    name: str | None = None


def open_path(path: str | os.PathLike[str], structures: Any, options: Mapping[str, Any]) -> Case:
    listed = Path(structures) if isinstance(structures, str | os.PathLike) else structures
    files = CaseFiles(files_of(Path(path)), listed, name_of(Path(path)))
    with tempfile.TemporaryDirectory() as scratch:
        return read_case(files, Path(scratch), ReadOptions(**options))


def read_case(given: CaseFiles, scratch: Path, options: ReadOptions) -> Case:
    files = given.files
    name = given.name or "case"
    if len(files) == 1 and not any(map(is_cort_file, files)):
        [(label, path)] = files.items()
        files = _unzipped(path := gunzipped(path, scratch, options.limits), scratch, options.limits) or {label: path}
    if cort := [file for file in files if is_cort_file(file)]:
        _refuse_structures(given, "a CORT case")
        if len(named := {base_name(file): files[file] for file in cort}) < len(cort):
            raise InvalidInput("the files are those of several CORT cases; open one at a time")
        return read_cort(named, name, options.limits)
    if len(files) != 1:
        raise InvalidInput(f"a case is one file, or the files of a CORT folder, but {len(files)} others were given")
    [path] = files.values()
    if options.variable is None and is_matlab(head_of(path)):
        with reading("the .mat file"):
            if {"dij", "cst"} & set(variables_in(path, options.limits)):
                _refuse_structures(given, "a matRad workspace")
                return read_matrad(path, name, options.limits)
    content = read_matrix(path, scratch, options)
    if given.structures is None:
        raise InvalidInput("the file is a matrix, and not a matRad workspace, so the case needs its structures too")
    structures = given.structures
    if isinstance(structures, Path):
        structures = read_structures(structures, content.shape[0], options.limits)
    return Case(content.matrix(), structures, name=name, notes=[f"skipped {what}" for what in content.skipped])


def _refuse_structures(given: CaseFiles, kind: str) -> None:
    if given.structures is not None:
        raise InvalidInput(f"structures were given, but {kind} has its own")


def _unzipped(path: Path, scratch: Path, limits: Limits) -> dict[str, Path]:
    """The .mat files of a zip archive. Empty for any other file, such as an .npz."""
    if not head_of(path).startswith(b"PK\3\4"):
        return {}
    with reading("the zip file"), zipfile.ZipFile(path) as archive:
        members = [
            item
            for item in archive.infolist()
            if item.filename.lower().endswith(".mat") and not base_name(item.filename).startswith("._")
        ]
        if len(members) > MOST_FILES:
            raise InvalidInput(f"the zip file holds {len(members)} .mat files, but may hold {MOST_FILES}")
        limits.check_expanded(sum(item.file_size for item in members), "the zip file")
        files = {item.filename: scratch / f"member-{number}" for number, item in enumerate(members)}
        for name, target in files.items():
            with archive.open(name) as source, target.open("wb") as file:
                shutil.copyfileobj(source, file)
    return files


def read_structures(path: Path, rows: int, limits: Limits) -> dict[str, Any]:
    """Rows count from 0 in JSON and in an .npz, and from 1 in a .mat file."""
    head = head_of(path)
    with reading("the file of structures"):
        if head.startswith(b"PK\3\4"):
            return read_arrays(path, limits)
        if is_matlab(head):
            with workspace(path, None, limits) as variables:
                return {name: rows_of(node.numbers(), rows, name, first=1) for name, node in variables.items()}
    value = load_json(decode(path.read_bytes(), keep_labels=True).encode(), what="the file of structures")
    if not isinstance(value, dict):
        raise InvalidInput("the file of structures must be a JSON object with an entry for each structure")
    lists = {name: entry for name, entry in value.items() if isinstance(entry, list)}
    pairs = [name for name, entry in lists.items() if len(entry) == 2 and not isinstance(entry[0], bool)]
    if pairs and len(pairs) < len(lists):
        raise InvalidInput(
            f"structure {pairs[0]!r:.60} has two numbers, which may be two voxels or a range; "
            'write {"voxels": [...]} or {"range": [first, one past last]}'
        )
    return value | {name: {"range": value[name]} for name in pairs}
