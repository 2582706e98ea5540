"""Sparse fits, and the duality gap of any answer to one. It needs only NumPy and SciPy, so any peer can import it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, xlogy

SHAPES = {"tall": (20_000, 300), "wide": (500, 10_000), "sparse": (5_000, 20_000)}
TASKS = ("lasso", "path", "search", "logistic")
GAPS = (1e-4, 1e-6)
TOLERANCES = [10.0**-k for k in range(2, 25)]
STEPS = 100
FOLDS = 5
REPEATS = 5
SLOW_SECONDS = 3.0  # a run that takes longer is not repeated


@dataclass(frozen=True)
class Data:
    X: Any
    y: Any
    alphas: Any  # of the path, down to a hundredth of the largest

    @property
    def alpha(self) -> float:
        return self.alphas[0] / 20

    @property
    def labels(self) -> Any:
        return np.where(self.y > 0, 1.0, -1.0)

    @property
    def logistic_alpha(self) -> float:
        return abs(self.labels @ self.X).max() / (2 * len(self.y)) / 20


def make_data(shape: str) -> Data:
    """Dense columns are correlated 0.6 with their neighbours. 50 coefficients are planted, with a tenth of noise."""
    rng = np.random.default_rng(0)
    rows, columns = SHAPES[shape]
    if shape == "sparse":
        places = (rng.integers(size, size=200_000, dtype=np.int32) for size in (rows, columns))
        X = sp.csc_matrix((rng.standard_normal(200_000), tuple(places)), (rows, columns))
    else:
        X = rng.standard_normal((columns, rows))
        for j in range(1, columns):
            X[j] = 0.6 * X[j - 1] + 0.8 * X[j]
        X = np.ascontiguousarray(X.T)
    planted = np.zeros(columns)
    planted[rng.choice(columns, 50, replace=False)] = rng.standard_normal(50)
    y = X @ planted
    y += 0.3 * y.std() * rng.standard_normal(rows)
    return Data(X, y, abs(y @ X).max() / rows * np.geomspace(1, 0.01, STEPS))


def _lasso_gap(data: Data, alpha: float, coef: Any, intercept: bool) -> float:
    residual = data.y - data.X @ coef
    residual -= intercept * residual.mean()
    weight = alpha * len(residual)
    cost = residual @ residual / 2 + weight * abs(coef).sum()
    dual = residual * min(1, weight / abs(residual @ data.X).max())
    return 1 - (dual @ data.y - dual @ dual / 2) / cost


def _logistic_gap(data: Data, coef: Any) -> float:
    margins = data.labels * (data.X @ coef)
    weight = data.logistic_alpha * len(margins)
    chance = expit(-margins)
    chance *= min(1, weight / abs((chance * data.labels) @ data.X).max())
    bound = -(xlogy(chance, chance) + xlogy(1 - chance, 1 - chance)).sum()
    return 1 - bound / (np.logaddexp(0, -margins).sum() + weight * abs(coef).sum())


def gap(task: str, data: Data, coef: Any) -> float:
    """Relative to the objective. Of a path, the worst."""
    if task == "path":
        return max(_lasso_gap(data, alpha, column, False) for alpha, column in zip(data.alphas, coef.T, strict=True))
    return _logistic_gap(data, np.ravel(coef)) if task == "logistic" else _lasso_gap(data, data.alpha, coef, True)


def _seconds(run: Callable[[], Any]) -> float:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < SLOW_SECONDS:
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return min(times)


def timings(fit: Callable[[str, Data, float], Any], shape: str, tasks: Any = TASKS) -> dict[str, list[float | None]]:
    """For each task and gap, the best time at the loosest tolerance that reaches the gap; None if none does.

    A search shows no gaps, so it runs at the tolerance that the path needed.
    """
    data = make_data(shape)
    needed: dict[str, list[float | None]] = {}
    for task in {"path" if task == "search" else task for task in tasks}:
        found = needed[task] = []
        for tolerance in TOLERANCES:
            reached = gap(task, data, fit(task, data, tolerance))
            found += [tolerance for wanted in GAPS[len(found) :] if reached <= wanted]
            if len(found) == len(GAPS):
                break
        found += [None] * (len(GAPS) - len(found))

    def timed(task: str, tolerance: float | None) -> float | None:
        return tolerance and _seconds(lambda: fit(task, data, tolerance))

    return {task: [timed(task, it) for it in needed["path" if task == "search" else task]] for task in tasks}
