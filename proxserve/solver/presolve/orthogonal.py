"""Changing variables so that nearly parallel free columns become orthogonal.

A column far from zero beside a column of ones, such as a date, is no matter of scaling. If the free columns are Q R,
the variables z = R x have the columns Q. Any other column loses its part along Q, which the free variables take up:
with just a column of ones, that is centring.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints, Mask, add_by_index
from proxserve.solver.backends.interface import RowMatrix, can_fetch
from proxserve.solver.presolve import scaling
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.optimality import HostCheck, data_sizes
from proxserve.solver.termination.outcome import Outcome
from proxserve.solver.termination.proof import prove
from proxserve.solver.termination.repair import Hints

NEARLY_PARALLEL = 1e-3  # the sine of the angle between a column and the free ones, under which iterations crawl
PARALLEL = 3e-15  # times the root of the rows: the column is then a sum of the others, but for rounding
MOST_COLUMNS = 100  # that are looked at, the most nearly constant first
SAMPLE_ROWS = 400
FEWEST_ENTRIES = 8  # of a sparse column in a sample; with fewer, it looks parallel by chance
MOST_ENTRIES = 200_000_000  # of the new matrix, which is in float64


def unconstrained_columns(model: Model) -> Mask:
    """Those with no bound, kink or curvature of their own."""
    free = model.free_columns.copy() if model.P is None else model.free_columns & (model.P.diagonal() == 0)
    for block in model.blocks:
        free[block.members[block.members < model.columns]] = False
    return free


@dataclass(frozen=True)
class Basis:
    """x[columns] = T z[columns], and `matrix` is A in the variables z. With no matrix, A is fine as it is."""

    columns: Ints
    T: Floats
    matrix: RowMatrix | None

    @property
    def nbytes(self) -> int:
        return self.T.nbytes + (self.matrix.nbytes if self.matrix else 0)


def _dense(A: RowMatrix, d: Floats) -> Floats:
    return A.scaled(d, np.ones(A.shape[1]), np.float64, dense=True)


def _suspects(A: RowMatrix, free: Mask) -> Ints:
    """The columns worth factorizing, from a sample of the rows. None if they look well apart there."""
    m = A.shape[0]
    sample = A.select(np.arange(0, m, max(m // SAMPLE_ROWS, 1)))
    count = sample.shape[0]
    lengths = np.sqrt(sample.column_squares())
    constancy = abs(sample.transposed_dot(np.ones(count))) / (lengths + 1e-300)
    usable = lengths > 0
    if A.sparse and count < m:
        usable &= np.bincount(sample.to_sparse().indices, minlength=len(free)) >= FEWEST_ENTRIES
    columns = np.flatnonzero(usable)
    columns = np.sort(columns[np.argsort(-constancy[columns], kind="stable")[:MOST_COLUMNS]])
    if len(columns) < 2 or not free[columns].any():
        return columns[:0]
    unit = _dense(sample.select_columns(columns), np.ones(count)) / lengths[columns]
    gram = unit.T @ unit
    own = free[columns]
    try:
        factor = np.linalg.cholesky(gram[np.ix_(own, own)])
    except np.linalg.LinAlgError:
        return columns
    along = scipy.linalg.solve_triangular(factor, gram[np.ix_(own, ~own)], lower=True, check_finite=False)
    squared_sines = np.concatenate([factor.diagonal() ** 2, 1 - (along**2).sum(axis=0)])
    return columns if squared_sines.min() < NEARLY_PARALLEL**2 else columns[:0]


def find_basis(A: RowMatrix, free: Mask, label: bytes) -> Basis:
    """`label` tells the new matrix from the user's in the cache."""
    m, n = A.shape
    columns = _suspects(A, free) if can_fetch(A) else np.zeros(0, np.int64)
    unchanged = Basis(columns[:0], np.zeros((0, 0)), None)
    if not columns.size or A.entries + m * len(columns) > MOST_ENTRIES:
        return unchanged
    d = scaling.balance(A)[0]
    block = _dense(A.select_columns(columns), d)
    lengths = np.linalg.norm(block, axis=0)
    block /= lengths
    own = np.flatnonzero(free[columns])
    Q, R, order = scipy.linalg.qr(block[:, own], mode="economic", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(abs(R.diagonal()) > PARALLEL * np.sqrt(m)))
    Q = Q[:, :rank]
    basic = own[order[:rank]]
    others = np.setdiff1d(np.arange(len(columns)), basic)
    along = Q.T @ block[:, others]
    along += Q.T @ (block[:, others] - Q @ along)  # once more, for what cancelled
    rest = block[:, others] - Q @ along
    sines = np.linalg.norm(rest, axis=0)
    rest[:, sines <= PARALLEL * np.sqrt(m)] = 0
    if min(abs(R[rank - 1, rank - 1]), sines[sines > PARALLEL * np.sqrt(m)].min(initial=1)) >= NEARLY_PARALLEL:
        return unchanged

    inverse = scipy.linalg.solve_triangular(R[:rank, :rank], np.eye(rank), check_finite=False) / lengths[basic, None]
    T = np.eye(len(columns))
    T[np.ix_(basic, basic)] = inverse
    T[np.ix_(basic, others)] = -inverse @ along * lengths[others]
    block[:, basic] = Q
    block[:, others] = rest * lengths[others]
    block /= d[:, None]
    if A.sparse:
        outside = np.setdiff1d(np.arange(n), columns)
        joined = sp.hstack([sp.csr_array(block), A.to_sparse()[:, outside]], format="csc")
        matrix = sp.csr_array(joined[:, np.argsort(np.concatenate([columns, outside]))])
    else:
        matrix = A.to_dense()
        matrix[:, columns] = block
    return Basis(columns, T, A.like(matrix, label))


class Orthogonalization:
    """The reduction to the variables z of a `Basis`. The rows, and so y and nu, stay as they are."""

    def __init__(self, whole: Model, basis: Basis, natural: Floats) -> None:
        """`natural` is the units of the whole model under equilibration."""
        assert basis.matrix is not None
        self._whole = whole
        self._basis = basis
        self._natural = natural
        self.model = replace(whole, A=basis.matrix, costs=whole.costs.copy())
        slopes = (np.where(unconstrained_columns(whole), whole.g.slope_range()[0], 0))[basis.columns]
        moved = slopes @ basis.T
        moved[abs(moved) <= 1e-14 * (abs(slopes) @ abs(basis.T))] = 0  # costs that cancel but for rounding
        for change in (-slopes, moved):
            self.model.g.add_linear(add_by_index(basis.columns, change, whole.columns))

    def _x(self, z: Floats) -> Floats:
        x = z.copy()
        x[self._basis.columns] = self._basis.T @ z[self._basis.columns]
        return x

    def restrict(self, start: Start) -> Start:
        if start.point is None:
            return start
        t = start.point.t.copy()
        t[self._basis.columns] = np.linalg.solve(self._basis.T, t[self._basis.columns])
        return replace(start, point=replace(start.point, t=t))

    def expand(self, reduced: Outcome, settings: Settings, budget: Budget) -> Outcome:
        """The lower bound carries over, since nu does. The rest is checked again on the user's own matrix."""
        whole = self._whole
        reduced = replace(reduced, Ax=None)
        point = replace(reduced.point, t=self._x(reduced.point.t), dual=reduced.point.dual.copy())
        if whole.blocks:  # the residuals know nothing of statistics
            return self._with_blocks(reduced, point, settings)
        hints = Hints(bound=reduced.residuals.lower_bound)
        check = HostCheck(whole, self._natural, settings, data_sizes(whole, self._natural), hints)
        outcome = replace(reduced, point=point, residuals=check.examine(point), natural=self._natural)
        if reduced.status == "solved":
            outcome.residuals = check.certify(point, outcome.residuals)
            outcome.status = "solved" if outcome.residuals.acceptable else budget.unfinished
        elif reduced.status == "unbounded":
            assert reduced.ray is not None
            outcome.ray = self._x(reduced.ray)
        return outcome

    def _with_blocks(self, reduced: Outcome, point: Point, settings: Settings) -> Outcome:
        outcome = replace(reduced, point=point, natural=self._natural)
        if reduced.status == "solved":
            n = self._whole.columns
            product = np.concatenate([-point.dual[:n], self._whole.A.dot(point.t[:n])])
            hints = Hints(bound=reduced.residuals.lower_bound)
            if not prove(self._whole, self._natural, settings, point, product, False, hints).acceptable:
                outcome.status = "stalled"
        elif reduced.status == "unbounded" and reduced.ray is not None:
            outcome.ray = self._x(reduced.ray)
        return outcome
