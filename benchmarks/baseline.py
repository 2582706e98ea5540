"""POGS as published (algorithms 1 to 3), in plain NumPy and single precision."""

from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks import costs
from proxserve import Problem

ALPHA, DELTA, TAU = 1.7, 1.05, 0.8
norm = np.linalg.norm


def _equilibrate(A: Any) -> tuple[Any, Any]:
    (m, n), squares, e = A.shape, A * A, np.ones(A.shape[1], np.float32)
    gamma = (m + n) * np.finfo(np.float32).eps ** 0.5
    for _ in range(50):
        d = n / (squares @ e + gamma / m)
        e, before = m / (d @ squares + gamma / n), e
        if abs(e / before - 1).max() < 1e-2:
            break
    share = np.sqrt(d @ squares @ e / min(m, n))
    return np.sqrt(d / share), np.sqrt(e / share)


def solve(problem: Problem, tolerance: float) -> Any:
    d, e = _equilibrate(problem.matrix)
    A = d[:, None] * problem.matrix * e
    (m, n), f, g = A.shape, costs.parts(problem.f), costs.parts(problem.g)
    factor = cho_factor((A.T @ A if m >= n else A @ A.T) + np.eye(min(m, n), dtype=np.float32))
    x, y, x_dual, y_dual = (np.zeros(size, np.float32) for size in (n, m, n, m))
    rho, lowered, raised = 1.0, 0, 0
    for k in range(1, 100_000):
        x_half = (costs.prox(g, e * (x - x_dual).astype(float), e * e / rho) / e).astype(np.float32)
        y_half = (costs.prox(f, (y - y_dual).astype(float) / d, 1 / (rho * d * d)) * d).astype(np.float32)
        mu, nu = -rho * (x_half - x + x_dual), -rho * (y_half - y + y_dual)
        primal_met = norm(A @ x_half - y_half) <= tolerance * (0.1 + norm(y_half))
        dual_met = norm(nu @ A + mu) <= tolerance * (0.1 + norm(mu))
        if primal_met and dual_met:
            break
        u, v = ALPHA * x_half + (1 - ALPHA) * x + x_dual, ALPHA * y_half + (1 - ALPHA) * y + y_dual
        if m >= n:
            x = cho_solve(factor, u + v @ A, check_finite=False)
            y = A @ x
        else:
            y = v + cho_solve(factor, A @ u - v, check_finite=False)
            x = u - (y - v) @ A
        change = 1.0
        if dual_met and TAU * k > lowered:
            change, raised = DELTA, k
        elif primal_met and TAU * k > raised:
            change, lowered = 1 / DELTA, k
        x_dual, y_dual, rho = (u - x) / change, (v - y) / change, rho * change
    return e * x_half
