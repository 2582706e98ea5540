"""Writes dose matrices of clinical size for AAPM TG-119's C-shape phantom into a folder, with pyRadPlan.

pyRadPlan needs an environment of its own, so this file imports nothing from the project:

    pip install pyRadPlan==0.5.0 pydantic==2.12.5
    python benchmarks/doses.py FOLDER
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

MILLIMETRES = 5.0  # of a voxel and of a beamlet
GANTRY_ANGLES = {"photons": np.arange(9) * 40.0, "protons": np.array([90.0, 270.0])}
STRUCTURES = {"target": "OuterTarget", "core": "Core", "body": "BODY"}


def dose_and_voxels(particle: str) -> tuple[Any, dict[str, Any]]:
    """The matrix on the whole dose grid, and each structure's voxels once priorities have settled the overlaps."""
    from pyRadPlan import IonPlan, PhotonPlan, calc_dose_influence, generate_stf, load_tg119

    ct, structure_set = load_tg119()
    angles = GANTRY_ANGLES[particle]
    plan = (PhotonPlan if particle == "photons" else IonPlan)(radiation_mode=particle, machine="Generic")
    plan.prop_stf = {"gantry_angles": angles, "couch_angles": 0 * angles, "bixel_width": MILLIMETRES}
    plan.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys(("x", "y", "z"), MILLIMETRES)}}
    beams = generate_stf(ct, structure_set, plan)
    influence = calc_dose_influence(ct, structure_set, beams, plan)
    coarse_ct = ct.resample_to_grid(influence.dose_grid)
    on_dose_grid = structure_set.apply_overlap_priorities().resample_on_new_ct(coarse_ct)
    voxels = {structure.name: structure.indices_numpy for structure in on_dose_grid.vois}
    return influence.physical_dose.flat[0], {ours: voxels[theirs] for ours, theirs in STRUCTURES.items()}


def write_case(particle: str, folder: Path) -> None:
    """`dose.npz` has a row for each voxel of the body, and `structures.npz` each structure's rows."""
    dose, voxels = dose_and_voxels(particle)
    inside = np.zeros(dose.shape[0], bool)
    for indices in voxels.values():
        inside[indices] = True
    matrix = sp.csr_array(dose, dtype=np.float32)[inside]
    matrix.eliminate_zeros()
    row_of_voxel = np.cumsum(inside) - 1
    folder.mkdir(parents=True, exist_ok=True)
    sp.save_npz(folder / "dose.npz", matrix, compressed=False)
    np.savez(folder / "structures.npz", **{name: np.sort(row_of_voxel[at]) for name, at in voxels.items()})


if __name__ == "__main__":
    for kind in GANTRY_ANGLES:
        write_case(kind, Path(sys.argv[1]) / kind)
