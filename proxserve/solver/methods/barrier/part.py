"""What the barrier method asks of each kind of cost.

The method's vector v holds x, y, and then the blocks' own variables. A part pulls on v with its duals. To first order
a step dv changes that pull by an offset plus H dv, where H is a diagonal plus weighted squares of sparse *lines*.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Ints

SPREAD = 10.0  # a corrector pulls each product of slack and force to within this factor of the target
NOTHING = np.zeros(0)


@dataclass
class Linearization:
    """The parts add to it."""

    pull: Floats
    diagonal: Floats
    lines: list[sp.csr_array] = field(default_factory=list)
    weights: list[Floats] = field(default_factory=list)

    def add_lines(self, weights: Floats, *entries: tuple[Ints, Ints, Floats | float]) -> None:
        """Each of `entries` is the lines' numbers, places in v, and values."""
        numbers, places = (np.concatenate([entry[k] for entry in entries]) for k in (0, 1))
        values = np.concatenate([np.broadcast_to(entry[2], len(entry[0])) for entry in entries])
        self.lines.append(sp.csr_array((values, (numbers, places)), shape=(len(weights), len(self.pull))))
        self.weights.append(weights)

    def times(self, dv: Floats) -> Floats:
        """H dv."""
        squares = ((weights * (lines @ dv)) @ lines for lines, weights in zip(self.lines, self.weights, strict=True))
        return sum(squares, self.diagonal * dv)


@dataclass(frozen=True)
class Move:
    slack: Floats
    force: Floats
    inner: Floats = field(default_factory=lambda: NOTHING)  # of any other variables that the part has


@dataclass(frozen=True)
class Centring:
    """How a start is moved off the boundary. `work` is a typical force times its coordinate's size."""

    mu: float
    work: float

    def pair(self, slack: Floats, force: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Where the product is under mu, both grow by the same amount in their own units until it is mu."""
        unit = self.work / size**2
        lead = slack - force / unit
        larger = (abs(lead) + np.sqrt(lead**2 + 4 * self.mu / unit)) / 2
        raised = np.where(lead > 0, larger, self.mu / unit / larger)
        low = slack * force < self.mu
        return np.where(low, raised, slack), np.where(low, self.mu / raised, force)


def longest_step(values: Floats, changes: Floats) -> float:
    """The step at which the first of the positive `values` reaches 0."""
    steepest = float((-changes / values).max(initial=0))
    return 1 / steepest if steepest > 0 else np.inf


def toward_centre(products: Floats, target: float) -> Floats:
    """The change that would bring each near the target; but a very large one is lowered only a little."""
    return np.maximum(np.clip(products, target / SPREAD, target * SPREAD) - products, -SPREAD * target)


class Part:
    """With any number of complementary pairs: a slack and a force, whose product is driven to 0.

    `wanted` is the change that a step should make in each product.
    """

    slack = NOTHING
    force = NOTHING

    @property
    def degree(self) -> int:
        return len(self.slack)

    @property
    def coordinates(self) -> Ints:
        """Those that it pulls on."""
        raise NotImplementedError

    def linearize(self, v: Floats, mu: float, into: Linearization) -> None:
        raise NotImplementedError

    def add_offset(self, wanted: Floats, out: Floats) -> None:
        raise NotImplementedError

    def move(self, wanted: Floats, dv: Floats) -> Move:
        raise NotImplementedError

    def gap(self, move: Move | None = None, length: float = 0.0) -> float:
        if move is None:
            return float(self.slack @ self.force)
        return float((self.slack + length * move.slack) @ (self.force + length * move.force))

    def wanted(self, target: float, predictor: Move | None = None, share: float = 0.0) -> Floats:
        """With `share` of the second-order term of the `predictor`, as Mehrotra has it."""
        wanted = target - self.slack * self.force
        return wanted if predictor is None else wanted - share * predictor.slack * predictor.force

    def recentred(self, wanted: Floats, move: Move, length: float, target: float) -> Floats:
        """Gondzio's corrector, for the products that a step of this length would leave far from the target."""
        products = (self.slack + length * move.slack) * (self.force + length * move.force)
        return wanted + toward_centre(products, target)

    def reach(self, move: Move) -> float:
        """The step that would end on the boundary."""
        return min(longest_step(self.slack, move.slack), longest_step(self.force, move.force))

    def trusts(self, move: Move, length: float, slack: float) -> bool:
        """Whether its linearization holds over this step, to within what the step gains plus `slack`."""
        return True

    def advance(self, move: Move, length: float) -> None:
        self.slack = self.slack + length * move.slack
        self.force = self.force + length * move.force

    def review(self, v: Floats, margin: Floats, centring: Centring, shrink: bool) -> None:
        """Take in the members that are within `margin` of mattering; if `shrink`, let go those that are far."""
