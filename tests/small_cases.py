"""A case small enough to check by hand or with CVXPY, and the same as the files of matRad and CORT."""

import numpy as np
import scipy.io
import scipy.sparse as sp

from proxserve.planning import Case

VOXELS, BEAMLETS = 60, 12
STRUCTURES = {"PTV": np.arange(20), "Cord": np.arange(15, 30), "Body": np.arange(VOXELS)}


def dose_matrix(seed=0):
    dose = np.random.default_rng(0).random((VOXELS, BEAMLETS)) ** 2
    dose[:20] += 1
    return dose * np.random.default_rng(seed).uniform(0.9, 1.1, dose.shape)


def small_case(scenarios=1, **options):
    return Case(dose_matrix(), STRUCTURES, scenarios=[dose_matrix(k) for k in range(1, scenarios)], **options)


def cells(*values, columns=None):
    """A MATLAB cell array, filled along its rows."""
    array = np.empty(len(values), object)
    for k, value in enumerate(values):
        array[k] = value
    return array.reshape(-1, columns or len(values))


def objective(name, *parameters, **fields):
    family = "DoseConstraints" if name.startswith("MinMax") else "DoseObjectives"
    return {"className": f"{family}.matRad_{name}", "parameters": cells(*map(float, parameters)), **fields}


def in_matrad_order(cube):
    """Of a cube by x, y and z."""
    return cube.transpose(1, 0, 2).ravel("F")


def workspace(cord_objectives=None, scenarios=1):
    """The dose grid is 5 by 4 by 3 cells of 6 mm, and the CT's cells are a third of that. Also returns the masks."""

    def grid(step):
        axes = {name: (np.arange(count * 6 // step) + 0.5) * step for name, count in zip("xyz", (5, 4, 3), strict=True)}
        return axes | {"resolution": dict.fromkeys("xyz", float(step))}

    def masks_on(grid):
        x, y, z = np.meshgrid(*(grid[axis] for axis in "xyz"), indexing="ij")
        return {"PTV": (x < 12) & (y < 18), "Cord": (x > 6) & (y < 6) & (z > 6), "Body": x > 0}

    on_ct = {
        name: cells(1.0 + np.flatnonzero(in_matrad_order(mask))[:, None]) for name, mask in masks_on(grid(2)).items()
    }
    masks = {name: in_matrad_order(mask) for name, mask in masks_on(grid(6)).items()}
    dose = [sp.csc_array(dose_matrix(k)[::-1] + masks["PTV"][:, None]) for k in range(scenarios)]
    cord = cord_objectives or [objective("SquaredOverdosing", 10, penalty=300.0)]
    rows = [
        (0.0, "Cord", "OAR", on_ct["Cord"], {"Priority": 2.0}, cells(*cord)),
        (
            1.0,
            "PTV",
            "TARGET",
            on_ct["PTV"],
            {"Priority": 1.0},
            cells(objective("SquaredDeviation", 50, penalty=800.0)),
        ),
        (2.0, "Body", "OAR", on_ct["Body"], {"Priority": 3.0}, np.zeros((0, 0))),
    ]
    variables = {
        "dij": {"physicalDose": cells(*dose), "doseGrid": grid(6), "ctGrid": grid(2)},
        "cst": cells(*(value for row in rows for value in row), columns=6),
        "pln": {"numOfFractions": 25.0, "radiationMode": "photons"},
    }
    return variables, masks


def save_hdf5(path, variables):
    """Version 7.3, by hdf5storage. It has no sparse matrices, so those are put in as MATLAB lays them out."""
    import h5py
    import hdf5storage

    matrices = variables["dij"]["physicalDose"].ravel()
    dij = variables["dij"] | {"physicalDose": cells(*(np.zeros(1) for _ in matrices))}
    hdf5storage.savemat(str(path), variables | {"dij": dij}, store_python_metadata=False)
    with h5py.File(path, "a") as file:
        references = file["dij/physicalDose"]
        for k, matrix in enumerate(matrices):
            group = file["#refs#"].create_group(f"sparse{k}")
            group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(matrix.shape[0]))
            group.update(data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8"))
            references[np.unravel_index(k, references.shape)] = group.ref


def save_cort(folder):
    """Three beams, whose names do not sort as their angles do."""
    folder.mkdir()
    for angle, beam in zip((0, 40, 120), np.split(dose_matrix(), 3, axis=1), strict=True):
        scipy.io.savemat(folder / f"Gantry{angle}_Couch0_D.mat", {"D": sp.csc_array(beam)})
    for name, rows in STRUCTURES.items():
        scipy.io.savemat(folder / f"{name}_VOILIST.mat", {"v": rows[:, None] + 1})
    return folder
