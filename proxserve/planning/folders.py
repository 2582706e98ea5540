"""Which files make up a case, and what it is called."""

import re
from pathlib import Path, PurePosixPath

from proxserve.errors import InvalidInput
from proxserve.planning.anatomy import LONGEST_NAME

BEAM_FILE = re.compile(r"gantry(-?[\d.]+)_couch(-?[\d.]+)_(d|beaminfo)\.mat", re.IGNORECASE)
STRUCTURE_FILE = re.compile(r"(.+)_voilist\.mat", re.IGNORECASE)


def base_name(name: str) -> str:
    return PurePosixPath(name.replace("\\", "/")).name


def is_cort_file(name: str) -> bool:
    """macOS leaves a hidden twin beside each file that it copies."""
    base = base_name(name)
    return bool(BEAM_FILE.fullmatch(base) or STRUCTURE_FILE.fullmatch(base)) and not base.startswith("._")


def files_of(path: Path) -> dict[str, Path]:
    """A file alone, or those of a CORT folder."""
    if not path.exists():
        raise InvalidInput(f"{path} does not exist")
    if not path.is_dir():
        return {path.name: path}
    files = {file.name: file for file in sorted(path.iterdir()) if is_cort_file(file.name)}
    if not files:
        raise InvalidInput(f"the folder {path} has no Gantry*_Couch*_D.mat and no *_VOILIST.mat, so it is no CORT case")
    return files


def name_of(path: Path) -> str:
    name = path.resolve().name if path.is_dir() else path.name.removesuffix(".gz").rsplit(".", 1)[0]
    return name.encode(errors="replace").decode()[:LONGEST_NAME] or "case"
