"""Choosing rows without randomness, so that the same request gives the same answer."""

import numpy as np

from proxserve.solver.arrays import Floats, Ints


def draw(chance: Floats) -> Ints:
    """Systematic sampling: every stretch of rows gets its share."""
    return np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
