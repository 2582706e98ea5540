"""The checks of a term's `of` and `groups`, and of whether its cost keeps the statistic convex."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints, numbers, real_number, require
from proxserve.solver.errors import InvalidInput
from proxserve.solver.functions.scalar import BASES, CODES, base_slope
from proxserve.solver.functions.statistics import PLAIN, WITH_A_PARAMETER, Statistic

LARGEST_POWER = 1_000  # beyond it a power mean is the maximum, or the minimum, to float64
ROUNDING = 1e-12  # of slopes that were meant to cancel


def parse_statistic(given: Any, field: str) -> Statistic:
    if isinstance(given, str) and given in PLAIN:
        return Statistic(given)
    if not (isinstance(given, Mapping) and len(given) == 1 and set(given) <= set(WITH_A_PARAMETER)):
        choices = [f'"{name}"' for name in PLAIN] + [f'{{"{name}": number}}' for name in WITH_A_PARAMETER]
        raise InvalidInput(f"{field} is {given!r:.80}, but must be one of {', '.join(choices)}")
    [(name, value)] = given.items()
    p = float(real_number(value, f"{field}.{name}"))
    holds, rule = {
        "power_mean": (
            (p >= 1 or p < 0) and abs(p) <= LARGEST_POWER,
            f"at least 1 or negative, and at most {LARGEST_POWER} in size",
        ),
        "quantile": (0 <= p <= 1, "a share from 0 to 1"),
    }.get(name, (0 < p <= 1, "a share above 0 and at most 1"))
    if not holds:
        raise InvalidInput(f"{field}.{name} is {p:g}, but must be {rule}")
    return Statistic(name, p)


def check_groups(given: Any, covered: int, field: str, what: str) -> tuple[int | Ints | None, int]:
    """`groups` as one size or an array of them, and how many groups that makes."""
    if not covered:
        raise InvalidInput(f"{field} covers no {what}, so it has no statistic")
    if given is None:
        return None, 1
    sizes = numbers(given, f"{field}.groups")
    whole = (sizes >= 1) & (sizes <= covered) & (sizes == np.floor(sizes))
    require(
        whole, sizes, f"{field}.groups", f"must be a whole number from 1 to the {covered} {what} that the term covers"
    )
    if not sizes.ndim:
        if covered % int(sizes):
            raise InvalidInput(f"{field}.groups is {int(sizes)}, which does not divide the term's {covered} {what}")
        return int(sizes), covered // int(sizes)
    if sizes.sum() != covered:
        raise InvalidInput(f"{field}.groups adds up to {sizes.sum():.0f}, but the term covers {covered} {what}")
    return sizes.astype(np.int64), sizes.size


def check_shape(
    statistic: Statistic, h: str, values: Mapping[str, Floats], bounds: tuple[Floats, Floats], field: str
) -> None:
    """`values` holds a to e and the term's own bounds; `bounds` adds the domain of h to those."""
    if statistic.name == "quantile":
        base = BASES[CODES[h]]
        costly = {
            h: any(base.slopes) and (values["c"] * values["a"]).any(),
            "d": values["d"].any(),
            "e": values["e"].any(),
        }
        if part := next((name for name, found in costly.items() if found), None):
            raise InvalidInput(
                f"{field} is a quantile, which is not convex and takes only bounds, but {part} gives it a cost"
            )
        return
    if statistic.is_mean:
        return
    convex = statistic.sign > 0
    shape = f"{statistic.name} is {'convex' if convex else 'concave'}"
    allowed, refused = ("upper", "lower") if convex else ("lower", "upper")
    if np.isfinite(values[refused]).any():
        raise InvalidInput(f"{field}.{refused} breaks convexity: {shape}, so only {allowed} may bound it")
    if np.isfinite(bounds[0 if convex else 1]).any():
        raise InvalidInput(
            f"{field}.h breaks convexity: {shape}, so only {allowed} may bound it, but the domain of {h} sets {refused}"
        )
    from_zero = convex and statistic.never_negative
    slope = statistic.sign * (_slopes_at_zero(h, values) if from_zero else _far_slopes(h, values, -statistic.sign))
    d = statistic.sign * values["d"]
    curved = bool(values["e"].any()) and not from_zero
    if curved or (slope + d < -ROUNDING * abs(d)).any():
        part = "e" if curved else "h" if (slope < 0).any() else "d"
        hint = f"; square_{'pos' if convex else 'neg'}0 would do" if part == "h" and h == "square" else ""
        raise InvalidInput(
            f"{field}.{part} breaks convexity: {shape}, so its cost must not {'fall' if convex else 'rise'} "
            f"as it grows{hint}"
        )


def _far_slopes(h: str, values: Mapping[str, Floats], direction: int) -> Floats:
    """Of c h(a t - b), far to the right (`direction` 1) or left."""
    weight = values["c"] * values["a"]
    end = np.where(weight * direction > 0, *BASES[CODES[h]].slopes[::-1])
    return weight * np.where(weight == 0, 0, end)


def _slopes_at_zero(h: str, values: Mapping[str, Floats]) -> Floats:
    """Of c h(a t - b), just to the right of t = 0."""
    code = CODES[h]
    base = BASES[code]
    a, b, c = np.broadcast_arrays(values["a"], values["b"], values["c"])

    def smooth(u: float) -> float:
        return base_slope(code, min(u, 700)) if u > base.domain[0] else -math.inf

    if base.smooth:
        shifts, places = np.unique(b, return_inverse=True)
        inner = np.array([smooth(-shift) for shift in shifts.tolist()])[places].reshape(b.shape)
    else:
        inner = np.where((b < 0) | ((b == 0) & (a > 0)), *base.slopes[::-1])
    return c * a * np.where(c * a == 0, 0, inner)
