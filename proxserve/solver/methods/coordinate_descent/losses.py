"""The rows' costs, which are all smooth."""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.functions.costs import Costs


class SmoothLoss:
    quadratic = False

    def __init__(self, costs: Costs) -> None:
        self._costs = costs
        self.usual_curvature = costs.usual_curvature()

    def total(self, y: Floats) -> float:
        return self._costs.total(y)

    def derivatives(self, y: Floats) -> tuple[Floats, Floats]:
        return self._costs.derivatives(y)

    def gap(self, y: Floats, total: float, nu: Floats) -> float:
        """f(y) + f*(nu) - nu'y, where f(y) is `total`."""
        conjugates, size = self._costs.conjugate_total(nu)
        return total + conjugates - float(nu @ y) + 1e-15 * size


class SquaredLoss:
    """The same for weighted squares, with less work and no cancellation."""

    quadratic = True

    def __init__(self, weights: Floats, centres: Floats) -> None:
        self.usual_curvature = weights
        self._centres = centres
        self._inverse = np.where(weights > 0, 1 / weights, 0)

    def total(self, y: Floats) -> float:
        residual = y - self._centres
        return float(residual @ (self.usual_curvature * residual)) / 2

    def derivatives(self, y: Floats) -> tuple[Floats, Floats]:
        return self.usual_curvature * (y - self._centres), self.usual_curvature

    def gap(self, y: Floats, total: float, nu: Floats) -> float:
        off = nu - self.derivatives(y)[0]
        return float(off @ (self._inverse * off)) / 2


Loss = SmoothLoss | SquaredLoss


def loss_of(costs: Costs) -> Loss:
    squares = costs.as_squares()
    return SmoothLoss(costs) if squares is None else SquaredLoss(*squares)
