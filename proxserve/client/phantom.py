"""A made-up patient, for the demo, the tests and the benchmark. It is no clinical dose model."""

import math
from dataclasses import dataclass

import numpy as np

from proxserve.client.planning import Structure, treatment_plan
from proxserve.client.problem import Problem
from proxserve.planning.anatomy import Grid
from proxserve.planning.case import Case
from proxserve.planning.neighbours import neighbours_by_position

PRESCRIPTION = 60.0
_BODY_RADIUS, _FIELD_WIDTH, _FIELD_LENGTH, _PENUMBRA = 10.0, 10.0, 8.0, 0.45  # centimetres
_BODY_LENGTH = 12
_SHIFT = 0.3  # of the patient, in the scenarios
_PLAN = """
target: squared deviation 60 Gy, weight 1000
organ: squared overdose 20 Gy, weight 100
body: squared overdose 35 Gy, weight 100
beams: smoothness, weight 1
target: D95% >= 57 Gy, weight 0
organ: max <= 25 Gy, weight 0
body: V40Gy <= 15%, weight 0
"""


@dataclass(frozen=True)
class Phantom:
    dose: np.ndarray
    structures: dict[str, range]

    def plan(
        self, under: float = 20, over: float = 5, organ: float = 2, body: float = 0.2, limits: bool = False
    ) -> Problem:
        """With `limits`, healthy tissue pays only for dose above a share of the prescription."""
        organ_limit, body_limit = (0.3 * PRESCRIPTION, 0.5 * PRESCRIPTION) if limits else (None, None)
        return treatment_plan(
            self.dose,
            [
                Structure("target", self.structures["target"], PRESCRIPTION, under, over),
                Structure("organ", self.structures["organ"], weight=organ, limit=organ_limit),
                Structure("body", self.structures["body"], weight=body, limit=body_limit),
            ],
        )


def _beamlets(position: np.ndarray, count: int, span: float) -> np.ndarray:
    """Each beamlet's share at each position across the field: a blurred slit, and a little scatter."""
    edges = np.linspace(-span / 2, span / 2, count + 1, dtype=np.float32)
    offsets = position[:, None] - edges
    return -np.diff(np.vectorize(math.erf)(offsets / _PENUMBRA), axis=1) / 2 + 0.015 / (
        1 + (offsets[:, 1:] + span / count / 2) ** 2 / 4
    )


def _anatomy(radius: np.ndarray, turn: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of a horseshoe of target, and of the organ inside it."""
    target = (abs(radius - 3.1) < 1.2) & (abs(height) < 3.4) & (np.sin(turn) > -0.55)
    return target, (radius < 1.15) & (abs(height) < 5)


def _dose(radius: np.ndarray, turn: np.ndarray, height: np.ndarray, beamlets: tuple[int, int, int]) -> np.ndarray:
    """A row for each of these points, and a column for each beam, and place across and along its field."""
    angles, across, along = beamlets
    lengthwise = _beamlets(height, along, _FIELD_LENGTH)
    dose = np.empty((len(radius), *beamlets), np.float32)
    for beam in range(angles):
        facing = turn - 2 * np.pi * beam / angles
        sideways = radius * np.sin(facing)
        depth = np.sqrt(np.maximum(_BODY_RADIUS**2 - sideways**2, 0)) - radius * np.cos(facing)
        fall = np.exp(-0.045 * depth) - 0.6 * np.exp(-1.8 * abs(depth))
        np.multiply(
            (fall[:, None] * _beamlets(sideways, across, _FIELD_WIDTH))[:, :, None], lengthwise[:, None], dose[:, beam]
        )
    return dose.reshape(len(radius), -1)


def phantom(voxels: int = 60_000, angles: int = 9, across: int = 8, along: int = 5, seed: int = 0) -> Phantom:
    """A horseshoe of target around an organ, in a cylinder of water, under angles * across * along beamlets."""
    uniform = np.random.default_rng(seed).random((3, voxels), np.float32)
    radius = _BODY_RADIUS * np.sqrt(uniform[0])
    turn = 2 * np.pi * uniform[1]
    height = _BODY_LENGTH * uniform[2] - _BODY_LENGTH / 2
    target, organ = _anatomy(radius, turn, height)
    order = np.concatenate([np.flatnonzero(part) for part in (target, organ, ~target & ~organ)])
    first, second = int(target.sum()), int(target.sum() + organ.sum())
    return Phantom(
        _dose(radius[order], turn[order], height[order], (angles, across, along)),
        {"target": range(first), "organ": range(first, second), "body": range(second, voxels)},
    )


def phantom_case(voxels: int = 60_000) -> Case:
    """The same patient on a grid of about so many voxels, with a plan, and shifted left and right as scenarios."""
    beamlets = (9, 10, 5)
    step = (np.pi * _BODY_RADIUS**2 * _BODY_LENGTH / voxels) ** (1 / 3)
    sides = [2 * round(size / step / 2) + 1 for size in (_BODY_LENGTH, 2 * _BODY_RADIUS, 2 * _BODY_RADIUS)]
    z, y, x = (axis.ravel() for axis in np.meshgrid(*(step * (np.arange(n) - n // 2) for n in sides), indexing="ij"))
    cells = np.flatnonzero(np.hypot(x, y) <= _BODY_RADIUS)

    def shifted(shift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        across, up, height = (axis[cells].astype(np.float32) for axis in (x + shift, -y, z))
        return np.hypot(across, up), np.arctan2(up, across), height

    target, organ = _anatomy(*shifted(0))
    places = np.indices(beamlets).reshape(3, -1)
    return Case(
        _dose(*shifted(0), beamlets),
        {"target": target, "organ": organ, "body": range(len(cells))},
        name="Phantom",
        fractions=30,
        scenarios=[_dose(*shifted(shift), beamlets) for shift in (-_SHIFT, _SHIFT)],
        probabilities=[0.5, 0.25, 0.25],
        grid=Grid((sides[2], sides[1], sides[0]), (10 * step,) * 3, cells),
        beams=places[0],
        neighbours=neighbours_by_position(places[0], places[1:].T.astype(float)),
        plan=_PLAN,
    )
