"""What the steps so far say of a run of the barrier method."""

import math

VANISHED = 1e-9  # of the first gap: a proof is tried from here on, in case the optimum is 0
IDLE_STEPS = 20  # that neither halve the gap nor lower the objective, after which the method stalls
BLOCKED = {3: 0.15, 6: 1.0}  # if so many steps add up to less than this length, the bounds may be impossible
FALLING = 10.0  # times the gap: an objective that falls by more in one step may have no floor


class History:
    def __init__(self, gap: float, objective: float) -> None:
        self.objectives = [objective]
        self._gaps = [gap]
        self._lengths: list[float] = []

    def add(self, gap: float, objective: float, length: float) -> None:
        self.objectives.append(objective)
        self._gaps.append(gap)
        self._lengths.append(length)

    @property
    def size(self) -> float:
        """Of the objective, once there has been a step."""
        return abs(self.objectives[-1]) if self._lengths and math.isfinite(self.objectives[-1]) else 0.0

    @property
    def change(self) -> float:
        """Of the objective, in the last step."""
        change = abs(self.objectives[-1] - self.objectives[-2]) if self._lengths else 0.0
        return change if math.isfinite(change) else 0.0

    @property
    def vanished(self) -> bool:
        return self._gaps[-1] <= VANISHED * self._gaps[0]

    @property
    def blocked(self) -> bool:
        return any(
            len(self._lengths) >= count and sum(self._lengths[-count:]) < least for count, least in BLOCKED.items()
        )

    @property
    def falling(self) -> bool:
        return self.objectives[-2] - self.objectives[-1] > FALLING * self._gaps[-2]

    def idle(self, tolerance: float) -> bool:
        if len(self._gaps) <= IDLE_STEPS:
            return False
        lower = self.objectives[-1] < self.objectives[-1 - IDLE_STEPS // 2] - tolerance * self.size
        return not (lower or self._gaps[-1] < min(self._gaps[:-IDLE_STEPS]) / 2)
