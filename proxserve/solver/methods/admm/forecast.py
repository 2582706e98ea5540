"""How many more iterations ADMM may need."""

import math


class Forecast:
    """Hopeful: it expects the score to keep falling as it did over the later half of the run, by a constant factor."""

    def __init__(self) -> None:
        self.best = math.inf
        self._history: list[tuple[int, float]] = []  # steps, and the best score by then

    def remaining(self, steps: int, score: float) -> float:
        self.best = min(self.best, score)
        while len(self._history) > 1 and self._history[1][0] <= 0.6 * steps:
            del self._history[0]
        self._history.append((steps, self.best))
        then, before = self._history[0]
        if not 1 < self.best < before < math.inf:
            return math.inf
        return (steps - then) * math.log(self.best) / math.log(before / self.best)
