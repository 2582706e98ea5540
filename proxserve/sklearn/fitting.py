"""Solving a model's problem under its constraints, in this process or on a service."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from proxserve import solver
from proxserve.client.display import IterationLog
from proxserve.errors import InvalidInput
from proxserve.sklearn.constraints import Constraints
from proxserve.solver import GraphProblem, Settings, Term, WarmStart
from proxserve.solver.arrays import Floats, Matrix

TIGHTEST = 1e-10  # a smaller gap may be lost in rounding
LOOSEST = 0.5
SWEEP_STEPS = 200  # sent to a service at a time


@dataclass(frozen=True)
class Effort:
    tolerance: float
    max_iter: int = Settings.max_iter
    service: Any = None
    verbose: bool = False

    def settings(self) -> dict[str, Any]:
        return {"rel_tol": min(max(self.tolerance, TIGHTEST), LOOSEST), "max_iter": int(self.max_iter)}


class Fit(NamedTuple):
    x: Floats
    objective: float
    gap: float  # NaN if there is no lower bound
    iterations: int


def _fit_of(result: Any) -> Fit:
    if result.status == "infeasible":
        named = [name for name in result.conflict or () if name.startswith("A_")]
        raise InvalidInput(f"no coefficients meet {' and '.join(named) or 'the constraints'} within their bounds")
    if result.status != "solved":
        advice = "Raise max_iter or tol, or add a penalty."
        warnings.warn(f"The fit did not converge: it ended {result.status}. {advice}", ConvergenceWarning, stacklevel=4)
    objective = np.nan if result.objective is None else result.objective
    gap = np.nan if result.lower_bound is None else max(objective - result.lower_bound, 0.0)
    return Fit(result.x, objective, gap, max(result.iterations, 1))


class Fitter:
    """One matrix, whose first columns are the coefficients', for any number of solves."""

    def __init__(self, A: Matrix, constraints: Constraints, effort: Effort) -> None:
        """`A` must be canonical."""
        self._constraints = constraints
        self._effort = effort
        self._rows = top = A.shape[0]
        self._limits = []
        parts = [A]
        for rows in constraints.rows:
            wide = sp.csr_array((rows.A.data, rows.A.indices, rows.A.indptr), (len(rows.b), A.shape[1]))
            parts.append(wide.astype(A.dtype) if sp.issparse(A) else wide.toarray())
            self._limits.append(Term(rows.h, b=rows.b, range=(top, top + len(rows.b)), name=rows.name))
            top += len(rows.b)
        if len(parts) > 1:
            A = sp.vstack(parts, format="csr") if sp.issparse(A) else np.vstack(parts)
        self._latest: Any = None
        if effort.service is None:
            self._solver = solver.Solver(A, checked=True)
        else:
            from proxserve.client import Client

            self._client = effort.service if isinstance(effort.service, Client) else Client(effort.service)
            self._stored = self._client.upload(A)

    def _problem(self, loss: Term, penalties: Sequence[Term], offset: float) -> GraphProblem:
        """A penalty that does not say which columns it covers is on the coefficients."""
        constraints = self._constraints
        cover = (0, constraints.columns)
        bounds: dict[str, Any] = {"lower": constraints.lower, "upper": constraints.upper}
        g = [replace(term, range=cover) if term.range is None and term.indices is None else term for term in penalties]
        if constraints.bounded and g[0].range == cover and g[0].of is None:
            g[0] = replace(g[0], **bounds)
        elif constraints.bounded:
            g.append(Term("zero", range=cover, **bounds))
        return GraphProblem([replace(loss, range=(0, self._rows)), *self._limits], g, offset)

    def solve(self, loss: Term, penalties: Sequence[Term], offset: float = 0.0, start: Any = None) -> Fit:
        """`start` is an x, or True for the last solve."""
        problem = self._problem(loss, penalties, offset)
        settings = self._effort.settings()
        verbose = self._effort.verbose
        if self._effort.service is None:
            log = IterationLog(verbose)
            warm = self._latest if start is True else None if start is None else WarmStart(start)
            self._latest = self._solver.solve(problem, Settings(**settings), warm, log.row if verbose else None)
            log.end(self._latest)
        else:
            warm = self._latest if start is True else None if start is None else {"x": start}
            parts: dict[str, Any] = {"offset": offset, "warm_start": warm, "verbose": verbose}
            self._latest = self._client.solve(self._stored, problem.f, problem.g, **parts, **settings)
        return self._within_bounds(_fit_of(self._latest))

    def _within_bounds(self, fit: Fit) -> Fit:
        constraints = self._constraints
        if constraints.bounded:
            coef = fit.x[: constraints.columns]
            np.clip(coef, constraints.lower, constraints.upper, out=coef)
        return fit

    def allows(self, x: Floats, solved: Floats) -> bool:
        """Whether x meets the constraints about as well as a solve's answer."""
        constraints = self._constraints
        coef, change = x[: constraints.columns], (x - solved)[: constraints.columns]
        room = self._effort.settings()["rel_tol"] * abs(solved[: constraints.columns]).max()
        near = all((abs(rows.A @ change) <= room * abs(rows.A).sum(axis=1)).all() for rows in constraints.rows)
        return near and bool(((constraints.lower <= coef) & (coef <= constraints.upper)).all())

    def path(self, loss: Term, penalty: Term, factors: Floats, start: Any = None) -> list[Fit]:
        """With the penalty times each of the factors."""
        if self._effort.service is None and start is None and factors.min() > 0 and not self._effort.verbose:
            steps = self._solver.path(self._problem(loss, [penalty], 0.0), factors, Settings(**self._effort.settings()))
            return [self._within_bounds(_fit_of(step)) for step in steps]
        weights = [{"c": penalty.c * factor, "e": penalty.e * factor} for factor in factors.tolist()]
        fits = [self.solve(loss, [replace(penalty, name="penalty", **weights[0])], start=start)]
        if self._effort.service is None:
            return fits + [self.solve(loss, [replace(penalty, **step)], start=True) for step in weights[1:]]
        for first in range(1, len(weights), SWEEP_STEPS):
            results = self._latest.sweep({"penalty": step} for step in weights[first : first + SWEEP_STEPS])
            fits += [self._within_bounds(_fit_of(result)) for result in results]
            self._latest = results[-1]
        return fits
