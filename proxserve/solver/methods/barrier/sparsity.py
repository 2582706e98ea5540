"""A barrier keeps x off its kinks, where a penalty such as the lasso's or the group lasso's is meant to put it."""

import numpy as np

from proxserve.solver.arrays import Floats
from proxserve.solver.problem.model import Model, Point


def on_its_kinks(model: Model, natural: Floats, point: Point) -> Floats:
    """x, with an entry or a group moved to its kink where it is nearer to that than its dual is to letting it go."""
    n = model.columns
    x = point.t[:n].copy()
    size = natural[:n] * abs(x / natural[:n]).max()
    place, left, right = model.g.kinks()
    slope = point.dual[:n] - model.g.derivatives(x)[0]
    held = np.minimum(slope - left, right - slope) / (right - left)
    x = np.where((right > left) & (abs(x - place) < held * size), place, x)
    for block, dual in zip(model.blocks, point.block_duals, strict=True):
        if block.statistic.name == "norm" and block.members.max() < n:
            norms = block.values(point.t)
            slopes = block.costs.derivatives(0 * norms)[0] + block.costs.kinks()[2] * (block.costs.kinks()[0] <= 0)
            held = 1 - block.statistic.values(dual, block.groups) / slopes
            x[block.members[(norms < held * block.values(size))[block.groups.owner]]] = 0
    return x
