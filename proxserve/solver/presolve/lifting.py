"""From terms that overlap, or act on a statistic, to a model with one cost for each coordinate.

- Bounds, and linear and quadratic parts, add up in place.
- A second h on a row goes on a repeat of that row, and one on a column on a row of the identity.
- A mean is a new row.
- A convex statistic becomes a `Block`.
- A quantile is kept apart from the model, for `quantiles.py`.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import xxhash

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import RowMatrix
from proxserve.solver.backends.stacked import StackedMatrix
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.scalar import BASES, CODES
from proxserve.solver.functions.statistics import Groups
from proxserve.solver.presolve.cache import SetupCache
from proxserve.solver.presolve.quantiles import Limit, clashing_limits
from proxserve.solver.problem.forms import GraphProblem
from proxserve.solver.problem.model import Block, Model, Point, assign_terms, graph_model
from proxserve.solver.problem.result import WarmStart
from proxserve.solver.problem.starts import Start, start_from
from proxserve.solver.problem.terms import Term, constant_part, domain_bounds
from proxserve.solver.termination.conflict import binding_weight, heaviest

DENSE_MEANS = 20_000_000  # entries, up to which the rows of means are summed densely


@dataclass(frozen=True)
class Placed:
    """Where one of the user's terms has its bounds: on coordinates of the model, or on a block."""

    label: str
    term: Term
    coordinates: Ints | slice | None = None
    block: int | None = None


def _bends(term: Term) -> bool:
    """Whether its h is more than a slope and bounds."""
    base = BASES[CODES[term.h]]
    return base.smooth or base.slopes[0] != base.slopes[1]


def _overlap(terms: list[Term], size: int) -> bool:
    covers = [term.where(size) for term in terms]
    if all(isinstance(at, slice) for at in covers):
        covers = sorted((at for at in covers if at.stop > at.start), key=lambda at: at.start)
        return any(covers[k].start < covers[k - 1].stop for k in range(1, len(covers)))
    covered = np.zeros(size, bool)
    for at in covers:
        covered[at] = True
    return bool(np.count_nonzero(covered) < sum(term.count(size) for term in terms))


class Lifting:
    """The model of a checked problem, and the way between its vectors and the user's."""

    def __init__(self, A: RowMatrix, problem: GraphProblem, cache: SetupCache) -> None:
        m, n = A.shape
        self._A = A
        self._size = n + m
        self.quantiles: list[Limit] | None = None  # an empty list if there are quantiles, but none can bind
        self.placed: list[Placed] = []
        self._added: sp.csr_array | None = None  # each new row, as a combination of the user's x and y
        sides: list[tuple[str, list[Term], int, int]] = [("f", problem.f, n, m), ("g", problem.g, 0, n)]  # type: ignore[list-item]
        self._terms = [
            (term.name or f"{side}[{k}]", term, first, size)
            for side, terms, first, size in sides
            for k, term in enumerate(terms)
        ]
        plain = all(term.of is None for _, term, _, _ in self._terms)
        if plain and not any(len(terms) > 1 and _overlap(terms, size) for _, terms, _, size in sides):
            self.model = graph_model(A, problem)
        else:
            self.model = self._lift(problem.offset, cache)
        for label, term, first, size in self._terms:
            if term.of is None:
                at = term.where(size)
                moved = slice(at.start + first, at.stop + first) if isinstance(at, slice) else at + first
                self.placed.append(Placed(label, term, moved))

    def _lift(self, constant: float, cache: SetupCache) -> Model:
        costs = Costs.free(self._size)
        taken = np.zeros(self._size, bool)
        repeats: list[tuple[Ints, Costs]] = []
        means: list[tuple[str, Term, Block]] = []
        blocks: list[Block] = []
        separable = [(term, term.coordinates(size) + first) for _, term, first, size in self._terms if term.of is None]
        for term, at in sorted(separable, key=lambda pair: -len(pair[1])):  # so that the fewest rows repeat
            constant += float(np.broadcast_to(constant_part(term), len(at)).sum())
            if _bends(term):
                own = Costs.unset(len(at))
                assign_terms(own, [_h_alone(term)])
                again = taken[at]
                costs.put(at[~again], own.take(np.flatnonzero(~again)))
                taken[at] = True
                if again.any():
                    order = np.flatnonzero(again)[np.argsort(at[again])]
                    repeats.append((at[order], own.take(order)))
        for term, at in separable:
            slope = 0.0 if _bends(term) else term.c * term.a * BASES[CODES[term.h]].slopes[0]
            constant -= float(np.broadcast_to(slope * term.b / (term.a + (term.a == 0)), len(at)).sum())
            costs.add_plain(at, term.d + slope, term.e, *domain_bounds(term))

        for label, term, first, size in self._terms:
            if (statistic := term.statistic) is None:
                continue
            groups = term.grouping(size)
            block = Block(statistic, term.coordinates(size) + first, groups, Costs.unset(len(groups)))
            constant += assign_terms(block.costs, [replace(term, range=None, indices=None)])
            if statistic.is_mean:
                means.append((label, term, block))
            elif statistic.name == "quantile":
                self.quantiles = [*(self.quantiles or []), *Limit.both_of(label, block)]
            elif (used := ~block.costs.idle).any():
                self.placed.append(Placed(label, term, block=len(blocks)))
                blocks.append(block.take(used))
                if statistic.never_negative:
                    blocks[-1].costs.add_plain(slice(None), 0.0, 0.0, 0.0, np.inf)
                if statistic.never_negative and statistic.sign < 0:  # it is concave only where no member is negative
                    costs.add_plain(blocks[-1].members, 0.0, 0.0, 0.0, np.inf)

        next_row = self._size + sum(len(at) for at, _ in repeats)
        for label, term, block in means:
            self.placed.append(Placed(label, term, slice(next_row, next_row := next_row + len(block.groups))))
        matrix = self._stack([at for at, _ in repeats], [block for _, _, block in means], cache)
        added = [own for _, own in repeats] + [block.costs for _, _, block in means]
        return Model(
            matrix,
            Costs.joined([costs, *added]),
            constant,
            blocks=tuple(blocks),
            means=sum(len(block.groups) for _, _, block in means),
        )

    def _stack(self, repeats: list[Ints], means: list[Block], cache: SetupCache) -> RowMatrix:
        if not repeats and not means:
            return self._A
        n = self._A.shape[1]
        sums = [self._averaging(at, Groups(np.ones(len(at), np.int64))) for at in repeats]
        sums += [self._averaging(block.members, block.groups) for block in means]
        self._added = added = sp.vstack(sums, format="csr")
        label = xxhash.xxh3_128_digest(self._A.label + added.indptr.tobytes() + added.indices.tobytes())
        parts = [self._A]
        for at, rows in zip(repeats, sums, strict=False):
            parts.append(self._A.select(at - n) if at[0] >= n else self._A.like(rows[:, :n]))
        if means:
            parts.append(cache.aside(("means", label), lambda: self._rows_of(sp.vstack(sums[len(repeats) :], "csr"))))
        return StackedMatrix(parts, label)

    def _averaging(self, members: Ints, groups: Groups) -> sp.csr_array:
        weights = 1 / groups.sizes[groups.owner]
        return sp.csr_array((weights, (groups.owner, members)), shape=(len(groups), self._size))

    def _rows_of(self, sums: sp.csr_array) -> RowMatrix:
        A = self._A
        n = A.shape[1]
        if sums.shape[0] * n <= DENSE_MEANS or not A.sparse:
            rows = sums[:, :n].toarray()
            A.add_combinations(sums[:, n:], np.arange(n), np.ones(n), rows)
            return A.like(rows)
        used = np.unique(sums[:, n:].indices)
        return A.like(sp.csr_array(sums[:, :n] + sums[:, used + n] @ A.select(used).to_sparse()))

    @property
    def splits(self) -> bool:
        """Whether a user's dual is the sum of several of the model's."""
        return self._added is not None or bool(self.model.blocks)

    def total_dual(self, point: Point) -> Floats:
        """The user's mu and then nu."""
        total = point.dual[: self._size].copy() if self.splits else point.dual
        if self._added is not None:
            total += point.dual[self._size :] @ self._added
        for block, dual in zip(self.model.blocks, point.block_duals, strict=False):
            total[block.members] += dual
        return total

    def shares(self, point: Point) -> Floats | None:
        """The duals of the new rows and of the blocks, which a re-solve cannot tell from their total."""
        return np.concatenate([point.dual[self._size :], *point.block_duals]) if self.splits else None

    def conflict(self, natural: Floats, certificate: Point) -> list[str]:
        """The labels of the terms whose bounds the certificate uses, the heaviest first."""
        weights = np.zeros(len(self.placed))
        for k, placed in enumerate(self.placed):
            if (at := placed.coordinates) is not None:
                tightest = (self.model.costs.lower[at], self.model.costs.upper[at])
                weights[k] = binding_weight(domain_bounds(placed.term), tightest, certificate.dual[at], natural[at])
            elif placed.block is not None and certificate.block_duals:
                members = self.model.blocks[placed.block].members
                weights[k] = abs(certificate.block_duals[placed.block]) @ natural[members]
        return [self.placed[k].label for k in heaviest(weights)]

    def clash(self) -> list[str]:
        """The labels of the terms whose bounds on some coordinate, or statistic, leave it no value."""
        costs = self.model.costs
        if limits := clashing_limits(self.quantiles or [], costs.lower, costs.upper):
            return list(dict.fromkeys(limit.label for limit in limits)) + self._against(limits)
        empty = costs.lower > costs.upper
        if not empty.any() and not self.model.blocks:
            return []
        counts = np.zeros(len(self.placed))
        for k, placed in enumerate(self.placed):
            if (at := placed.coordinates) is not None:
                low, high = domain_bounds(placed.term)
                counts[k] = np.count_nonzero((low > costs.upper[at]) | (high < costs.lower[at]))
            elif placed.block is not None:
                own = self.model.blocks[placed.block].costs
                counts[k] = np.count_nonzero(own.lower > own.upper)
        return [self.placed[k].label for k in heaviest(counts)]

    def _against(self, limits: list[Limit]) -> list[str]:
        """The labels of the terms whose bounds hold members of a lone quantile past its level."""
        if len(limits) > 1:
            return []
        [limit] = limits
        level = np.full(len(self.model.costs), np.inf)
        level[limit.members] = limit.level[limit.groups.owner]
        counts = np.zeros(len(self.placed))
        for k, placed in enumerate(self.placed):
            if placed.coordinates is not None:
                low, high = domain_bounds(placed.term)
                counts[k] = np.count_nonzero((low if limit.sign > 0 else -high) > level[placed.coordinates])
        return [self.placed[k].label for k in heaviest(counts)]

    def start(self, warm: WarmStart | None) -> Start:
        if not self.splits:
            return start_from(self.model, warm)
        start = start_from(Model(self._A, self.model.costs[: self._size]), warm)
        if start.point is None or warm is None:
            return start
        lengths = [len(self.model.costs) - self._size, *(len(block.members) for block in self.model.blocks)]
        known = warm.shares is not None and len(warm.shares) == sum(lengths)
        added, *block_duals = np.split(warm.shares if known else np.zeros(sum(lengths)), np.cumsum(lengths)[:-1])  # type: ignore[arg-type]
        t = start.point.t
        t = t if self._added is None else np.concatenate([t, self._added @ t])
        point = Point(t, np.concatenate([np.zeros(self._size), added]), tuple(block_duals))
        point.dual[: self._size] = start.point.dual - self.total_dual(point)
        return Start(point, start.rho)


def _h_alone(term: Term) -> Term:
    """On as many coordinates of its own."""
    return replace(term, d=0.0, e=0.0, lower=-np.inf, upper=np.inf, range=None, indices=None)
