"""The barrier method's vector v for a model: its costs, its first value, and the size of each coordinate."""

from dataclasses import dataclass

import numpy as np

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.pieces import Hinges
from proxserve.solver.problem.model import Model, Point
from proxserve.solver.termination.optimality import data_sizes


@dataclass(frozen=True)
class Frame:
    """v is x, y, and each block's variables. Its `places` have a row for its statistics, and one for any others."""

    model: Model
    costs: Costs
    places: list[Ints]

    @staticmethod
    def of(model: Model) -> "Frame":
        tables = [model.costs]
        places = []
        end = len(model.costs)
        for block in model.blocks:
            count = len(block.groups)
            layers = 1 if block.statistic.name == "norm" else 2
            tables += [block.costs, Costs.free((layers - 1) * count)]
            places.append(end + np.arange(layers * count).reshape(layers, count))
            end += layers * count
        return Frame(model, Costs.joined(tables), places)

    def first_point(self, natural: Floats, start: Point | None, hinges: Hinges) -> tuple[Floats, Floats]:
        """v, and each coordinate's size. A cold x is even under equilibration, and about as large as the rows ask."""
        model = self.model
        n = model.columns
        unit = np.concatenate([natural[:n], model.A.absolute_dot(natural[:n])])
        if start is not None and start.t[:n].any():
            multiple = float(np.mean(abs(start.t[:n]) / unit[:n]))
        else:
            multiple = self._asked_multiple(unit, hinges) or data_sizes(model, natural).scaled_primal or 1.0
        size = multiple * unit
        if start is None:
            depth = np.minimum(size[:n], (model.g.upper - model.g.lower) / 2)
            x = np.clip(0, model.g.lower + depth, model.g.upper - depth)
            t = np.concatenate([x, model.A.dot(x)])
        else:
            t = start.t
        size = np.maximum(size, abs(t))
        size[n:] = np.where(size[n:] > 0, size[n:], multiple * natural[n:])

        added = np.zeros(len(self.costs) - len(t))
        v = np.concatenate([t, added])
        size = np.concatenate([size, added])
        for block, at in zip(model.blocks, self.places, strict=True):
            v[at[0]] = block.values(t)
            size[at] = np.maximum(block.values(size), abs(v[at[0]]))
        return v, size

    def _asked_multiple(self, unit: Floats, hinges: Hinges) -> float | None:
        """Of their units: where the costs would have the coordinates, or failing that where their hinges are."""
        levels = np.zeros(len(self.costs))
        np.maximum.at(levels, hinges.at, abs(hinges.level))
        for wanted in (self._aims(hinges), levels):
            for block, at in zip(self.model.blocks, self.places, strict=True):
                wanted[block.members] = np.maximum(wanted[block.members], wanted[at[0]][block.groups.owner])
            if (asked := wanted[: len(unit)] * unit > 0).any():
                return float(np.median(wanted[: len(unit)][asked] / unit[asked]))
        return None

    def _aims(self, hinges: Hinges) -> Floats:
        """How far from 0 each coordinate's own cost would have it."""
        costs = self.costs
        aims = abs(costs.smooth_frames()[0]) * ~costs.one_sided_squares
        np.maximum.at(aims, hinges.at, -hinges.level)
        aims[costs.pinned] = abs(costs.lower[costs.pinned])
        return aims

    def given_duals(self, start: Point) -> Floats:
        """Of each cost in v."""
        duals = np.concatenate([start.dual, np.zeros(len(self.costs) - len(start.dual))])
        for block, at, members in zip(self.model.blocks, self.places, start.block_duals, strict=False):
            duals[at[0]] = block.statistic.sign * block.statistic.gauge(members, block.groups)[1]
        return duals
