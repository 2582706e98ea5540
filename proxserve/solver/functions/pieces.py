"""Costs taken apart into the pieces that a barrier method treats each in its own way."""

from dataclasses import dataclass, fields

import numpy as np

from proxserve.solver.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Hinges:
    """Costs that are 0 while `sign` t <= `level`. Past that their slope grows by 1 / `compliance`, up to `cap`.

    A bound has no compliance and no cap, a one-sided square no cap, and a kink no compliance.
    """

    at: Ints  # the coordinate of each
    sign: Floats
    level: Floats
    compliance: Floats
    cap: Floats

    def __len__(self) -> int:
        return len(self.at)

    def take(self, chosen: Ints | Mask) -> "Hinges":
        return Hinges(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @staticmethod
    def joined(parts: "list[Hinges]") -> "Hinges":
        return Hinges(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Hinges)))

    @staticmethod
    def of_bounds(lower: Floats, upper: Floats) -> "Hinges":
        low, high = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        at = np.concatenate([low, high])
        sign = np.repeat([-1.0, 1.0], [len(low), len(high)])
        return Hinges(at, sign, np.concatenate([-lower[low], upper[high]]), np.zeros(len(at)), np.full(len(at), np.inf))

    @property
    def hard(self) -> Mask:
        return (self.compliance == 0) & (self.cap == np.inf)

    def room(self, t: Floats) -> Floats:
        """How far each is from costing anything; negative where it does."""
        return self.level - self.sign * t[self.at]
