"""Small problems that reach every kernel: to compile them before the first job, and to compare a GPU with the CPU."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.sparse as sp
import xxhash

from proxserve.solver.api import Solver
from proxserve.solver.backends.cpu import products
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.cpu.jit import CACHE_FOLDER
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cpu.panels import outer_gram
from proxserve.solver.backends.interface import Backend
from proxserve.solver.errors import DeviceError
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.scalar import CODES
from proxserve.solver.problem.forms import ConeProblem, Cones, GraphProblem, Problem
from proxserve.solver.problem.result import WarmStart
from proxserve.solver.problem.settings import Precision, Settings
from proxserve.solver.problem.terms import Term
from proxserve.solver.strategy import SMOOTHING_ENTRIES

STEPS = 12
Case = tuple[str, Any, Any, Problem, dict[str, Any]]


def cases() -> Iterator[Case]:
    """Name, A, P, problem and settings."""
    rng = np.random.default_rng(0)
    size = 2 * len(CODES)
    every = [Term(name, b=-0.5, e=0.1, range=(2 * k, 2 * k + 2)) for name, k in CODES.items()]
    tall = rng.standard_normal((size, 6))
    thin = sp.csr_array(rng.standard_normal((size, 20)) * (rng.random((size, 20)) < 0.1) + np.eye(size, 20))
    for kind, A in (("dense", tall), ("sparse", thin)):
        for precision in ("float32", "float64"):
            for wide in (False, True):
                problem = GraphProblem(Term("huber", b=1), every) if wide else GraphProblem(every, Term("abs"))
                for projector in ("direct", "indirect"):
                    name = f"{kind} {'wide' if wide else 'tall'} {precision} {projector}"
                    yield (
                        name,
                        (A.T if wide else A).astype(precision),
                        None,
                        problem,
                        {"precision": precision, "projector": projector},
                    )
    yield "classic", tall, None, GraphProblem(every, Term("abs")), {"method": "classic"}
    cones = Cones(zero=1, nonneg=3, soc=(3, 7), psd=(3,), exp=1, exp_dual=1, power=(0.3, -0.6))
    A = sp.csr_array(rng.standard_normal((32, 6)))
    yield "cones", A, sp.eye_array(6), ConeProblem(rng.standard_normal(32), rng.standard_normal(6), cones), {}


def _method_cases() -> Iterator[tuple[str, str, Any, Problem, Settings]]:
    """A name, the method that it reaches, A, the problem and settings."""
    rng = np.random.default_rng(0)
    dose = rng.random((300, 30)) ** 4
    target = dose.sum(axis=1) + rng.standard_normal(300)
    tail = Term("zero", of={"top": 0.1}, upper=8)
    plan = GraphProblem([Term("square", b=target), tail, Term("zero", of="mean", upper=5.5)], Term("ind_ge0"))
    fit = GraphProblem(Term("huber", b=target), Term("abs"))
    deviations = GraphProblem(Term("abs", b=target), Term("ind_ge0"))
    for kind, A in (("dense float64", dose), ("sparse float32", sp.csr_array(dose * (dose > 0.1), dtype=np.float32))):
        yield f"{kind} plan", "barrier", A, plan, Settings()
        yield f"{kind} fit", "coordinate_descent", A, fit, Settings()
        yield f"{kind} deviations", "admm", A, deviations, Settings(newton=False)
        yield f"{kind} deviations, exactly", "interior_point", A, deviations, Settings(rel_tol=1e-9)
    thin = rng.standard_normal((SMOOTHING_ENTRIES // 50, 50), np.float32)
    yield (
        "tall deviations",
        "smoothing_newton",
        thin,
        GraphProblem(Term("abs", b=thin[:, 0] ** 3), Term("abs")),
        Settings(),
    )


class Comparison(NamedTuple):
    name: str
    method: str
    difference: float  # between the objectives, relative
    seconds: tuple[float, float]  # on the device, and on the CPU
    fault: str | None


def compare_methods(backend: Backend) -> Iterator[Comparison]:
    """Whole solves, by every method, on both back ends."""
    for name, method, A, problem, settings in _method_cases():
        theirs = Solver(A).solve(problem, settings)
        try:
            ours = Solver(A, device=backend).solve(problem, settings)
        except Exception as error:
            yield Comparison(name, method, np.nan, (np.nan, np.nan), f"{type(error).__name__}: {error}")
            continue
        difference = abs(ours.objective / theirs.objective - 1)
        agrees = ours.status == "solved" and difference <= 2 * settings.rel_tol
        seconds = (sum(ours.timings.values()), sum(theirs.timings.values()))
        fault = None if agrees else f"it ends {ours.status} at {ours.objective:g}, and the CPU at {theirs.objective:g}"
        yield Comparison(name, ours.method or method, difference, seconds, fault)


def compare_with_cpu(backend: Backend) -> int:
    """Take the same steps of ADMM on both back ends. Returns the number of cases, or raises if any differs."""
    for count, (name, A, P, problem, options) in enumerate(cases(), 1):  # noqa: B007
        settings = Settings(max_iter=STEPS, rel_tol=1e-12, **options)
        ours, theirs = (Solver(A, P, device).solve(problem, settings) for device in (backend, CPU))
        tolerance = 1e-3 if options.get("precision") == "float32" else 1e-6
        for key, expected in theirs.vectors.items():
            if not abs(ours.vectors[key] - expected).max() <= tolerance * (1 + abs(expected).max()):
                raise DeviceError(f"{backend.name} disagrees with the CPU on {key} in the check '{name}'")
    return count


def _compile_matrix_kernels(precision: Precision) -> None:
    """These are compiled for each precision and format of matrix."""
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((40, 4)).astype(precision)
    thin = sp.csr_array(dense * (np.arange(160).reshape(40, 4) % 7 == 0))
    for A in (dense, sp.vstack([thin, sp.csr_array((200, 4), dtype=precision)], format="csr")):
        settings = Settings(max_iter=2, precision=precision, method="classic", projector="direct")
        Solver(A).solve(GraphProblem(Term("abs", b=1), Term("abs")), settings)
    large = rng.standard_normal((460, 460)).astype(precision)  # enough for every thread
    for A in (large, sp.csr_array(large * (rng.random(large.shape) < 0.2))):
        Solver(A).solve(GraphProblem(Term("abs", b=1), Term("abs")), replace(settings, method="auto"))
    for A in (dense, thin):
        host = HostMatrix(A)
        host.gram(np.ones(40))
        host.column_squares()
        host.absolute_dot(np.ones(4))
        HostMatrix(large).normal_dot(*np.ones((3, 460)))
        if host.sparse:
            products.sparse_gram_lane(host.arrays, 0, 1, np.ones(40), np.zeros((4, 4)))
        for dtype in (np.float32, np.float64):
            for transposed in (False, True):
                host.scaled(np.ones(40), np.ones(4), dtype, transposed)
            host.add_combinations(sp.eye_array(40, format="csr"), np.arange(4), np.ones(4), np.zeros((40, 4), dtype))
    outer_gram(thin)


def _compile_the_rest() -> None:
    for _, A, P, problem, options in cases():
        if options.get("precision") != "float32":
            Solver(A, P).solve(problem, Settings(max_iter=STEPS, **options))
    Solver(np.eye(3)).solve(GraphProblem(Term("abs", range=(0, 1))), Settings(max_iter=2))
    thin = np.random.default_rng(0).standard_normal((SMOOTHING_ENTRIES // 50, 50))
    Solver(thin).solve(
        GraphProblem(Term("abs", b=thin[:, 0] ** 3), Term("abs")), Settings(rel_tol=0.1), WarmStart(thin[0])
    )
    statistics = [Term("square_pos0", b=1), Term("identity", of="norm"), Term("zero", of="min", lower=1)]
    Solver(np.eye(3)).solve(GraphProblem(statistics, Term("abs")))
    one = np.ones(1)
    costs = Costs.free(1)
    costs.rooms(one, one)
    costs.prox(one, one)
    costs.settle(one, one)
    costs.values(one)
    costs.conjugate_total(one)
    costs.total_and_size(one)
    costs.beyond_bounds(one, 0.0)
    costs.slope_range()


def _compile_fits() -> None:
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((40, 4))
    for A in (dense, dense.astype(np.float32), sp.csr_array(dense)):
        Solver(A).solve(GraphProblem(Term("huber", b=dense[:, 0] ** 3), Term("abs", c=[0, 1, 1, 1])))


def _stamp() -> Path:
    """It names this copy of the code, since numba keeps the kernels of each apart."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    state = repr((sys.version, numba.__version__, [(path, path.stat().st_mtime_ns) for path in sources]))
    return Path(CACHE_FOLDER, f"complete-{xxhash.xxh3_64_hexdigest(state.encode())}")


def all_compiled() -> bool:
    """Whether `get_ready` has run on this machine, and so is quick."""
    return _stamp().exists()


def get_ready(backend: Backend = CPU) -> None:
    """Load or compile every kernel, and check a GPU against the CPU."""
    _compile_fits()
    _compile_the_rest()
    _compile_matrix_kernels("float64")
    _compile_matrix_kernels("float32")
    with suppress(OSError):
        _stamp().touch()
    if backend is not CPU:
        compare_with_cpu(backend)
        for comparison in compare_methods(backend):
            if comparison.fault:
                raise DeviceError(f"{backend.name} fails the check '{comparison.name}': {comparison.fault}")
