"""The one form that the methods solve: minimize x'Px/2 + g(x) + f(y) + constant, subject to y = A x.

Cone form is the case g(x) = c'x, with f the indicator of b - y in K. So y = b - s, and its dual is the model's nu.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.functions.cones import Cones
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.shape import BOUNDED
from proxserve.solver.functions.statistics import Groups, Statistic
from proxserve.solver.problem.forms import ConeProblem, GraphProblem
from proxserve.solver.problem.terms import NO_BOUND, Term, constant_part, domain_bounds


@dataclass(frozen=True)
class Block:
    """Costs on a statistic of each group of some coordinates."""

    statistic: Statistic
    members: Ints  # places in the vector of x and then y
    groups: Groups
    costs: Costs  # of each group

    def values(self, t: Floats) -> Floats:
        return self.statistic.values(t[self.members], self.groups)

    def take(self, kept: Mask) -> "Block":
        """Only these groups."""
        members = self.members[kept[self.groups.owner]]
        return Block(self.statistic, members, Groups(self.groups.sizes[kept]), self.costs.take(np.flatnonzero(kept)))


@dataclass
class Model:
    A: RowMatrix
    costs: Costs  # of each x, and then of each y
    constant: float = 0.0
    P: RowMatrix | None = None
    cones: Cones | None = None
    blocks: tuple[Block, ...] = ()  # convex, and added to the costs
    means: int = 0  # how many of the last rows are means, whose bounds hold to a share of the bound alone

    @property
    def columns(self) -> int:
        return self.A.shape[1]

    @property
    def first_mean(self) -> int:
        return self.A.shape[0] - self.means

    @property
    def g(self) -> Costs:
        return self.costs[: self.columns]

    @property
    def f(self) -> Costs:
        return self.costs[self.columns :]

    @property
    def b(self) -> Floats:
        """Of cone form."""
        return self.f.cone_apex

    @property
    def curved(self) -> bool:
        return self.P is not None or bool(self.costs.curved.any())

    @cached_property
    def equalities(self) -> Mask:
        """Rows that are pinned to one value."""
        return self.f.pinned

    @cached_property
    def free_columns(self) -> Mask:
        """Columns with a linear cost and no bounds."""
        return self.g.affine

    @cached_property
    def row_kinds(self) -> np.ndarray:
        """The kind of each row's cost, as `functions/shape.py` names them."""
        return self.f.kinds(self.A.empty_rows)

    @cached_property
    def has_constraints(self) -> bool:
        """Whether any row has a bound, or is in a cone or a block."""
        if self.cones is not None or self.blocks:
            return True
        return bool(
            self.row_kinds.max() >= BOUNDED and (np.isfinite(self.f.lower).any() or np.isfinite(self.f.upper).any())
        )

    @cached_property
    def has_costs(self) -> bool:
        """Whether there is anything to minimize."""
        costless = all(costs.costless.all() for costs in (self.costs, *(block.costs for block in self.blocks)))
        return self.P is not None or not costless

    def nu_range(self, rows: Ints) -> tuple[Floats, Floats]:
        """The range of these rows' slopes. The rows of a curved cone have none of their own."""
        low, high = self.f.take(rows).slope_range()
        if self.cones is not None:
            curved = rows >= self.cones.linear_rows
            low[curved] = -np.inf
            high[curved] = np.inf
        return low, high

    def coordinates(self, rows: Ints) -> Ints:
        """Where the columns, and then these rows, stand in a vector of x and y."""
        return np.concatenate([np.arange(self.columns), rows + self.columns])

    def on_rows(self, rows: Ints) -> "Model":
        """Graph form without the other rows, and with its own copy of the costs."""
        means = int(np.count_nonzero(rows >= self.first_mean)) if self.means else 0
        return Model(self.A.select(rows), self.costs.take(self.coordinates(rows)), self.constant, means=means)

    def feasibility(self) -> "Model":
        """The same constraints, with no cost but for any P."""
        blocks = tuple(replace(block, costs=block.costs.bounds_only()) for block in self.blocks)
        return replace(self, costs=self.costs.bounds_only(), constant=0.0, blocks=blocks)


@dataclass
class Point:
    """In the user's units: `t` is x and then y, `dual` is mu and then nu."""

    t: Floats
    dual: Floats
    block_duals: tuple[Floats, ...] = ()  # of each block's members; `dual` is of the coordinates' own costs


def assign_terms(costs: Costs, terms: list[Term]) -> float:
    """Write checked terms that do not overlap into `costs`. Returns the constant that those with a = 0 add."""
    size = len(costs)
    constant = 0.0
    if sum(term.count(size) for term in terms) < size:
        costs.assign(slice(None), "zero", 0.0, 0.0, 0.0, 0.0, 0.0, -np.inf, np.inf)
    for term in terms:
        a, b, c = (value if value.ndim else float(value) for value in (term.a, term.b, term.c))  # floats are quicker
        costs.assign(term.where(size), term.h, a, b, c, term.d, term.e, *domain_bounds(term))
        if a == 0 if isinstance(a, float) else not a.all():
            constant += float(np.broadcast_to(constant_part(term), term.count(size)).sum())
    return constant


def graph_model(A: RowMatrix, problem: GraphProblem) -> Model:
    """Of a checked problem whose terms neither overlap nor have a statistic. For others see `presolve/lifting.py`."""
    m, n = A.shape
    costs = Costs.unset(n + m)
    constant = assign_terms(costs[:n], problem.g) + assign_terms(costs[n:], problem.f)  # type: ignore[arg-type]
    return Model(A, costs, problem.offset + constant)


def cone_model(A: RowMatrix, P: RowMatrix | None, problem: ConeProblem) -> Model:
    """Of a checked problem. The linear cones become bounds on y."""
    cones = problem.cones
    b = problem.b.copy()
    lower = np.full(len(b), -np.inf)
    upper = np.full(len(b), np.inf)
    lower[: cones.zero] = b[: cones.zero]
    upper[: cones.linear_rows] = b[: cones.linear_rows]
    unbounded = cones.zero + np.flatnonzero(b[cones.zero : cones.linear_rows] >= NO_BOUND)
    upper[unbounded] = np.inf
    b[unbounded] = 0
    return Model(A, Costs.of_cone_form(problem.c, b, lower, upper), problem.offset, P, cones)
