"""A treatment plan, stated by its structures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxserve.client.problem import Problem
from proxserve.errors import InvalidInput
from proxserve.solver.arrays import finite, numbers, require


@dataclass(frozen=True)
class Structure:
    """Rows of the dose matrix, and what their dose costs.

    A target has a `prescription`, and pays `under` and `over` for each unit of dose below and above it. Any other
    structure pays `weight` for each unit of dose, or with a `limit` for each unit above that. `min_dose` and `max_dose`
    are hard bounds. A voxel in several structures belongs to the one with the lowest `priority` number, and among
    equals to the first listed.
    """

    name: str
    voxels: Any  # indices, a range or a mask
    prescription: float | None = None
    under: float = 1.0
    over: float = 1.0
    weight: float = 1.0
    limit: float | None = None
    min_dose: float | None = None
    max_dose: float | None = None
    priority: float = 0


def _mask(structure: Structure, rows: int) -> np.ndarray:
    field, voxels = f"structure {structure.name!r}: voxels", np.asarray(structure.voxels)
    if voxels.dtype == bool:
        if voxels.size != rows:
            raise InvalidInput(f"{field} is a mask of {voxels.size} but the dose matrix has {rows} rows")
        return voxels.ravel()
    at = numbers(voxels.ravel(), field)
    require((at >= 0) & (at < rows) & (at == np.floor(at)), at, field, f"must be a row from 0 to {rows - 1}")
    mask = np.zeros(rows, bool)
    mask[at.astype(np.int64)] = True
    return mask


def _cost(structure: Structure) -> dict[str, Any]:
    for name in ("under", "over", "weight"):
        value = finite(getattr(structure, name), field := f"structure {structure.name!r}: {name}")
        require(value >= 0, value, field, "must not be negative")
    if structure.prescription is None:
        shape = {"h": "identity"} if structure.limit is None else {"h": "max_pos0", "b": structure.limit}
        return shape | {"c": structure.weight}
    if structure.limit is not None:
        raise InvalidInput(f"structure {structure.name!r} has both a prescription and a limit; use over or max_dose")
    under, over = structure.under, structure.over
    return {"h": "abs", "b": structure.prescription, "c": (over + under) / 2, "d": (over - under) / 2}


def treatment_plan(dose: Any, structures: Sequence[Structure], max_intensity: float | None = None) -> Problem:
    """x is the beamlets' intensities and y the voxels' doses. `dose` is a matrix, or what `Client.upload` returned."""
    rows = (dose.shape if hasattr(dose, "shape") else np.shape(dose))[0]
    taken, terms, offset = np.zeros(rows, bool), {}, 0.0
    for place, structure in sorted(enumerate(structures), key=lambda pair: pair[1].priority):
        own = np.flatnonzero(_mask(structure, rows) & ~taken)
        if not own.size:
            raise InvalidInput(
                f"structure {structure.name!r} has no voxels of its own; give it a lower priority number"
            )
        taken[own] = True
        cover = {"range": [int(own[0]), int(own[-1]) + 1]} if own[-1] - own[0] + 1 == len(own) else {"indices": own}
        cost = _cost(structure)
        offset -= cost.get("d", 0) * cost.get("b", 0) * len(own)  # so that the prescribed dose costs nothing
        terms[place] = {
            "name": structure.name,
            **cover,
            **cost,
            "lower": structure.min_dose,
            "upper": structure.max_dose,
        }
    f = [terms[place] for place in sorted(terms)]
    return Problem(dose, f, [{"h": "ind_ge0", "upper": max_intensity}], offset=offset)
