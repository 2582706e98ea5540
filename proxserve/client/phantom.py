"""A made-up patient, for the demo, the tests and the benchmark. It is no clinical dose model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from proxserve.client.planning import Structure, treatment_plan
from proxserve.client.problem import Problem

PRESCRIPTION = 60.0
_BODY_RADIUS, _FIELD_WIDTH, _FIELD_LENGTH, _PENUMBRA = 10.0, 10.0, 8.0, 0.45  # centimetres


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
    return -np.diff(erf(offsets / _PENUMBRA), axis=1) / 2 + 0.015 / (1 + (offsets[:, 1:] + span / count / 2) ** 2 / 4)


def phantom(voxels: int = 60_000, angles: int = 9, across: int = 8, along: int = 5, seed: int = 0) -> Phantom:
    """A horseshoe of target around an organ, in a cylinder of water, under angles * across * along beamlets."""
    uniform = np.random.default_rng(seed).random((3, voxels), np.float32)
    radius, turn, height = _BODY_RADIUS * np.sqrt(uniform[0]), 2 * np.pi * uniform[1], 12 * uniform[2] - 6
    target = (abs(radius - 3.1) < 1.2) & (abs(height) < 3.4) & (np.sin(turn) > -0.55)
    organ = (radius < 1.15) & (abs(height) < 5)
    order = np.concatenate([np.flatnonzero(part) for part in (target, organ, ~target & ~organ)])
    radius, turn, lengthwise = radius[order], turn[order], _beamlets(height[order], along, _FIELD_LENGTH)
    dose = np.empty((voxels, angles, across, along), np.float32)
    for beam in range(angles):
        facing = turn - 2 * np.pi * beam / angles
        sideways = radius * np.sin(facing)
        depth = np.sqrt(np.maximum(_BODY_RADIUS**2 - sideways**2, 0)) - radius * np.cos(facing)
        fall = np.exp(-0.045 * depth) - 0.6 * np.exp(-1.8 * abs(depth))
        np.multiply(
            (fall[:, None] * _beamlets(sideways, across, _FIELD_WIDTH))[:, :, None], lengthwise[:, None], dose[:, beam]
        )
    first, second = int(target.sum()), int(target.sum() + organ.sum())
    return Phantom(
        dose.reshape(voxels, -1), {"target": range(first), "organ": range(first, second), "body": range(second, voxels)}
    )
