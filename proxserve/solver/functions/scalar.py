"""The base functions h. To add one, add a line or a class here; the API and both back ends pick it up.

Append at the end: a function's place in `BASES` is its code in the compiled kernels. `prox(v, step)` minimizes
h(u) + (u - v)^2 / (2 step) for any finite v and any step in [1e-300, 1e300]. `conjugate(v)` is the supremum of
v u - h(u), for a v between the slopes of h at its two ends.
"""

import math
from dataclasses import dataclass
from typing import Any

from proxserve.solver.backends.portable import SWITCHES, portable, switch

INF = math.inf


@dataclass(frozen=True)
class Base:
    name: str
    domain: tuple[float, float]
    slopes: tuple[float, float]  # of h at its two ends; a piecewise-linear h has no others, and its kink at 0
    smooth: bool
    ramp: bool = False  # whether h'(u) is u, clipped to `slopes`: the CPU then takes its prox in vectors


BASES: list[Base] = []


@switch
def base_value(code: int, u: float) -> float:
    return SWITCHES[base_value][code](u)


@switch
def base_slope(code: int, u: float) -> float:
    return SWITCHES[base_slope][code](u)


@switch
def base_curvature(code: int, u: float) -> float:
    return SWITCHES[base_curvature][code](u)


@switch
def base_prox(code: int, v: float, step: float) -> float:
    return SWITCHES[base_prox][code](v, step)


@switch
def base_conjugate(code: int, v: float) -> float:
    return SWITCHES[base_conjugate][code](v)


def piecewise_linear(
    name: str, slopes: tuple[float, float] = (0, 0), domain: tuple[float, float] = (-INF, INF)
) -> None:
    BASES.append(Base(name, domain, slopes, smooth=False))


def smooth(
    name: str, slopes: tuple[float, float], domain: tuple[float, float] = (-INF, INF), ramp: bool = False
) -> Any:
    """Register a class with `value`, `slope`, `curvature`, `prox` and `conjugate`."""

    def register(cls: Any) -> Any:
        cases = {
            base_value: cls.value,
            base_slope: cls.slope,
            base_curvature: cls.curvature,
            base_prox: cls.prox,
            base_conjugate: cls.conjugate,
        }
        for chooser, case in cases.items():
            SWITCHES[chooser][len(BASES)] = portable(case)  # type: ignore[index]
        BASES.append(Base(name, domain, slopes, smooth=True, ramp=ramp))
        return cls

    return register


@portable
def log_omega(z: float) -> float:
    """The root of r + exp(r) = z. Newton's method falls to it monotonically from these upper bounds."""
    if z < -40.0:
        return z
    r = math.log(z) if z > 1.0 else min(z, 0.0)
    for _ in range(50):
        grown = math.exp(r)
        change = (r + grown - z) / (1.0 + grown)
        r -= change
        if abs(change) < 1e-8:
            break
    return r


@portable
def exp_prox(v: float, step: float) -> float:
    """Solve u + step exp(u) = v, by whichever of two equal forms does not cancel."""
    log_step = math.log(step)
    r = log_omega(v + log_step)
    return r - log_step if r > 0.0 else v - math.exp(r)


@portable
def sigmoid(u: float) -> float:
    small = math.exp(-abs(u))
    return (1.0 if u >= 0.0 else small) / (1.0 + small)


@portable
def x_log_x(x: float) -> float:
    return x * math.log(x) if x > 0.0 else 0.0


piecewise_linear("zero")
piecewise_linear("abs", slopes=(-1, 1))
piecewise_linear("identity", slopes=(1, 1))
piecewise_linear("max_neg0", slopes=(-1, 0))
piecewise_linear("max_pos0", slopes=(0, 1))
piecewise_linear("ind_box01", domain=(0, 1))
piecewise_linear("ind_eq0", domain=(0, 0))
piecewise_linear("ind_ge0", domain=(0, INF))
piecewise_linear("ind_le0", domain=(-INF, 0))


@smooth("square", slopes=(-INF, INF), ramp=True)
class Square:
    @staticmethod
    def value(u: float) -> float:
        return 0.5 * u * u

    @staticmethod
    def slope(u: float) -> float:
        return u

    @staticmethod
    def curvature(u: float) -> float:
        return 1.0

    @staticmethod
    def prox(v: float, step: float) -> float:
        return v / (1.0 + step)

    @staticmethod
    def conjugate(v: float) -> float:
        return 0.5 * v * v


@smooth("huber", slopes=(-1, 1), ramp=True)
class Huber:
    @staticmethod
    def value(u: float) -> float:
        return 0.5 * u * u if abs(u) <= 1.0 else abs(u) - 0.5

    @staticmethod
    def slope(u: float) -> float:
        return min(max(u, -1.0), 1.0)

    @staticmethod
    def curvature(u: float) -> float:
        # Zero in the tails; a little is left there so that a Newton step stays of finite length.
        return 1.0 if abs(u) <= 1.0 else 1e-2 / abs(u)

    @staticmethod
    def prox(v: float, step: float) -> float:
        return v / (1.0 + step) if abs(v) <= 1.0 + step else v - math.copysign(step, v)

    @staticmethod
    def conjugate(v: float) -> float:
        return 0.5 * v * v


@smooth("logistic", slopes=(0, 1))
class Logistic:
    @staticmethod
    def value(u: float) -> float:
        return max(u, 0.0) + math.log1p(math.exp(-abs(u)))

    @staticmethod
    def slope(u: float) -> float:
        return sigmoid(u)

    @staticmethod
    def curvature(u: float) -> float:
        return sigmoid(u) * sigmoid(-u)

    @staticmethod
    def prox(v: float, step: float) -> float:
        # By symmetry take the case u <= 0, where u + step sigmoid(u) is convex and Newton's method is monotone.
        mirrored = v > 0.5 * step
        target = step - v if mirrored else v
        u = min(target if step < 16.0 else exp_prox(target, 0.5 * step), 0.0)
        for _ in range(50):
            chance = sigmoid(u)
            change = (u + step * chance - target) / (1.0 + step * chance * (1.0 - chance))
            u -= change
            if abs(change) < 1e-7:
                break
        return -u if mirrored else u

    @staticmethod
    def conjugate(v: float) -> float:
        return x_log_x(v) + x_log_x(1.0 - v)


@smooth("exp", slopes=(0, INF))
class Exp:
    @staticmethod
    def value(u: float) -> float:
        return math.exp(u)

    @staticmethod
    def slope(u: float) -> float:
        return math.exp(u)

    @staticmethod
    def curvature(u: float) -> float:
        return math.exp(u)

    @staticmethod
    def prox(v: float, step: float) -> float:
        return exp_prox(v, step)

    @staticmethod
    def conjugate(v: float) -> float:
        return x_log_x(v) - v


@smooth("neg_entr", slopes=(-INF, INF), domain=(0, INF))
class NegEntr:
    @staticmethod
    def value(u: float) -> float:
        return x_log_x(u)

    @staticmethod
    def slope(u: float) -> float:
        return math.log(u) + 1.0 if u > 0.0 else -INF

    @staticmethod
    def curvature(u: float) -> float:
        return 1.0 / u

    @staticmethod
    def prox(v: float, step: float) -> float:
        if abs(v) > 1e20 * step:
            return max(v, 0.0)
        log_step = math.log(step)
        return math.exp(log_omega(v / step - 1.0 - log_step) + log_step)

    @staticmethod
    def conjugate(v: float) -> float:
        return math.exp(v - 1.0)


@smooth("neg_log", slopes=(-INF, 0), domain=(0, INF))
class NegLog:
    @staticmethod
    def value(u: float) -> float:
        return -math.log(u) if u > 0.0 else INF

    @staticmethod
    def slope(u: float) -> float:
        return -1.0 / u if u > 0.0 else -INF

    @staticmethod
    def curvature(u: float) -> float:
        return 1.0 / (u * u)

    @staticmethod
    def prox(v: float, step: float) -> float:
        larger = 0.5 * abs(v) + math.hypot(0.5 * v, math.sqrt(step))
        return larger if v >= 0.0 else step / larger

    @staticmethod
    def conjugate(v: float) -> float:
        return -1.0 - math.log(-v) if v < 0.0 else INF


@smooth("recipr", slopes=(-INF, 0), domain=(0, INF))
class Recipr:
    @staticmethod
    def value(u: float) -> float:
        return 1.0 / u if u > 0.0 else INF

    @staticmethod
    def slope(u: float) -> float:
        return -1.0 / (u * u) if u > 0.0 else -INF

    @staticmethod
    def curvature(u: float) -> float:
        return 2.0 / (u * u * u)

    @staticmethod
    def prox(v: float, step: float) -> float:
        # The root of the convex cubic u^2 (u - v) = step, from above.
        cube_root = math.exp(math.log(step) / 3.0)
        u = v + min(cube_root, step / v / v) if v > 0.0 else min(cube_root, math.sqrt(step) / math.sqrt(1e-300 - v))
        for _ in range(50):
            change = u * ((u - v - step / u / u) / (3.0 * u - 2.0 * v))
            u -= change
            if abs(change) <= 1e-9 * u:
                break
        return u

    @staticmethod
    def conjugate(v: float) -> float:
        return -2.0 * math.sqrt(max(-v, 0.0))


@smooth("square_pos0", slopes=(0, INF), ramp=True)
class SquarePos0:
    @staticmethod
    def value(u: float) -> float:
        return 0.5 * u * u if u > 0.0 else 0.0

    @staticmethod
    def slope(u: float) -> float:
        return max(u, 0.0)

    @staticmethod
    def curvature(u: float) -> float:
        return 1.0 if u > 0.0 else 0.0

    @staticmethod
    def prox(v: float, step: float) -> float:
        return v / (1.0 + step) if v > 0.0 else v

    @staticmethod
    def conjugate(v: float) -> float:
        return 0.5 * v * v


@smooth("square_neg0", slopes=(-INF, 0), ramp=True)
class SquareNeg0:
    @staticmethod
    def value(u: float) -> float:
        return 0.5 * u * u if u < 0.0 else 0.0

    @staticmethod
    def slope(u: float) -> float:
        return min(u, 0.0)

    @staticmethod
    def curvature(u: float) -> float:
        return 1.0 if u < 0.0 else 0.0

    @staticmethod
    def prox(v: float, step: float) -> float:
        return v / (1.0 + step) if v < 0.0 else v

    @staticmethod
    def conjugate(v: float) -> float:
        return 0.5 * v * v


CODES = {base.name: code for code, base in enumerate(BASES)}
