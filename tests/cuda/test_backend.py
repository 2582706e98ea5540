import subprocess

import numpy as np
import pytest
import scipy.sparse as sp

from cluster import PROXSERVE
from proxserve import DeviceError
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
def test_iterating_allocates_nothing_and_waits_only_at_checks(stand_in, kind, projector):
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
    assert set(stand_in.counts - before) == {"launches"}
    if kind != "cones":
        allocations = []
        for steps in (20, 200):
            before = stand_in.counts.copy()
            assert (
                solver.solve(
                    problem, Settings(max_iter=steps, projector=projector, rel_tol=1e-15, newton=False)
                ).iterations
                == steps
            )
            allocations.append((stand_in.counts - before)["allocations"])
        assert allocations[0] == allocations[1]


def test_a_resolve_uploads_only_its_costs(stand_in):
    case = phantom(3000, angles=5, across=4, along=2)
    solver, (first, second) = Solver(case.dose, device="cuda"), (case.plan(organ=weight) for weight in (2, 3))
    result, before = solver.solve(GraphProblem(first.f, first.g), Settings(newton=False)), stand_in.counts.copy()
    assert solver.solve(GraphProblem(second.f, second.g), Settings(newton=False), result).status == "solved"
    assert (stand_in.counts - before)["uploads"] == 1


@pytest.mark.skipif(bool(find_devices()[0]), reason="this machine has a GPU")
@pytest.mark.parametrize(
    "command", [["doctor"], ["serve", "--port", "0"], ["worker", "--redis-url", "redis://127.0.0.1:1"]]
)
def test_asking_for_cuda_where_there_is_none(command):
    done = subprocess.run([*PROXSERVE, *command, "--device", "cuda:0"], capture_output=True, text=True, timeout=100)
    assert done.returncode == 1 and "device cuda:0 was asked for, but" in done.stderr
