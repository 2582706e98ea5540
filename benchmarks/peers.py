"""The other solvers, each in a process of its own that is ended at the time limit."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import baseline, costs
from proxserve import Problem

PEERS = ("numpy", "scs", "osqp", "clarabel", "sklearn")
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
Run = Callable[[float], Any]  # from a tolerance to x


@dataclass(frozen=True)
class Timing:
    seconds: float
    finished: bool  # if not, `seconds` is a lower bound

    def __str__(self) -> str:
        return f"{'' if self.finished else '>'}{self.seconds:.3g}"


def _cvxpy_data(problem: Problem, solver: str) -> tuple[Any, Any, Callable[[Any], Any]]:
    import cvxpy as cp

    atoms = {
        "abs": cp.abs,
        "square": lambda u: cp.square(u) / 2,
        "huber": lambda u: cp.huber(u) / 2,
        "max_neg0": cp.neg,
        "logistic": cp.logistic,
        "neg_entr": lambda u: -cp.entr(u),
    }
    x, total, constraints = cp.Variable(problem.matrix.shape[1]), 0, []
    for terms, rows in ((problem.f, lambda at: problem.matrix[at].astype(float) @ x), (problem.g, lambda at: x[at])):
        for h, at, a, b, c, d, e in costs.parts(terms):
            inner = (cp.multiply(a, rows(at)) if a.ndim or a != 1 else rows(at)) - b
            total += cp.sum(cp.multiply(c, atoms[h](inner))) if h in atoms else 0
            total += cp.sum(cp.multiply(d, rows(at))) if d.any() else 0
            total += cp.sum(cp.multiply(e / 2, cp.square(rows(at)))) if e.any() else 0
            constraints += {"ind_eq0": [inner == 0], "ind_le0": [inner <= 0], "ind_ge0": [inner >= 0]}.get(h, [])
    model = cp.Problem(cp.Minimize(total), constraints)
    data, chain, inverse = model.get_problem_data(solver)
    return model, (data, chain), lambda raw: chain.invert(raw, inverse).primal_vars[x.id]


def _modelled(problem: Problem, peer: str) -> Run:
    """CVXPY builds the peer's input, off the clock."""
    model, (data, chain), read = _cvxpy_data(problem, peer.upper())

    def run(tolerance: float) -> Any:
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas") if peer == "clarabel" else ("eps_abs", "eps_rel")
        options = dict.fromkeys(names, tolerance) | ({"max_iter": 10**6, "polishing": False} if peer == "osqp" else {})
        return read(chain.solve_via_data(model, data, warm_start=False, solver_opts=options))

    return run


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


def applies(peer: str, name: str) -> bool:
    if peer == "sklearn":
        return name in ("lasso", "logistic", "svm")
    return peer != "osqp" or name not in ("entropy", "logistic")


def _try_tolerances(peer: str, problem: Problem, optimum: float, target: float, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    if peer == "numpy":
        run: Run = lambda tolerance: baseline.solve(problem, tolerance)  # noqa: E731
    else:
        run = _sklearn(problem) if peer == "sklearn" else _modelled(problem, peer)
    for tolerance in TOLERANCES:
        pipe.send("begun")
        began = time.perf_counter()
        x = run(tolerance)
        seconds = time.perf_counter() - began
        pipe.send((seconds, costs.error(problem, x, optimum) <= target))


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


def solve_with_scs(problem: Problem, tolerance: float, limit: float) -> tuple[float, Any]:
    import scs

    cones = {
        short: problem.cones[name]
        for name, short in (("zero", "z"), ("nonneg", "l"), ("soc", "q"))
        if name in problem.cones
    }
    data, began = {"A": sp.csc_matrix(problem.matrix), "b": problem.b, "c": problem.c}, time.perf_counter()
    answer = scs.solve(data, cones, eps_abs=tolerance, eps_rel=tolerance, time_limit_secs=limit, verbose=False)
    return time.perf_counter() - began, np.asarray(answer["x"])
