"""Statistics of groups of values: each one's value, shape and dual.

A convex statistic s is positively homogeneous, so it is the largest nu'v over a set of nu. The *gauge* of a dual is the
multiple of that set which holds it; then nu'v <= gauge * s(v) for every v. A concave statistic is the mirror image.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask

PLAIN = ("mean", "max", "min", "norm")
WITH_A_PARAMETER = ("top", "bottom", "power_mean", "quantile")
ROUNDING = 1e-12
COUNT_ROUNDING = 1e-9  # so that 0.1 * 30 counts as 3


class Groups:
    """Consecutive runs of a vector's entries, none of them empty."""

    def __init__(self, sizes: Ints) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def owner(self) -> Ints:
        """The group of each entry."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def sum(self, v: Floats) -> Floats:
        return np.add.reduceat(v, self.starts)

    def max(self, v: Floats) -> Floats:
        return np.maximum.reduceat(v, self.starts)

    def ranks(self, v: Floats) -> Ints:
        """Each entry's place in its group, from 0 for the largest."""
        order = np.argsort(-v) if len(self) == 1 else np.lexsort((-v, self.owner))
        ranks = np.empty(len(v), np.int64)
        ranks[order] = np.arange(len(v)) - self.starts[self.owner]
        return ranks

    def ranked(self, v: Floats, rank: Ints) -> Floats:
        """Each group's entry of this rank, or its smallest."""
        rank = np.minimum(rank, self.sizes - 1)
        if len(self) == 1:
            return -np.partition(-v, rank)[rank]
        return v[self.ranks(v) == rank[self.owner]]

    def power_mean(self, v: Floats, p: float) -> Floats:
        """Negative entries count as 0. It is taken relative to the entry that dominates, so that nothing overflows."""
        v = np.maximum(v, 0)
        unit = self.max(v) if p > 0 else -self.max(-v)
        safe = np.where(unit > 0, unit, 1)
        shares = np.where(unit[self.owner] > 0, v / safe[self.owner], 1)
        return unit * (self.sum(shares**p) / self.sizes) ** (1 / p)


@dataclass(frozen=True)
class Statistic:
    name: str
    parameter: float = 0.0

    @property
    def sign(self) -> int:
        """1 if it is convex, -1 if it is concave, and 0 for the mean and the quantile."""
        if self.name in ("mean", "quantile"):
            return 0
        return -1 if self.name in ("min", "bottom") or self.parameter < 0 else 1

    @property
    def is_mean(self) -> bool:
        return self.name == "mean" or (self.name in ("top", "bottom") and self.parameter == 1)

    @property
    def never_negative(self) -> bool:
        return self.name in ("norm", "power_mean")

    def tail_sizes(self, groups: Groups) -> Floats:
        """Of a tail mean, a maximum or a minimum: over how many entries it is the mean."""
        return np.maximum(self.parameter * groups.sizes, 1)

    def spared(self, groups: Groups, sign: int) -> Ints:
        """Of a quantile: how many entries may be above an upper bound (`sign` 1), or under a lower one (-1)."""
        share = 1 - self.parameter if sign > 0 else self.parameter
        return np.floor(share * groups.sizes + COUNT_ROUNDING).astype(np.int64)

    def quantiles(self, v: Floats, groups: Groups, sign: int) -> Floats:
        """Of a quantile: the tightest upper bound (`sign` 1), or lower one (-1), that holds."""
        return sign * groups.ranked(sign * v, self.spared(groups, sign))

    def values(self, v: Floats, groups: Groups) -> Floats:
        """For a quantile, the least upper bound that holds."""
        if self.name == "mean":
            return groups.sum(v) / groups.sizes
        if self.name == "norm":
            return np.sqrt(groups.sum(v * v))
        if self.name == "power_mean":
            return groups.power_mean(v, self.parameter)
        if self.name == "quantile":
            return self.quantiles(v, groups, 1)
        v = self.sign * v
        tail = self.tail_sizes(groups)
        if (tail == 1).all():
            return self.sign * groups.max(v)
        edge = groups.ranked(v, tail.astype(np.int64))
        return self.sign * (edge + groups.sum(np.maximum(v - edge[groups.owner], 0)) / tail)

    def gauge(self, dual: Floats, groups: Groups) -> tuple[Floats, Floats, Mask]:
        """`dual` moved into the cone of that set, its gauge in each group, and whether it has one there.

        Entries of the wrong sign go. In a tail, what is above the cap is shared among the others.
        """
        if self.name == "norm":
            return dual, self.values(dual, groups), np.ones(len(groups), bool)
        size = np.maximum(self.sign * dual, 0)
        if self.name == "power_mean":
            p = self.parameter
            mean = groups.max(size) if p == 1 else groups.power_mean(size, p / (p - 1))
            return self.sign * size, groups.sizes * mean, np.ones(len(groups), bool)
        total = groups.sum(size)
        cap = (total / self.tail_sizes(groups))[groups.owner]
        excess = groups.sum(np.maximum(size - cap, 0))
        spare = np.where(size > 0, np.maximum(cap - size, 0), 0)
        room = groups.sum(spare)
        size = np.minimum(size, cap) + spare * np.minimum(excess / np.where(room > 0, room, 1), 1)[groups.owner]
        return self.sign * size, total, excess <= room + ROUNDING * total
