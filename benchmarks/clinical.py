"""Clinical plans through HTTP, beside the two optimizers that planning systems use."""

import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.clinical_plans import BEAMS, Case, Plan, changed, objective_and_miss, terms
from benchmarks.service import timed
from proxserve import Client, Result

PEER_ITERATIONS = 500
Objective = Callable[[Any], tuple[float, Any]]  # its value and gradient


def _smooth_objective(case: Case, plan: Plan) -> tuple[Objective, float]:
    """Of a plan of squares, with products in float32, in a unit that gives the target its dose at x = 1."""
    unit = plan["target"]["b"] / float(case.dose[plan["target"]["indices"]].sum(axis=1).mean())

    def value_and_gradient(x: Any) -> tuple[float, Any]:
        dose = case.dose @ np.asarray(unit * x, np.float32)
        slopes = np.zeros_like(dose)
        value = 0.0
        for term in plan.values():
            miss = (dose[term["indices"]] - term["b"]).clip(0 if term["h"] == "square_pos0" else -np.inf)
            value += term["c"] / 2 * float(np.square(miss, dtype=float).sum())
            slopes[term["indices"]] += term["c"] * miss
        return value, unit * (slopes @ case.dose).astype(float)

    return value_and_gradient, unit


def _lbfgsb(objective: Objective, start: Any) -> Any:
    options = {"maxiter": PEER_ITERATIONS, "ftol": 0, "gtol": 0}
    return minimize(objective, start, jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options).x


def _ipopt(objective: Objective, start: Any) -> Any:
    """With a limited-memory Hessian and an adaptive barrier, as in matRad."""
    from cyipopt import minimize_ipopt

    options = {"max_iter": PEER_ITERATIONS, "mu_strategy": "adaptive", "limited_memory_max_history": 20, "sb": "yes"}
    return minimize_ipopt(objective, start, jac=True, bounds=[(0, None)] * len(start), options=options).x


def _check(case: Case, plan: Plan, result: Result) -> None:
    objective, miss = objective_and_miss(case, plan, result.x)
    assert miss <= 1e-3 and result.objective and abs(objective / result.objective - 1) <= 1e-3
    assert result.status == "feasible" or (result.lower_bound and objective <= 1.002 * result.lower_bound)


def _session(client: Client, case: Case, plan: Plan, steps: list[Plan]) -> list[float]:
    seconds, result = timed(client.solve, client.upload(case.dose), terms(plan), BEAMS)
    _check(case, plan, result)
    times = [seconds]
    for step in steps:
        seconds, result = timed(result.resolve, step)
        _check(case, plan := changed(plan, step), result)
        times.append(seconds)
    return times


def measure(url: str, folder: Path) -> None:
    client = Client(url)
    peers = {"L-BFGS-B": _lbfgsb} | ({"IPOPT": _ipopt} if find_spec("cyipopt") else {})
    for name in ("photons", "protons"):
        case = Case.load(folder / name)
        print(
            f"\n## {name}, {case.dose.shape}, in seconds\n\n| plan | first solve | median re-solve |\n|" + " --- |" * 3
        )
        sessions = case.sessions()
        for kind, (plan, steps) in sessions.items():
            first, *later = _session(client, case, plan, steps)
            print(f"| {kind} | {first:.1f} | {np.median(later):.1f} |", flush=True)

        plan = sessions["hard limits"][0]
        impossible = terms(changed(plan, {"body": {"upper": 30}}))
        seconds, result = timed(client.solve, client.upload(case.dose), impossible, BEAMS)
        print(f"| hard limits with the body under 30 Gy: {result.status} | {seconds:.1f} | |", flush=True)

        plan = sessions["squares"][0]
        optimum = client.solve(client.upload(case.dose), terms(plan), BEAMS, rel_tol=1e-5).objective
        objective, unit = _smooth_objective(case, plan)
        for peer, run in peers.items():
            began = time.perf_counter()
            x = run(objective, np.ones(case.dose.shape[1]))
            seconds = time.perf_counter() - began
            above = objective_and_miss(case, plan, unit * x)[0] / (optimum or np.nan) - 1
            print(f"| squares by {peer}, which ends {above:.1%} above the optimum | {seconds:.1f} | |", flush=True)
