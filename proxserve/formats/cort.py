"""A case of the CORT data set: a dose matrix for each beam, and a list of voxels, from 1, for each structure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from proxserve.errors import InvalidInput
from proxserve.formats.dose_rows import sparse_dose
from proxserve.formats.opening import reading
from proxserve.formats.workspace import Node, workspace
from proxserve.limits import Limits
from proxserve.planning.anatomy import rows_of
from proxserve.planning.case import Case
from proxserve.planning.folders import BEAM_FILE, STRUCTURE_FILE
from proxserve.planning.neighbours import neighbours_by_position
from proxserve.solver.arrays import Ints, Matrix


def read_cort(files: dict[str, Path], name: str, limits: Limits) -> Case:
    """The beams go by gantry angle and then couch angle. Only the voxels of some structure are kept."""

    @contextmanager
    def variable(file: str, usual: str) -> Iterator[Node]:
        with reading(f"{file:.80}"), workspace(files[file], None, limits) as variables:
            if usual not in variables and len(variables) != 1:
                raise InvalidInput(f"{file:.80} has no variable {usual}")
            yield variables.get(usual) or next(iter(variables.values()))

    matches = [match for file in files if (match := BEAM_FILE.fullmatch(file))]
    by_angle = {(float(match[1]), float(match[2]), match[3].lower()): match[0] for match in matches}
    angles = sorted(key[:2] for key in by_angle if key[2] == "d")
    lists = {match[1]: file for file in files if (match := STRUCTURE_FILE.fullmatch(file))}
    if not (angles and lists):
        raise InvalidInput(f"a CORT case needs {'*_VOILIST.mat' if angles else 'Gantry*_Couch*_D.mat'} files too")

    beams: list[Matrix] = []
    size = 0
    for angle in angles:
        with variable(file := by_angle[*angle, "d"], "D") as node:
            limits.check_shape(node.shape, 0, file)
            dose = sparse_dose(node.matrix(), file)
        if not beams:
            cells = dose.shape[0]
            structures = {}
            for structure, listing in lists.items():
                with variable(listing, "v") as node:
                    structures[structure] = rows_of(node.numbers(), cells, f"{listing:.80}: v", first=1)
            kept = np.unique(np.concatenate(list(structures.values())))
        if dose.shape[0] != cells:
            raise InvalidInput(f"{file:.80} has {dose.shape[0]} rows but {by_angle[*angles[0], 'd']:.80} has {cells}")
        beams.append(dose[kept])
        limits.check_expanded(size := size + 12 * beams[-1].nnz, "the case")

    beam_of = np.repeat(np.arange(len(beams)), [beam.shape[1] for beam in beams])
    infos = [files[by_angle[*angle, "beaminfo"]] for angle in angles if (*angle, "beaminfo") in by_angle]
    order = ", ".join(f"{gantry:g}/{couch:g}" for gantry, couch in angles)
    return Case(
        sp.hstack(beams, format="csr"),
        {structure: np.searchsorted(kept, rows) for structure, rows in structures.items()},
        name=name,
        beams=beam_of,
        neighbours=_neighbours(infos, beam_of, limits),
        notes=[f"the beams are in the order, by gantry/couch angle, {order}"],
    )


def _neighbours(infos: list[Path], beam_of: Ints, limits: Limits) -> Ints | None:
    """None unless the BEAMINFO files place every beamlet."""
    positions = []
    for path in infos:
        with reading("a BEAMINFO file"), workspace(path, ["x", "y"], limits) as variables:
            if len(variables) == 2:
                positions.append(np.column_stack([variables[axis].numbers() for axis in "xy"]))
    if [len(beam) for beam in positions] != np.bincount(beam_of).tolist():
        return None
    return neighbours_by_position(beam_of, np.concatenate(positions))
