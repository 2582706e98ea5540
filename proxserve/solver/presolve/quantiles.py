"""Bounds on quantiles, met by a series of convex problems.

At most s of a group may be above u. That holds if the mean of its s + 1 largest is at most u, which is convex but asks
too much (Rockafellar and Uryasev). So that problem is only a guide. The worst members of its answer are let go, a
second guide asks the same of the rest with a shorter tail, and then s are let go and every other gets the plain bound
u. The choice is made again from each answer, for as long as that gains anything (Fu, Ungun, Xing and Boyd).

Tail means may be impossible where the quantiles are not, so a guide may break them at a price. A low price mostly gives
the best choice. Where it may not have, the search is made again at higher ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.statistics import Groups, Statistic
from proxserve.solver.presolve.reduction import Solve, tighter
from proxserve.solver.problem.model import Block, Model, Point
from proxserve.solver.problem.settings import Settings
from proxserve.solver.problem.starts import Start
from proxserve.solver.termination.budget import Budget
from proxserve.solver.termination.outcome import Outcome
from proxserve.solver.termination.proof import objective_and_size

RELEASES = (0.0, 0.5)  # the share of the spared members that each guide lets go. One guide alone meets too many ties.
LATER_RELEASES = (0.6, 1.0)  # where the first choice is impossible
GUIDING_TOLERANCE = 0.2  # only the order of the members is used
PRICE = 0.002  # of breaking a tail mean by its own size, as a share of a poor plan's objective
DEARER = 100.0  # times that price, in each further search
SEARCHES = 3
CHEAP_ENTRIES = 1_000_000  # on a smaller matrix every search is made, and the best answer kept
WELL_GUIDED = 0.25  # of its size: on a larger one a search is the last, unless its guide missed a bound by more
NEARLY_MET = 0.02  # of its size: a start that misses no bound by more gives the choice at once
BOLDNESS = 0.2  # with more, a new choice is worse as often as better
MOST_CHOICES = 8
WORTHWHILE = 1e-2  # of the objective: a new choice that gains less is the last
MARGIN = 1e-6  # of its size: how far inside its bound a member is held, so that rounding cannot take it across
TIGHTENINGS = 4  # of the tolerance and the bounds, until every bound holds exactly
NOT_FOUND = (
    "No x was found that meets every quantile; this one misses {}. A quantile is not convex, so that is no proof. "
    "Relax those bounds, or start from a point that meets them."
)


@dataclass(frozen=True)
class Limit:
    """In each group at most `spared` members have `sign` t above `level`."""

    label: str
    members: Ints
    groups: Groups
    sign: int
    level: Floats
    spared: Ints

    @staticmethod
    def both_of(label: str, quantile: Block) -> list["Limit"]:
        """A quantile's upper and lower bound, on the groups that they can bind."""
        limits = []
        for sign, bound in ((1, quantile.costs.upper), (-1, quantile.costs.lower)):
            spared = quantile.statistic.spared(quantile.groups, sign)
            if (binding := np.isfinite(bound) & (spared < quantile.groups.sizes)).any():
                part = quantile.take(binding)
                limits.append(Limit(label, part.members, part.groups, sign, sign * bound[binding], spared[binding]))
        return limits

    def bounds(self, level: Floats) -> tuple[Floats | float, Floats | float]:
        """The lower and upper bound that keep `sign` t at most `level`."""
        return (-np.inf, level) if self.sign > 0 else (-level, np.inf)

    def excess(self, t: Floats) -> Floats:
        """By how much each group's quantile is past its bound."""
        return self.groups.ranked(self.sign * t[self.members], self.spared) - self.level

    def sizes(self, t: Floats) -> Floats:
        """Of each group's bound. One of 0 takes that of the group's largest member."""
        size = np.where(self.level != 0, abs(self.level), self.groups.max(abs(t[self.members])))
        return np.where(size > 0, size, 1.0)

    def kept(self, t: Floats, released: Ints) -> Mask:
        """All but so many of the worst members of each group."""
        return self.groups.ranks(self.sign * t[self.members]) >= released[self.groups.owner]

    def if_freed(self, t: Floats, forces: Floats) -> Floats:
        """A guess at t with no bounds: each member moves on in proportion to the force on its bound.

        The one with the most goes BOLDNESS times as far past the bound as those that are past it now, on average.
        """
        groups = self.groups
        past = np.maximum(self.sign * t[self.members] - self.level[groups.owner], 0)
        push = np.where(past > 0, 0, np.maximum(self.sign * forces[self.members], 0))
        give = BOLDNESS * groups.sum(past) / np.maximum(self.spared, 1) / groups.max(push)
        freed = t.copy()
        freed[self.members] += self.sign * push * np.nan_to_num(give, posinf=0.0)[groups.owner]
        return freed


class QuantileSearch:
    """`natural` is each coordinate's unit under equilibration, and `solve` must take blocks."""

    def __init__(
        self, model: Model, limits: Sequence[Limit], natural: Floats, solve: Solve, settings: Settings, budget: Budget
    ) -> None:
        self._model = model
        self._limits = limits
        self._natural = natural
        self._solve = solve
        self._settings = settings
        self._budget = budget

    def run(self, point: Point | None) -> Outcome:
        nearly_met = point is not None and self._worst_miss(point.t) <= NEARLY_MET
        if point and nearly_met and (outcome := self._improve(point)).status != "infeasible":
            return outcome
        best = None
        price = PRICE * self._poor_objective()
        releases: Sequence[float] = RELEASES
        for _ in range(SEARCHES):
            guide = self._guide(point, releases, price)
            if guide.status == "unbounded":  # faster than the price, or truly: the tail means themselves tell which
                guide = self._guide(None, (0.0,), np.inf)
                if guide.status == "infeasible":
                    break
            if guide.status != "solved":
                return best or guide
            point = guide.point
            outcome = self._improve(point)
            if outcome.status == "feasible":
                best = outcome if best is None or outcome.residuals.objective < best.residuals.objective else best
                if self._model.A.entries > CHEAP_ENTRIES and self._worst_miss(point.t) <= WELL_GUIDED:
                    break
            elif outcome.status == "infeasible":
                releases = LATER_RELEASES
            else:
                return best or outcome
            price *= DEARER
        return best or self._not_found(guide)

    def _worst_miss(self, t: Floats) -> float:
        return max((float((limit.excess(t) / limit.sizes(t)).max()) for limit in self._limits), default=0.0)

    def _as_computed(self, outcome: Outcome) -> Floats:
        """x and A x, as a user would compute them."""
        x = outcome.point.t[: self._model.columns]
        return np.concatenate([x, self._model.A.dot(x)])

    def _not_found(self, nearest: Outcome) -> Outcome:
        t = self._as_computed(nearest)
        missed = dict.fromkeys(repr(limit.label) for limit in self._limits if limit.excess(t).max() > 0)
        advice = NOT_FOUND.format(", ".join(missed) or "another bound")
        return replace(_without_bound(nearest), status="max_iter", ray=None, advice=advice)

    def _poor_objective(self) -> float:
        """The size of the objective at 0, or at an even x that is large enough to reach the bounds."""
        model = self._model
        n = model.columns
        unit = np.concatenate([self._natural[:n], model.A.absolute_dot(self._natural[:n])])
        multiples = [abs(limit.level) / limit.groups.max(unit[limit.members]) for limit in self._limits]
        even = np.nan_to_num(np.concatenate([[0.0], *multiples]), posinf=0.0).max() * self._natural[:n]
        points = [np.clip(x, model.g.lower, model.g.upper) for x in (0 * even, even)]
        sizes = [objective_and_size(model, x, model.A.dot(x))[1] for x in points]
        return max((size for size in sizes if 0 < size < np.inf), default=1.0)

    def _guide(self, point: Point | None, releases: Sequence[float], price: float) -> Outcome:
        """Solve with tail means, once for each share of the spared members to let go."""
        model = self._model
        own = len(model.blocks)
        rough = replace(self._settings, rel_tol=max(self._settings.rel_tol, GUIDING_TOLERANCE))
        duals = [np.zeros(len(limit.members)) for limit in self._limits]
        for share in releases:
            t = np.zeros(len(model.costs)) if point is None else point.t
            tails = [_tail_mean(limit, t, share, price) for limit in self._limits]
            if point is not None:
                carried = [dual[kept] for dual, (_, kept) in zip(duals, tails, strict=True)]
                point = replace(point, block_duals=(*point.block_duals, *carried))
            guiding = replace(model, blocks=(*model.blocks, *(block for block, _ in tails)))
            outcome = self._solve(guiding, rough, Start(point), self._budget)
            for dual, (_, kept), found in zip(duals, tails, outcome.point.block_duals[own:], strict=False):
                dual[kept] = found
            point = replace(outcome.point, block_duals=outcome.point.block_duals[:own])
            if outcome.status != "solved":
                return _without_bound(replace(outcome, point=point))
        assert point is not None
        for limit, dual, (_, kept) in zip(self._limits, duals, tails, strict=True):
            point.dual[limit.members] += dual * kept  # they estimate the forces of the plain bounds
        return replace(outcome, point=point)

    def _improve(self, point: Point) -> Outcome:
        """Choose from `point`, and then from each answer. `infeasible` is only of the first choice."""
        kept = [limit.kept(point.t, limit.spared) for limit in self._limits]
        best = self._bounded(kept, point)
        for _ in range(MOST_CHOICES):
            if best.status != "feasible":
                break
            t = best.point.t
            forces = best.point.dual - self._model.costs.derivatives(t)[0]
            choice = [limit.kept(limit.if_freed(t, forces), limit.spared) for limit in self._limits]
            if all(map(np.array_equal, choice, kept)):
                break
            outcome = self._bounded(choice, best.point)
            gain = best.residuals.objective - outcome.residuals.objective if outcome.status == "feasible" else 0.0
            if gain > 0:
                best = outcome
                kept = choice
            if gain <= WORTHWHILE * abs(best.residuals.objective):
                break
        return _without_bound(best)

    def _bounded(self, kept: list[Mask], point: Point) -> Outcome:
        """With the plain bound on the `kept` members. A method meets a bound only to its tolerance."""
        settings = self._settings
        margin = MARGIN
        for _ in range(TIGHTENINGS):
            costs = self._model.costs.copy()
            for limit, chosen in zip(self._limits, kept, strict=True):
                level = (limit.level - margin * limit.sizes(point.t))[limit.groups.owner][chosen]
                costs.add_plain(limit.members[chosen], 0.0, 0.0, *limit.bounds(level))
            outcome = self._solve(replace(self._model, costs=costs), settings, Start(point), self._budget)
            if outcome.status != "solved":
                return outcome
            point = outcome.point
            if (miss := self._worst_miss(self._as_computed(outcome))) <= 0:
                return replace(outcome, status="feasible")
            margin += 2 * miss
            settings = tighter(settings, 4.0)
        return self._not_found(outcome)


def _tail_mean(limit: Limit, t: Floats, share: float, price: float) -> tuple[Block, Mask]:
    """On the members that are left when this `share` of the spared is let go, and which those are."""
    released = np.floor(share * limit.spared).astype(np.int64)
    kept = limit.kept(t, released)
    sizes = limit.groups.sizes - released
    tail = min(float(((limit.spared - released + 1) / sizes).min()), 1 - 1e-3)  # a whole group would be a mean
    costs = Costs.unset(len(sizes))
    if price < np.inf:
        costs.assign(
            slice(None), "max_pos0", limit.sign, limit.level, price / limit.sizes(t), 0.0, 0.0, -np.inf, np.inf
        )
    else:
        costs.assign(slice(None), "zero", 1.0, 0.0, 0.0, 0.0, 0.0, *limit.bounds(limit.level))
    statistic = Statistic("top" if limit.sign > 0 else "bottom", tail)
    return Block(statistic, limit.members[kept], Groups(sizes), costs), kept


def _without_bound(outcome: Outcome) -> Outcome:
    """A lower bound for one choice is none for the others."""
    return replace(outcome, residuals=replace(outcome.residuals, lower_bound=-np.inf))


def clashing_limits(limits: Sequence[Limit], lower: Floats, upper: Floats) -> list[Limit]:
    """Those that counting alone shows to be impossible: within these bounds on each coordinate, or in pairs."""
    for limit in limits:
        nearest = (lower if limit.sign > 0 else -upper)[limit.members]
        if (limit.groups.sum((nearest > limit.level[limit.groups.owner]).astype(float)) > limit.spared).any():
            return [limit]
    single = [limit for limit in limits if len(limit.groups) == 1]
    for down in (limit for limit in single if limit.sign > 0):
        for up in (limit for limit in single if limit.sign < 0 and -limit.level[0] > down.level[0]):
            if len(np.intersect1d(down.members, up.members)) > down.spared[0] + up.spared[0]:
                return [down, up]
    return []
