"""The benchmark's own separable costs in plain NumPy: to check answers, and for the baseline."""

from typing import Any

import numpy as np
from scipy.special import expit, wrightomega, xlogy

from proxserve import Problem

INF = np.inf


def _logistic_prox(v: Any, step: Any) -> Any:
    """The equation is convex below 0 and concave above, so Newton steps from 0 never overshoot."""
    u = np.clip(0.0, v - step, v)
    for _ in range(100):
        chance = expit(u)
        move = (u + step * chance - v) / (1 + step * chance * (1 - chance))
        u = u - move
        if abs(move).max() < 1e-6:
            break
    return u


def _ramp(left: float, right: float, low: float = -INF, high: float = INF) -> tuple[Any, ...]:
    return (
        (low, high),
        lambda u: np.maximum(left * u, right * u),
        lambda v, step: np.clip(v - np.clip(v, step * left, step * right), low, high),
    )


BASES = {  # domain, value, prox
    "zero": _ramp(0, 0),
    "abs": _ramp(-1, 1),
    "identity": _ramp(1, 1),
    "max_pos0": _ramp(0, 1),
    "max_neg0": _ramp(-1, 0),
    "ind_eq0": _ramp(0, 0, 0, 0),
    "ind_le0": _ramp(0, 0, high=0),
    "ind_ge0": _ramp(0, 0, low=0),
    "square": ((-INF, INF), lambda u: u * u / 2, lambda v, step: v / (1 + step)),
    "huber": (
        (-INF, INF),
        lambda u: np.where(abs(u) < 1, u * u / 2, abs(u) - 0.5),
        lambda v, step: v - step * np.clip(v / (1 + step), -1, 1),
    ),
    "logistic": ((-INF, INF), lambda u: np.logaddexp(0, u), _logistic_prox),
    "neg_entr": ((0, INF), lambda u: xlogy(u, u), lambda v, step: step * wrightomega(v / step - 1 - np.log(step))),
}


def parts(terms: Any) -> list[tuple[Any, ...]]:
    """Each term's name, slice, and a to e."""
    defaults = tuple(zip("abcde", (1.0, 0.0, 1.0, 0.0, 0.0), strict=True))
    return [
        (
            term["h"],
            slice(*term.get("range", [None])),
            *(np.asarray(term.get(key, value), float) for key, value in defaults),
        )
        for term in terms or ()
    ]


def prox(terms: list[tuple[Any, ...]], v: Any, step: Any) -> Any:
    t = v.copy()
    for h, at, a, b, c, d, e in terms:
        short = step[at] / (1 + e * step[at])
        t[at] = (BASES[h][2](a * (v[at] / step[at] - d) * short - b, c * a * a * short) + b) / a
    return t


def value(terms: list[tuple[Any, ...]], t: Any) -> tuple[float, float]:
    """The cost with t moved into the domain, and the square of how far that is."""
    total = squares = 0.0
    for h, at, a, b, c, d, e in terms:
        inner = np.clip(a * t[at] - b, *BASES[h][0])
        total += np.sum(c * BASES[h][1](inner) + d * t[at] + e * t[at] ** 2 / 2)
        squares += np.sum(((inner + b) / a - t[at]) ** 2)
    return total, squares


def product(A: Any, v: Any, transposed: bool = False) -> Any:
    """In float64, a few rows at a time."""
    tops = range(0, len(A), 1024)
    if transposed:
        return sum(v[top : top + 1024] @ A[top : top + 1024].astype(float) for top in tops)
    return np.concatenate([A[top : top + 1024].astype(float) @ v for top in tops])


def objective(problem: Problem, x: Any) -> tuple[float, float]:
    """From x alone: the objective, and the relative violation of the constraints."""
    y = product(problem.matrix, x)
    (f, f_off), (g, g_off) = value(parts(problem.f), y), value(parts(problem.g), x)
    return f + g + problem.offset, float(np.sqrt(f_off + g_off) / max(1, np.linalg.norm(y)))


def error(problem: Problem, x: Any, optimum: float) -> float:
    reached, violation = objective(problem, np.asarray(x, float))
    return max(abs(reached - optimum) / max(1, abs(optimum)), violation)


def optimality(problem: Problem, x: Any, nu: Any) -> float:
    """How far (x, nu) is from a fixed point of the proxes, which is what optimal means. It needs no other solver."""
    worst = 0.0
    for terms, t, dual in (
        (problem.f, product(problem.matrix, x), nu),
        (problem.g, x, -product(problem.matrix, nu, True)),
    ):
        size = max(np.linalg.norm(t), 1e-9)
        step = np.full(len(t), size / max(np.linalg.norm(dual), np.linalg.norm(nu), 1))
        worst = max(worst, float(np.linalg.norm(prox(parts(terms), t + step * dual, step) - t) / size))
    return worst
