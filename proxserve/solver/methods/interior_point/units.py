"""The typical primal and the typical dual, in which graph form's interior-point method works.

Equilibration cannot relate parts of a problem that share no row or column, so each such part gets its own sizes.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.interface import can_fetch
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.termination.optimality import Sizes

MOST_PARTS = 1_000  # each costs a few calls in Python
LARGEST_SEARCH = 1_000_000  # entries of a dense matrix; a larger one is taken to be one part


def typical_sizes(model: Model, natural: Floats, start: Point) -> tuple[Floats, Floats]:
    """Of the primal and of the dual under equilibration, for each coordinate."""
    primal, dual = np.empty((2, len(natural)))
    for part in _parts(model):
        unit = natural[part]
        columns = int(np.searchsorted(part, model.columns))
        data = Sizes(*model.costs.take(part).data_sizes(unit, columns))
        root = np.sqrt(len(part))
        primal[part] = _typical(float(np.linalg.norm(start.t[part] / unit)), data.scaled_primal) / root
        dual[part] = _typical(float(np.linalg.norm(start.dual[part] * unit)), data.scaled_dual) / root
    return primal, dual


def _parts(model: Model) -> list[Ints]:
    """The coordinates of each connected part of the matrix."""
    m, n = model.A.shape
    if (model.A.sparse or model.A.entries <= LARGEST_SEARCH) and can_fetch(model.A):
        links = sp.hstack([sp.vstack([sp.csr_array((n, n)), model.A.to_sparse()]), sp.csr_array((n + m, m))])
        count, labels = connected_components(links, directed=False)
        if 1 < count <= MOST_PARTS:
            return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [np.arange(n + m)]


def _typical(reached: float, data: float) -> float:
    """The size that ADMM reached, unless it ran away or never moved."""
    if not data > 0:
        return reached if 1e-100 < reached < 1e100 else 1.0
    return min(max(reached, 1e-3 * data), 1e4 * data) if np.isfinite(reached) else data
