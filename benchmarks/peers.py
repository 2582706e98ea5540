"""The other solvers, each in a process of its own that is ended at the time limit."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import baseline, costs
from benchmarks.kernels import median_seconds
from proxserve import Problem

PEERS = ("numpy", "scs", "osqp", "clarabel", "sklearn")
# A peer is stopped once it has taken this many times as long as we did, which is well past what is claimed of it.
PATIENCE = {"numpy": 20, "scs": 36, "osqp": 3, "clarabel": 3, "sklearn": 10}
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
Run = Callable[[float], Any]  # from a tolerance to x


@dataclass(frozen=True)
class Timing:
    seconds: float
    finished: bool  # if not, `seconds` is a lower bound

    def __str__(self) -> str:
        return f"{'' if self.finished else '>'}{self.seconds:.3g}"


def _cone_program(problem: Problem) -> tuple[dict[str, Any], Any, slice]:
    """CVXPY's P, A, b and c, its cones, and where x is. It takes minutes over a large matrix, so it is given y for A x,
    which is put back afterwards."""
    import cvxpy as cp

    atoms = {
        "abs": cp.abs,
        "square": lambda u: cp.square(u) / 2,
        "huber": lambda u: cp.huber(u) / 2,
        "max_neg0": cp.neg,
        "logistic": cp.logistic,
        "neg_entr": lambda u: -cp.entr(u),
    }
    y, x = map(cp.Variable, problem.matrix.shape)
    total, constraints = 0 * cp.sum(x), []
    for terms, vector in ((problem.f, y), (problem.g, x)):
        for h, at, a, b, c, d, e in costs.parts(terms):
            inner = (cp.multiply(a, vector[at]) if a.ndim or a != 1 else vector[at]) - b
            total += cp.sum(cp.multiply(c, atoms[h](inner))) if h in atoms else 0
            total += cp.sum(cp.multiply(d, vector[at])) if d.any() else 0
            total += cp.sum(cp.multiply(e / 2, cp.square(vector[at]))) if e.any() else 0
            constraints += {"ind_eq0": [inner == 0], "ind_le0": [inner <= 0], "ind_ge0": [inner >= 0]}.get(h, [])
    data = cp.Problem(cp.Minimize(total), constraints).get_problem_data(cp.SCS)[0]
    first, count = data["param_prob"].var_id_to_col, len(data["c"])
    P, ys = sp.csc_array(data.get("P", (count, count))), first[y.id] + np.arange(y.size)
    assert not P[:, ys].nnz
    kept, start = np.delete(np.arange(count), ys), first[x.id] - y.size * (first[y.id] < first[x.id])
    matrix, c, at = sp.csc_array(data["A"]), data["c"][kept], slice(start, start + x.size)
    through, rest = matrix[:, ys] @ sp.csc_array(problem.matrix, dtype=float), matrix[:, kept]
    c[at] += costs.product(problem.matrix, data["c"][ys], transposed=True)
    A = sp.hstack([rest[:, : at.start], rest[:, at] + through, rest[:, at.stop :]], "csc")
    A.sort_indices()
    return (
        {"P": sp.csc_matrix(sp.triu(P[kept][:, kept])), "A": sp.csc_matrix(A), "b": data["b"], "c": c},
        data["dims"],
        at,
    )


def _modelled(problem: Problem, peer: str) -> Run:
    """The peer's input is built off the clock. Its settings are its own defaults, but for the tolerances."""
    import clarabel
    import osqp
    import scs

    data, cones, at = _cone_program(problem)
    P, A, b, c = data.values()

    def with_scs(tolerance: float) -> Any:
        sizes = {"z": cones.zero, "l": cones.nonneg, "ep": cones.exp}
        return scs.solve(data, sizes, eps_abs=tolerance, eps_rel=tolerance, verbose=False)["x"][at]

    def with_osqp(tolerance: float) -> Any:
        solver, lower = osqp.OSQP(), np.where(np.arange(len(b)) < cones.zero, b, -np.inf)
        solver.setup(P, c, A, lower, b, eps_abs=tolerance, eps_rel=tolerance, max_iter=10**6, verbose=False)
        return solver.solve().x[at]

    def with_clarabel(tolerance: float) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonneg)]
        kinds += [clarabel.ExponentialConeT()] * cones.exp
        return clarabel.DefaultSolver(P, c, A, b, kinds, settings).solve().x[at]

    return {"scs": with_scs, "osqp": with_osqp, "clarabel": with_clarabel}[peer]


def _sklearn(problem: Problem) -> Run:
    from sklearn import linear_model, svm

    A, (loss,), (penalty,) = problem.matrix, problem.f, problem.g

    def run(tolerance: float) -> Any:
        shared = {"tol": tolerance, "fit_intercept": False, "max_iter": 100_000, "random_state": 0}
        if loss["h"] == "square":
            return linear_model.Lasso(penalty["c"] / len(A), **shared).fit(A, loss["b"]).coef_
        if loss["h"] == "logistic":
            model = linear_model.LogisticRegression(l1_ratio=1, C=1 / penalty["c"], solver="liblinear", **shared)
            return model.fit(A, -loss["a"]).coef_[0]
        return svm.LinearSVC(loss="hinge", C=loss["c"], **shared).fit(A, loss["a"]).coef_[0]

    return run


def runner(peer: str, problem: Problem) -> Run:
    if peer == "numpy":
        return partial(baseline.solve, problem)
    return _sklearn(problem) if peer == "sklearn" else _modelled(problem, peer)


def applies(peer: str, name: str) -> bool:
    if peer == "sklearn":
        return name in ("lasso", "logistic", "svm")
    return peer != "osqp" or name not in ("entropy", "logistic")


def _try_tolerances(peer: str, problem: Problem, optimum: float, target: float, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    run = runner(peer, problem)
    for tolerance in TOLERANCES:
        pipe.send("begun")
        began = time.perf_counter()
        x = run(tolerance)
        seconds = time.perf_counter() - began
        if (right := costs.error(problem, x, optimum) <= target) and seconds < 1:
            seconds = median_seconds(partial(run, tolerance), 3)
        pipe.send((seconds, right))


def time_peer(peer: str, problem: Problem, optimum: float, target: float, limit: float) -> Timing:
    """The time of the loosest tolerance whose answer is truly within `target`; looser tries are not charged."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_try_tolerances, args=(peer, problem, optimum, target, theirs), daemon=True)
    process.start()
    theirs.close()
    seconds = 0.0
    try:
        while ours.poll(600) and ours.recv():
            if not ours.poll(limit):
                return Timing(limit, False)
            seconds, right = ours.recv()
            if right:
                return Timing(seconds, True)
    except EOFError:
        pass  # no tolerance was enough, or the peer ran out of memory
    finally:
        process.kill()
        process.join()
    return Timing(seconds, False)


def run_scs(problem: Problem, tolerance: float, limit: float) -> tuple[str, Any, Any, float]:
    """On cone form: the status in our words, x, y, and the seconds."""
    import scs

    names = {"zero": "z", "nonneg": "l", "soc": "q", "psd": "s"}
    cones = {names[name]: sizes for name, sizes in problem.cones.items()}
    data = {"A": sp.csc_matrix(problem.matrix), "b": problem.b, "c": problem.c}
    if problem.P is not None:
        data["P"] = sp.csc_matrix(sp.triu(problem.P))
    limits = {"time_limit_secs": limit, "max_iters": 10**7}
    began = time.perf_counter()
    answer = scs.solve(data, cones, eps_abs=tolerance, eps_rel=tolerance, verbose=False, **limits)
    seconds = time.perf_counter() - began
    status = {1: "solved", -1: "unbounded", -2: "infeasible"}.get(answer["info"]["status_val"], "time_limit")
    return status, np.asarray(answer["x"]), np.asarray(answer["y"]), seconds
