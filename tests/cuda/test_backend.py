import subprocess

import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

from cluster import PROXSERVE
from proxserve import DeviceError
from proxserve.cli.doctor import doctor
from proxserve.client.phantom import phantom
from proxserve.solver import ConeProblem, GraphProblem, Settings, Solver, Term
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.backends.cuda.devices import find_devices
from proxserve.solver.backends.portable import KERNELS
from proxserve.solver.selfcheck import cases, compare_with_cpu


def test_every_kernel_compiles_with_nvrtc():
    pytest.importorskip("cupy")
    done = subprocess.run([*PROXSERVE, "doctor", "--compile-cuda"], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == f"{4 * len(KERNELS)} kernels compiled"


def test_the_start_up_check_passes_and_catches_a_wrong_kernel(stand_in):
    assert compare_with_cpu(choose_backend("auto")) == len(list(cases()))
    stand_in.sabotage = lambda source: source.replace("hypot(", "fmax(")
    with pytest.raises(DeviceError, match="disagrees with the CPU"):
        compare_with_cpu(choose_backend("auto"))


@pytest.mark.parametrize("projector", ["direct", "indirect"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "cones"])
def test_iterating_allocates_nothing_and_waits_only_at_checks(stand_in, monkeypatch, kind, projector):
    monkeypatch.setattr("proxserve.solver.methods.admm.loop.FIRST_CERTIFICATE", 10**9)  # that search is no iteration
    rng = np.random.default_rng(0)
    A, b = (
        rng.standard_normal((40, 30)) * (rng.random((40, 30)) < (1 if kind == "dense" else 0.1)),
        rng.standard_normal(40),
    )
    problem = (
        ConeProblem(b, b[:30], {"soc": [34], "exp": 2})
        if kind == "cones"
        else GraphProblem(Term("abs", b=b), Term("abs"))
    )
    solver, before = Solver(A if kind == "dense" else sp.csr_array(A), device="cuda"), None
    solver.solve(problem, Settings(max_iter=3, projector=projector))
    [system], before = solver._cache.entries.values(), stand_in.counts.copy()
    for restart_rho in (None, 2.0, None):
        system.iterates.step(2.0, 2.0, 0.1, restart_rho)
    assert set(stand_in.counts - before) == {"launches", "device_bytes"}
    if kind != "cones":
        allocations = []
        for steps in (20, 200):
            before = stand_in.counts.copy()
            assert (
                solver.solve(
                    problem,
                    Settings(max_iter=steps, projector=projector, rel_tol=1e-15, newton=False, adaptive_rho=False),
                ).iterations
                == steps
            )
            allocations.append((stand_in.counts - before)["allocations"])
        assert allocations[0] == allocations[1]


def test_a_resolve_by_admm_moves_little_but_its_costs(stand_in):
    case = phantom(3000, angles=5, across=4, along=2)
    solver, (first, second) = Solver(case.dose, device="cuda"), (case.plan(organ=weight) for weight in (2, 3))
    result, before = solver.solve(GraphProblem(first.f, first.g), Settings(newton=False)), stand_in.counts.copy()
    assert solver.solve(GraphProblem(second.f, second.g), Settings(newton=False), result).status == "solved"
    moved = stand_in.counts - before
    assert 0 < moved["uploaded_bytes"] + moved["downloaded_bytes"] < 20 * 8 * 3000


def test_a_resolve_of_a_plan_leaves_the_matrix_and_its_factorizations_on_the_device(stand_in):
    case = phantom(8000, angles=5, across=5, along=4)
    target, organ, body = ({"range": (rows.start, rows.stop)} for rows in case.structures.values())
    f = [target | {"h": "square", "b": 50}, body | {"h": "square_pos0", "b": 30}]
    plans = [
        GraphProblem([*f, organ | {"h": "identity", "of": {"top": 0.1}, "c": c}], Term("ind_ge0")) for c in (9, 12)
    ]
    solver = Solver(case.dose, device="cuda")
    first = solver.solve(plans[0])
    stand_in.counts.clear()
    stand_in.transfers.clear()
    again = solver.solve(plans[1], warm_start=first)
    assert (again.status, again.method) == ("solved", "barrier") and again.iterations
    assert again.objective == pytest.approx(Solver(case.dose).solve(plans[1]).objective, rel=2e-3)
    assert max(stand_in.transfers) <= 8 * 8000 and stand_in.counts["float64 flops"] + stand_in.counts["float32 flops"]
    assert stand_in.counts["uploaded_bytes"] + stand_in.counts["downloaded_bytes"] < 50 * 8 * 8000


def test_doctor_reports_on_every_method_and_goes_on_past_a_fault(stand_in, monkeypatch):
    monkeypatch.setattr("proxserve.solver.selfcheck.get_ready", lambda: None)
    report = CliRunner().invoke(doctor, ["--device", "cuda:0"])
    methods = ("admm", "barrier", "coordinate_descent", "interior_point", "smoothing_newton")
    assert report.exit_code == 0 and all(word in report.output for word in ("Stand-in", *methods))
    stand_in.broken = True
    report = CliRunner().invoke(doctor, ["--device", "cuda:0"])
    assert isinstance(report.exception, DeviceError) and report.output.count("FAILS: RuntimeError") == 9


def test_a_matrix_that_would_crowd_the_card_stays_on_the_host(stand_in):
    A = np.random.default_rng(0).random((20_000, 10))
    stand_in.capacity = A.nbytes
    f = [Term("abs", b=1, range=(0, 100)), Term("identity", c=1e-4, range=(100, 20_000))]
    ours, theirs = (Solver(A, device=device).solve(GraphProblem(f, Term("ind_ge0"))) for device in ("cuda", "cpu"))
    assert ours.status == "solved" and ours.objective == pytest.approx(theirs.objective, rel=2e-3)
    assert stand_in.counts["launches"]


def test_a_failed_cholesky_is_noticed(stand_in):
    space = choose_backend("cuda").space
    assert space.cholesky(space.put(np.array([[1.0, 2], [2, 1]])), np.ones(2), (0.0,)) is None


@pytest.mark.parametrize(("side", "shapes"), [(3, [(2, 3, 3)]), (40, [(40, 40)] * 2)])
def test_only_small_cones_get_the_batched_eigenvalue_solver(stand_in, side, shapes):
    backend = choose_backend("cuda")
    matrices = np.random.default_rng(0).standard_normal((2, side, side))
    matrices += matrices.transpose(0, 2, 1).copy()
    values, vectors = map(backend.download, backend.eigh(backend.upload(matrices.ravel()), side))
    vectors = vectors.reshape(2, side, side)
    assert matrices @ vectors == pytest.approx(vectors * values.reshape(2, 1, side)) and stand_in.eigh_shapes == shapes


@pytest.mark.skipif(bool(find_devices()[0]), reason="this machine has a GPU")
@pytest.mark.parametrize(
    "command", [["doctor"], ["serve", "--port", "0"], ["worker", "--redis-url", "redis://127.0.0.1:1"]]
)
def test_asking_for_cuda_where_there_is_none(command):
    done = subprocess.run([*PROXSERVE, *command, "--device", "cuda:0"], capture_output=True, text=True, timeout=100)
    assert done.returncode == 1 and "device cuda:0 was asked for, but" in done.stderr
