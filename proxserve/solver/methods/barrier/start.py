"""The barrier method's first iterate: sizes for the coordinates, and every part moved off its boundary.

Slacks need not agree with v, so a warm start keeps its x. It is moved off the boundary only as far as the change in
the problem is likely to take it.
"""

from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats, Ints, add_by_index
from proxserve.solver.functions.pieces import Hinges
from proxserve.solver.methods.barrier.frame import Frame
from proxserve.solver.methods.barrier.hinges import HingePart
from proxserve.solver.methods.barrier.norms import NormPart
from proxserve.solver.methods.barrier.part import Centring, Part
from proxserve.solver.methods.barrier.powers import PowerPart
from proxserve.solver.methods.barrier.smooth import PinnedPart, SmoothPart
from proxserve.solver.methods.barrier.tails import TailPart
from proxserve.solver.problem.model import Block, Model, Point

WHOLE_ENTRIES = 1_000_000  # of a smaller matrix, every row is in the working set
MARGIN = 0.03  # of a row's size: a hinge so near its level is in the working set
ON_ITS_LEVEL = 0.02  # of its size: a bound so near keeps its force from a warm start
FIRST_GAP = 0.1  # of the work that the unbalanced forces could do. With less, the first steps are very short.
SMALLEST_GAP = 1e-8  # of the work of all forces
DEEPEST = 0.1  # of its size: how far a pair with neither slack nor force is moved inside

BlockForces = tuple[Floats, Floats]  # its members' duals and its groups' totals, both without the statistic's sign


@dataclass
class Layout:
    """v, and the parts that pull on it. `slopes` is the pull of the linear costs."""

    v: Floats
    size: Floats
    slopes: Floats
    costs: list[Part]  # on single coordinates
    blocks: list[Part]
    centring: Centring
    margin: Floats


def lay_out(
    model: Model, natural: Floats, start: Point | None, least_gap: float = 0.0, elastic: bool = False
) -> Layout:
    """If `elastic`, a row's or a statistic's bound may be broken, at a cost of 1 for each of its size."""
    m, n = model.A.shape
    frame = Frame.of(model)
    costs = frame.costs
    slopes, soft, smooth_at, smooth_costs = costs.pieces()
    pinned = costs.pinned
    pinned[n:] &= not elastic
    bounds = Hinges.of_bounds(np.where(pinned, -np.inf, costs.lower), np.where(pinned, np.inf, costs.upper))
    hinges = Hinges.joined([soft, bounds])
    v, size = frame.first_point(natural, start, hinges)
    if elastic:
        hinges.cap[hinges.at >= n] = 1 / (size[hinges.at] + abs(hinges.level))[hinges.at >= n]
    blocks = [_block_part(block, at, v, size) for block, at in zip(model.blocks, frame.places, strict=True)]
    smooth = SmoothPart(smooth_at, smooth_costs, v, size)

    pull = slopes.copy()
    pull[smooth_at] += smooth.gradient()
    duals = None if start is None else frame.given_duals(start)
    forces = _hinge_forces(hinges, v, size, pull, duals)
    pull += add_by_index(hinges.at, hinges.sign * forces, len(v))
    pinned_duals = np.zeros(np.count_nonzero(pinned)) if duals is None else (duals - pull)[pinned]
    pull[pinned] += pinned_duals
    block_forces = _block_forces(frame, start, pull)

    broken = np.maximum(-hinges.room(v), 0) * hinges.hard
    misses = (
        np.concatenate([broken / size[hinges.at], (abs(v - costs.lower) / size)[pinned]]),
        np.concatenate([forces * size[hinges.at], np.zeros(len(pinned_duals))]),
    )
    total = _total_duals(model, pull, block_forces)
    pairs = len(hinges) + sum(
        len(block.groups if block.statistic.name == "norm" else block.members) for block in model.blocks
    )
    centring = _centring(model, total, size, pairs, *misses, None if start is None else least_gap)
    margin = MARGIN * size
    parts: list[Part] = [
        smooth,
        PinnedPart(np.flatnonzero(pinned), costs.lower[pinned], pinned_duals, size[pinned], centring.work),
    ]
    optional = (hinges.at >= n) & (hinges.at < n + m) & (model.A.entries > WHOLE_ENTRIES)
    for kind in (np.isinf(hinges.cap), np.isfinite(hinges.cap)):
        part = HingePart(hinges.take(kind), size[hinges.at[kind]], optional[kind])
        part.begin(v, forces[kind], margin, centring)
        parts.append(part)
    for block, (members, totals) in zip(blocks, block_forces, strict=True):
        block.begin(v, members, totals, margin, centring)
    return Layout(v, size, slopes, parts, list(blocks), centring, margin)


def _block_part(block: Block, places: Ints, v: Floats, size: Floats) -> NormPart | PowerPart | TailPart:
    if block.statistic.name == "norm":
        return NormPart(block, places[0], size)
    if block.statistic.name == "power_mean" and block.statistic.parameter != 1:
        return PowerPart(block, places[0], places[1], size)
    tail = TailPart(block, places[0], places[1], size)
    v[places[1]] = tail.edges(v)
    return tail


def _hinge_forces(hinges: Hinges, v: Floats, size: Floats, known: Floats, duals: Floats | None) -> Floats:
    """A one-sided square's force follows from v. A bound or kink on its level takes what is left of its dual."""
    room = hinges.room(v)
    soft = hinges.compliance > 0
    past_a_kink = (room < 0) & ~hinges.hard
    forces = np.where(soft, np.clip(-room / hinges.compliance, 0, hinges.cap), np.where(past_a_kink, hinges.cap, 0))
    if duals is None:
        return forces
    reach = ON_ITS_LEVEL * size[hinges.at]
    near = ~soft & (room < reach) & (hinges.hard | (room > -reach))
    rest = duals - known - add_by_index(hinges.at, hinges.sign * forces * ~near, len(v))
    return np.where(near, np.clip(hinges.sign * rest[hinges.at], 0, hinges.cap), forces)


def _block_forces(frame: Frame, start: Point | None, pull: Floats) -> list[BlockForces]:
    """A warm start's duals are scaled to the pull of each group's cost, which may have changed."""
    forces = []
    for k, (block, at) in enumerate(zip(frame.model.blocks, frame.places, strict=True)):
        sign = block.statistic.sign
        totals = np.maximum(sign * pull[at[0]], 0)
        members = np.zeros(len(block.members))
        if start is not None and start.block_duals:
            members, gauge, _ = block.statistic.gauge(start.block_duals[k], block.groups)
            ratio = np.where(gauge > 0, totals / gauge, 0)
            if block.statistic.name == "norm":  # a group at 0 need not use all of its pull
                ratio = np.minimum(ratio, 1)
            members = sign * members * ratio[block.groups.owner]
        forces.append((members, totals))
    return forces


def _total_duals(model: Model, pull: Floats, block_forces: list[BlockForces]) -> Floats:
    """mu and then nu. A group whose members have no duals yet shares its pull evenly."""
    total = pull[: len(model.costs)].copy()
    for block, (members, totals) in zip(model.blocks, block_forces, strict=True):
        evenly = (totals / block.groups.sizes)[block.groups.owner]
        total[block.members] += block.statistic.sign * (members if members.any() else evenly)
    return total


def _centring(
    model: Model, duals: Floats, size: Floats, pairs: int, misses: Floats, miss_works: Floats, least_gap: float | None
) -> Centring:
    """From the work that unbalanced forces, and broken bounds, could do over the coordinates' sizes.

    `misses` is by what share of its size each bound is broken, and `miss_works` its force times that size.
    A cold start has no `least_gap`.
    """
    n = model.columns
    works = abs(duals) * size[: len(duals)]
    count = int(np.count_nonzero(works))
    whole = float(works.sum()) or 1.0
    typical = whole / max(count, 1)
    unbalanced = float(abs(duals[:n] + model.A.transposed_dot_of_few(duals[n:])) @ size[:n])
    unbalanced += float(misses @ np.maximum(miss_works, typical))
    gap = max(FIRST_GAP * unbalanced, FIRST_GAP * whole if least_gap is None else least_gap, SMALLEST_GAP * whole)
    mu = float(gap / max(min(n + count, pairs), 1))
    return Centring(mu, max(typical, mu / DEEPEST**2))
