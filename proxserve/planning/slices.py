"""The dose on one plane of the grid, with the structures' outlines."""

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.planning.report import Planned
from proxserve.protocol.plans import Outline, Slice
from proxserve.solver.arrays import Mask

_ACROSS_AND_DOWN = {"z": (0, 1), "y": (0, 2), "x": (1, 2)}


def slice_of(planned: Planned, axis: str = "z", index: int | None = None) -> Slice:
    """Cropped to the voxels. By default it goes through the middle of the targets."""
    anatomy = planned.anatomy
    if (grid := anatomy.grid) is None:
        raise InvalidInput("the case has no grid, so it has no slices")
    if axis not in _ACROSS_AND_DOWN:
        raise InvalidInput(f"axis is {axis!r:.20}, but must be x, y or z")
    places = np.unravel_index(grid.cells, grid.shape[::-1])[::-1]
    depth = places["xyz".index(axis)]
    if index is None:
        targets = [region.rows for region in anatomy.structures.values() if region.is_target and region.rows.size]
        index = int(np.median(depth[np.concatenate(targets)] if targets else depth))
    if not 0 <= index < grid.shape["xyz".index(axis)]:
        raise InvalidInput(f"index is {index}, but the grid has {grid.shape['xyz'.index(axis)]} slices along {axis}")
    across, down = (places[k] - places[k].min() for k in _ACROSS_AND_DOWN[axis])
    if axis != "z":
        down = down.max() - down  # the head is up
    here = depth == index
    dose = np.zeros((down.max() + 1, across.max() + 1))
    dose[down[here], across[here]] = planned.doses[0, here]
    outlines = []
    for name, region in anatomy.structures.items():
        if (rows := region.rows[here[region.rows]]).size:
            inside = np.zeros(dose.shape, bool)
            inside[down[rows], across[rows]] = True
            outlines.append(Outline(name=name, edges=_edges(inside)))
    return Slice(
        axis=axis,
        index=index,
        first=int(depth.min()),
        last=int(depth.max()),
        spacing=[grid.spacing[k] for k in _ACROSS_AND_DOWN[axis]],
        dose=dose.round(3).tolist(),
        maximum=float(planned.doses[0].max()),
        outlines=outlines,
    )


def _edges(inside: Mask) -> list[list[int]]:
    """The sides of cells that part the inside from the outside."""
    padded = np.pad(inside, 1)
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1]).tolist()
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1]).tolist()
    return [[x, y, x + 1, y] for y, x in level] + [[x, y, x, y + 1] for y, x in upright]
