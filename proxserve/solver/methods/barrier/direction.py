"""The direction of one step: Mehrotra's predictor and corrector, then Gondzio's correctors, on one Newton system."""

from collections.abc import Callable
from dataclasses import dataclass

from proxserve.solver.arrays import Floats
from proxserve.solver.methods.barrier.part import Move, Part

ROUGH = 1e-3  # of the gap: the energy that conjugate gradients may leave in a predictor's residual,
FINE = 1e-4  # and of the gap that it aims for, in a corrector's. Any looser, and the steps get short.
LEAST_SHARE = 1e-4  # of the gap: no step aims lower
CORRECTORS = 8  # each costs a small part of a factorization
GOOD_LENGTH = 0.9  # a step so long needs no corrector
USEFUL = 1.02  # times the length without it: a corrector that gives less is the last
BLENDS = (1.0, 0.6, 0.3)  # the shares of a corrector that are tried, after Colombo and Gondzio

# From the change that is wanted in each part's products, and the energy that may be left, to the change in v.
Newton = Callable[[list[Floats], float], Floats]


@dataclass(frozen=True)
class Direction:
    dv: Floats
    wanted: list[Floats]
    moves: list[Move]
    reach: float  # the step that would end on the boundary

    @staticmethod
    def of(parts: list[Part], dv: Floats, wanted: list[Floats], moves: list[Move]) -> "Direction":
        return Direction(dv, wanted, moves, min(part.reach(move) for part, move in zip(parts, moves, strict=True)))

    def toward(self, other: "Direction", share: float, parts: list[Part]) -> "Direction":
        """A direction is linear in what is wanted, so this needs no solve."""

        def between(first: Floats, second: Floats) -> Floats:
            return first + share * (second - first)

        moves = [
            Move(between(own.slack, its.slack), between(own.force, its.force), between(own.inner, its.inner))
            for own, its in zip(self.moves, other.moves, strict=True)
        ]
        return Direction.of(parts, between(self.dv, other.dv), list(map(between, self.wanted, other.wanted)), moves)


def find_direction(parts: list[Part], newton: Newton, gap: float, mu: float, least_gap: float) -> Direction:
    """`least_gap` is as low as there is any use in aiming."""

    def solve(wanted: list[Floats], energy: float) -> Direction:
        dv = newton(wanted, energy)
        return Direction.of(parts, dv, wanted, [part.move(own, dv) for part, own in zip(parts, wanted, strict=True)])

    predictor = solve([part.wanted(0.0) for part in parts], ROUGH * gap)
    if not gap:  # every cost is smooth, so this is Newton's method
        return predictor
    pairs = list(zip(parts, predictor.moves, strict=True))
    length = min(predictor.reach, 1.0)
    reached = sum(part.gap(move, length) for part, move in pairs)
    sigma = min(max((reached / gap) ** 3, LEAST_SHARE, least_gap / gap), 1.0)
    floor = max(sigma, 0.1)
    best = solve([part.wanted(sigma * mu, move, min(1.0, 2 * length)) for part, move in pairs], FINE * floor * gap)
    for _ in range(CORRECTORS):
        if best.reach >= GOOD_LENGTH:
            break
        longer = min(1.0, 1.3 * best.reach + 0.2)
        each = zip(parts, best.wanted, best.moves, strict=True)
        whole = solve([part.recentred(own, move, longer, floor * mu) for part, own, move in each], FINE * floor * gap)
        corrected = max((best.toward(whole, share, parts) for share in BLENDS), key=lambda found: found.reach)
        if not corrected.reach > USEFUL * best.reach:
            break
        best = corrected
    return best
