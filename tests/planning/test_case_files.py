import json
import shutil

import cvxpy as cp
import numpy as np
import pytest
import scipy.io

from proxserve import InvalidInput
from proxserve.planning import open_case
from small_cases import STRUCTURES, dose_matrix, objective, save_cort, save_hdf5, workspace


@pytest.mark.parametrize("save", [scipy.io.savemat, save_hdf5])
def test_a_matrad_workspace(tmp_path, save):
    asked = [objective("SquaredOverdosing", 10, penalty=300.0), objective("MinMaxDose", 0, 11, 1)]
    variables, masks = workspace(asked, scenarios=2)
    save(tmp_path / "case.mat", variables)
    case = open_case(tmp_path / "case.mat")
    assert {name: rows.tolist() for name, rows in case.structures.items()} == {
        name: np.flatnonzero(mask).tolist() for name, mask in masks.items()
    }
    assert case.anatomy.scenarios == 2 and case.anatomy.voxel_cc == pytest.approx(0.216)

    dose = variables["dij"]["physicalDose"][0, 0].toarray() @ cp.Variable(12, nonneg=True)
    target, cord = dose[masks["PTV"]], dose[masks["Cord"] & ~masks["PTV"]]
    cost = 800 * cp.mean(cp.square(target - 50 / 25)) + 300 * cp.mean(cp.square(cp.pos(cord - 10 / 25)))
    best = cp.Problem(cp.Minimize(cost), [cord <= 11 / 25]).solve(cp.CLARABEL)
    plan = case.solve(rel_tol=1e-6)
    assert plan.objective == pytest.approx(best, rel=1e-4)
    by_y_x_z = plan.dose.reshape((4, 5, 3), order="F")
    assert np.array(plan.slice("z", 1).dose) == pytest.approx(by_y_x_z[:, :, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("asked", "named"),
    [(objective("SquaredBED", 1), "SquaredBED on 'Cord'"), (objective("MeanDose", 0, robustness="COWC"), "COWC")],
)
def test_an_objective_that_we_lack_is_an_error_that_names_it(tmp_path, asked, named):
    scipy.io.savemat(tmp_path / "case.mat", workspace([asked])[0])
    case = open_case(tmp_path / "case.mat")
    with pytest.raises(InvalidInput, match=named):
        case.solve()
    assert case.solve(case.plan).status == "solved"


def test_a_workspace_that_is_incomplete_or_cut_short(tmp_path):
    variables, _ = workspace()
    scipy.io.savemat(path := tmp_path / "case.mat", {"cst": variables["cst"], "pln": variables["pln"]})
    with pytest.raises(InvalidInput, match="has no dij"):
        open_case(path)
    for save in (scipy.io.savemat, save_hdf5):
        path.unlink()
        save(path, variables)
        path.write_bytes(path.read_bytes()[:5000])
        with pytest.raises(InvalidInput, match=r"\.mat file"):
            open_case(path)


def test_a_cort_folder_or_its_zip(tmp_path):
    folder = save_cort(tmp_path / "Prostate")
    for case in (open_case(folder), open_case(shutil.make_archive(tmp_path / "it", "zip", tmp_path, "Prostate"))):
        assert case.dose.toarray() == pytest.approx(dose_matrix())
        assert all(np.array_equal(case.structures[name], rows) for name, rows in STRUCTURES.items())


@pytest.mark.parametrize("kind", ["json", "npz", "mat"])
def test_a_matrix_with_index_lists(tmp_path, kind):
    np.savetxt(tmp_path / "dose.csv", dose_matrix(), delimiter=",")
    (tmp_path / "lists.json").write_text(json.dumps({name: rows.tolist() for name, rows in STRUCTURES.items()}))
    np.savez(tmp_path / "lists.npz", **STRUCTURES)
    scipy.io.savemat(tmp_path / "lists.mat", {name: rows + 1 for name, rows in STRUCTURES.items()})
    case = open_case(tmp_path / "dose.csv", tmp_path / f"lists.{kind}")
    assert all(np.array_equal(case.structures[name], rows) for name, rows in STRUCTURES.items())
    with pytest.raises(InvalidInput, match=r"'PTV': voxels.*from 0 to 59"):
        open_case(tmp_path / "dose.csv", {"PTV": [1, 60]})


def test_stf_says_which_beamlets_are_neighbours(tmp_path):
    rays = np.array([[([x, 0.0, z], 6.0) for x in (0, 5, 10) for z in (0, 5)]], [("rayPos_bev", "O"), ("energy", "O")])
    stf = np.empty((1, 2), [("ray", "O")])
    stf["ray"][0, 0] = stf["ray"][0, 1] = rays
    scipy.io.savemat(tmp_path / "case.mat", workspace()[0] | {"stf": stf})
    in_a_beam = np.array([[0, 1], [0, 2], [1, 3], [2, 3], [2, 4], [3, 5], [4, 5]])
    assert np.array_equal(open_case(tmp_path / "case.mat").anatomy.neighbours, np.vstack([in_a_beam, in_a_beam + 6]))
