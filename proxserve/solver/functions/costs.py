"""The costs of a run of coordinates: all that a method, a reduction or a stopping rule may ask of them."""

from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask
from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.functions import shape, table
from proxserve.solver.functions.pieces import Hinges
from proxserve.solver.functions.scalar import BASES, CODES
from proxserve.solver.functions.table import KINK, LEFT, LINEAR, LOWER, RIGHT, UPPER, WIDTH, A, B, C, D, E, H

_FREE = np.array([LINEAR, 0, 0, 0, 0, 0, -np.inf, np.inf])
_RAMP = np.array([base.ramp for base in BASES])
_END_SLOPES = np.array([base.slopes for base in BASES], float)
_HALF_LINE = np.array([base.smooth and base.domain[0] == 0 for base in BASES])
_APPROACHING = np.array([base.smooth and not base.ramp and 0 in base.slopes for base in BASES])


class Costs:
    """For each coordinate t, the convex cost c h(a t - b) + d t + e t^2 / 2 on [lower, upper].

    Every vector that goes in or comes out has one entry for each coordinate.
    """

    def __init__(self, parameters: Floats) -> None:
        self._table = parameters  # of shape (coordinates, WIDTH)

    @staticmethod
    def free(size: int) -> "Costs":
        """Coordinates with no cost and no bounds."""
        return Costs(np.tile(_FREE, (size, 1)))

    @staticmethod
    def unset(size: int) -> "Costs":
        """Room for costs, every one of which must then be assigned."""
        return Costs(np.empty((size, WIDTH)))

    @staticmethod
    def of_cone_form(c: Floats, b: Floats, lower: Floats, upper: Floats) -> "Costs":
        """Columns with the cost c'x, and then rows that have bounds and remember their b as `cone_apex`."""
        costs = Costs.free(len(c) + len(b))
        costs._table[: len(c), D] = c
        rows = costs._table[len(c) :]
        rows[:, B] = b
        rows[:, LOWER] = lower
        rows[:, UPPER] = upper
        return costs

    @staticmethod
    def joined(parts: "list[Costs]") -> "Costs":
        return Costs(np.concatenate([part._table for part in parts]))

    def assign(self, where: Any, h: str, a: Any, b: Any, c: Any, d: Any, e: Any, lower: Any, upper: Any) -> None:
        """Set the coordinates `where`. The bounds must lie within the domain of h. Where a is 0, h is left out."""
        code = CODES[h]
        base = BASES[code]
        if base.smooth:
            active = (a != 0) & (c != 0)
            head = [code * active, a * active, b * active, c * active]
        else:
            one, other = (c * a * slope for slope in base.slopes)
            kink = b / (a + (a == 0)) * ((one != 0) | (other != 0))
            head = [LINEAR, np.minimum(one, other), kink, np.maximum(one, other)]
        entries = [*head, d, e, lower, upper]
        rows = np.empty((*np.broadcast(*entries).shape, WIDTH))
        for k, entry in enumerate(entries):
            rows[..., k] = entry
        self._table[where] = rows

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, part: slice) -> "Costs":
        """A view of a run of the coordinates."""
        return Costs(self._table[part])

    def copy(self) -> "Costs":
        return Costs(self._table.copy())

    def take(self, coordinates: Ints) -> "Costs":
        """A copy of these coordinates."""
        return Costs(self._table.take(coordinates, axis=0))

    @property
    def packed(self) -> Floats:
        """For kernels, which read it through the helpers of `table.py`."""
        return self._table.ravel()

    # Value, prox, conjugate and derivatives.

    def values(self, t: Floats) -> Floats:
        """The costs at t moved within the bounds."""
        result = np.empty(len(t))
        CPU.launch(table.values, len(t), self.packed, t, result)
        return result

    def total(self, t: Floats) -> float:
        """The sum of the costs at a t within the bounds."""
        return shape.total(self.packed, t)

    def total_and_size(self, t: Floats) -> tuple[float, float]:
        """The sum of the costs at t moved within the bounds, and the sum of their absolute values."""
        return shape.total_and_size(self.packed, t)

    def conjugate_total(self, dual: Floats, factor: float = 1.0) -> tuple[float, float]:
        """The like for the conjugates at `factor` times `dual`. Both are infinite outside the `slope_range`."""
        return shape.conjugate_total(self.packed, dual, factor)

    def prox(self, v: Floats, step: Floats) -> Floats:
        """The t that minimizes cost(t) + (t - v)^2 / (2 step)."""
        t = np.empty(len(v))
        CPU.launch(table.prox_all, len(v), self.packed, v, step, t)
        return t

    def conjugates(self, dual: Floats) -> Floats:
        """The supremum over t of dual t - cost(t), for a `dual` within the `slope_range`."""
        result = np.empty(len(dual))
        CPU.launch(table.conjugates, len(dual), self.packed, dual, result)
        return result

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        """The gradient and the curvature at t, leaving out kinks and bounds."""
        gradient, curvature = np.empty((2, len(t)))
        CPU.launch(table.smooth_derivatives, len(t), self.packed, t, gradient, curvature)
        return gradient, curvature

    def settle(self, t: Floats, dual: Floats) -> None:
        """Move t within its bounds, and `dual` into the subdifferential there."""
        CPU.launch(table.settle, len(t), self.packed, t, dual)

    # Shape.

    @property
    def lower(self) -> Floats:
        return self._table[:, LOWER]

    @property
    def upper(self) -> Floats:
        return self._table[:, UPPER]

    @property
    def linear_weight(self) -> Floats:
        """d."""
        return self._table[:, D]

    @property
    def cone_apex(self) -> Floats:
        """In cone form, each row's b."""
        return self._table[:, B]

    @property
    def curved(self) -> Mask:
        """Where the cost has a smooth h or a quadratic part."""
        return (self._table[:, H] != LINEAR) | (self._table[:, E] > 0)

    @property
    def pinned(self) -> Mask:
        """Where the bounds meet."""
        return self.lower == self.upper

    @property
    def affine(self) -> Mask:
        """Where the cost is one straight line, with no bounds."""
        straight = ~self.curved & (self._table[:, LEFT] == self._table[:, RIGHT])
        return straight & (self.lower == -np.inf) & (self.upper == np.inf)

    def kinks(self) -> tuple[Floats, Floats, Floats]:
        """Each kink's place, and the slopes of c h(a t - b) to its left and right. A smooth h has two slopes of 0."""
        piecewise = self._table[:, H] == LINEAR
        left, right = (np.where(piecewise, self._table[:, side], 0) for side in (LEFT, RIGHT))
        return self._table[:, KINK], left, right

    @property
    def one_sided_squares(self) -> Mask:
        return (self._table[:, H] == shape.SQUARE_POS0) | (self._table[:, H] == shape.SQUARE_NEG0)

    @property
    def costless(self) -> Mask:
        """Where there are at most bounds."""
        left, right = (self._table[:, side] + self.linear_weight for side in (LEFT, RIGHT))
        return ~self.curved & (left == 0) & (right == 0)

    @property
    def idle(self) -> Mask:
        """Where there is neither cost nor bound."""
        return self.affine & self.costless

    def pieces(self) -> tuple[Floats, Hinges, Ints, "Costs"]:
        """The costs without their bounds, as a sum: slopes, hinges, and at some coordinates smooth costs."""
        code = self._table[:, H].astype(np.int64)
        linear = code == LINEAR
        a, b, c = (self._table[:, column] for column in (A, B, C))
        one, other = (c * a * _END_SLOPES[code, end] for end in (0, 1))
        left = np.where(linear, self._table[:, LEFT], np.minimum(one, other))
        right = np.where(linear, self._table[:, RIGHT], np.maximum(one, other))
        hinged = (linear | _RAMP[code]) & (np.isfinite(left) | np.isfinite(right))
        rising = abs(left) <= abs(right)  # whether the flatter side is the left
        flatter = np.where(hinged, np.where(rising, left, right), 0)

        at = np.flatnonzero(hinged & (left < right))
        compliance = np.where(linear, 0, 1 / (c * a * a))[at]
        place = np.where(linear, b, b / a)[at] + flatter[at] * compliance
        sign = np.where(rising[at], 1.0, -1.0)
        hinges = Hinges(at, sign, sign * place, compliance, (right - left)[at])

        smooth_at = np.flatnonzero(~hinged | (self._table[:, E] > 0))
        smooth = self._table[smooth_at]
        smooth[hinged[smooth_at], :D] = _FREE[:D]
        smooth[:, [D, LOWER, UPPER]] = _FREE[[D, LOWER, UPPER]]
        return flatter + self.linear_weight, hinges, smooth_at, Costs(smooth)

    @property
    def all_smooth(self) -> bool:
        """Whether each cost is strictly convex somewhere or else is 0, and has a gradient everywhere."""
        if self.lower.max() > -np.inf or self.upper.min() < np.inf:
            return False
        code = self._table[:, H].astype(np.int64)
        plain = self._table[code == LINEAR]
        straight = plain[:, LEFT] == plain[:, RIGHT]
        fine = straight & ((plain[:, E] > 0) | (plain[:, LEFT] + plain[:, D] == 0))
        return bool(fine.all()) and not _HALF_LINE[code].any()

    @property
    def all_piecewise_quadratic(self) -> bool:
        return not self._table[:, H].any()

    def piecewise_quadratic(self) -> tuple[Floats, float]:
        """Of such costs: each one's left slope, kink, right slope, e and bounds; and the sum of their heights there."""
        parts = self._table.take([LEFT, KINK, RIGHT, E, LOWER, UPPER], axis=1)
        if self.linear_weight.any():
            parts[:, [0, 2]] += self.linear_weight[:, None]
        return parts, float(self.linear_weight @ parts[:, 1])

    def usual_curvature(self) -> Floats:
        """That of each cost if its h were the square."""
        smooth = self._table[:, H] != LINEAR
        return smooth * self._table[:, C] * self._table[:, A] ** 2 + self._table[:, E]

    def as_squares(self) -> tuple[Floats, Floats] | None:
        """Of smooth costs that are each w (t - centre)^2 / 2: those weights and centres."""
        code, a, b, c = (self._table[:, column] for column in (H, A, B, C))
        square = code == shape.SQUARE
        if self._table[:, D:LOWER].any() or not (square | ((code == LINEAR) & (c == 0))).all():
            return None
        return c * a * a, np.where(square, b / a, 0)

    def smooth_frames(self) -> tuple[Floats, Floats, Mask]:
        """Of each smooth h(a t - b): the t at which its argument is 0, a, and whether that must stay positive."""
        smooth = self._table[:, H] != LINEAR
        a = np.where(smooth, self._table[:, A], 0)
        return np.where(smooth, self._table[:, B] / a, 0), a, _HALF_LINE[self._table[:, H].astype(np.int64)]

    def tabulate_kinks(self, out: Floats) -> None:
        """For piecewise-linear costs, fill four rows of `out`: the kink, the whole slopes beside it, and its cost."""
        shape.tabulate_kinks(self.packed, out)

    def slope_range(self) -> tuple[Floats, Floats]:
        """The least and the greatest slope, infinite at a bound: the domain of the conjugate."""
        low, high = np.empty((2, len(self)))
        shape.slope_ranges(self.packed, low, high)
        return low, high

    def beyond_bounds(self, t: Floats, share: float) -> Ints:
        """Where t is outside its bounds by more than this share of its size plus the bound's."""
        beyond = np.empty(len(t), bool)
        shape.beyond_bounds(self.packed, t, share, beyond)
        return np.flatnonzero(beyond)

    def asymptotic_weight(self) -> float:
        """The sum of c over the costs that only approach their least value, such as `logistic`: their own unit."""
        return float(self._table[_APPROACHING[self._table[:, H].astype(int)], C].sum())

    def kinds(self, stuck_at_zero: Mask) -> np.ndarray:
        """One of the kinds of `shape.py` for each cost. A coordinate that can only be 0 needs just one slope."""
        kinds = np.empty(len(self), np.int8)
        shape.classify(self.packed, stuck_at_zero, kinds)
        return kinds

    def tangents(self, kept: Mask, kinds: np.ndarray, t: Floats | None) -> tuple[Floats, float]:
        """The slopes at t of the costs that are not kept, and the sum of those tangents' values at 0."""
        slopes = np.empty(len(kept))
        constant = shape.linearize(self.packed, kept, kinds, slopes if t is None else t, slopes)
        return slopes, constant

    def rooms(self, t: Floats, dual: Floats) -> tuple[Floats, Floats, Floats]:
        """How far t is from its kink or bound, how far its dual is from letting it go, and the curvature at t."""
        gradient, curvature = self.derivatives(t)
        primal_room, dual_room = np.empty((2, len(t)))
        shape.measure_room(self.packed, t, dual - gradient, primal_room, dual_room)
        return primal_room, dual_room, curvature

    def data_sizes(self, unit: Floats, columns: int) -> list[float]:
        """The fields of `termination.optimality.Sizes`."""
        sums = np.zeros(6)
        CPU.launch(shape.measure_data, len(unit), self.packed, unit, columns, sums)
        return np.sqrt(sums).tolist()

    # Changes, which reductions make to their own copies.

    def put(self, coordinates: Ints, costs: "Costs") -> None:
        self._table[coordinates] = costs._table

    def add_linear(self, slopes: Floats) -> None:
        self._table[:, D] += slopes

    def add_plain(self, where: Any, d: Any, e: Any, lower: Any, upper: Any) -> None:
        """Add d t + e t^2 / 2 and these bounds to the coordinates `where`, none of which may repeat."""
        rows = self._table[where]
        rows[:, D] += d
        rows[:, E] += e
        rows[:, LOWER] = np.maximum(rows[:, LOWER], lower)
        rows[:, UPPER] = np.minimum(rows[:, UPPER], upper)
        self._table[where] = rows

    def steepen(self, left: Floats, right: Floats) -> None:
        """Make each kink fall faster to its left, and rise faster to its right, by this much."""
        self._table[:, LEFT] -= left
        self._table[:, RIGHT] += right

    def divide_slopes(self, divisors: Floats) -> None:
        """Divide piecewise-linear costs; the divisor of any other must be 1."""
        self._table[:, [LEFT, RIGHT, D]] /= divisors[:, None]

    def bounds_only(self) -> "Costs":
        """The same constraints, and nothing to minimize."""
        bare = self._table.copy()
        bare[:, [H, A, C, D, E]] = 0
        bare[self._table[:, H] != LINEAR, B] = 0
        return Costs(bare)
