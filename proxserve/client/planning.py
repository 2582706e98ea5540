"""A treatment plan, stated by its structures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxserve.client.problem import Problem
from proxserve.errors import InvalidInput
from proxserve.planning.anatomy import rows_of
from proxserve.planning.terms import cover_of
from proxserve.protocol.structure_words import cost_of, offset_of


@dataclass(frozen=True)
class Structure:
    """Rows of the dose matrix, and what their dose costs.

    A target has a `prescription`, and pays `under` and `over` for each unit of dose below and above it. Any other
    structure pays `weight` for each unit of dose, or with a `limit` for each unit above that. `min_dose` and `max_dose`
    are hard bounds. A voxel in several structures belongs to the one with the lowest `priority` number, and among
    equals to the first listed. That decides its cost: a summary reports each structure whole.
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


def treatment_plan(dose: Any, structures: Sequence[Structure], max_intensity: float | None = None) -> Problem:
    """x is the beamlets' intensities and y the voxels' doses. `dose` is a matrix, or what `Client.upload` returned.

    A re-solve takes a Structure's words, as in `result.resolve(target={"under": 40})`.
    """
    rows = (dose.shape if hasattr(dose, "shape") else np.shape(dose))[0]
    taken = np.zeros(rows, bool)
    terms = {}
    wholes = {}
    offset = 0.0
    for place, structure in sorted(enumerate(structures), key=lambda pair: pair[1].priority):
        label = f"structure {structure.name!r}"
        whole = rows_of(structure.voxels, rows, f"{label}: voxels")
        own = whole[~taken[whole]]
        if not own.size:
            raise InvalidInput(f"{label} has no voxels of its own; give it a lower priority number")
        taken[own] = True
        wholes[structure.name] = whole if len(own) < len(whole) else None
        cost = cost_of(vars(structure), f"{label}: ")
        offset += offset_of(cost.get("d", 0), cost.get("b", 0), len(own))
        bounds = {"lower": structure.min_dose, "upper": structure.max_dose}
        terms[place] = {"name": structure.name, **cover_of(own), **cost, **bounds}
    f = [terms[place] for place in sorted(terms)]
    return Problem(dose, f, [{"h": "ind_ge0", "upper": max_intensity}], offset=offset, structures=wholes)
