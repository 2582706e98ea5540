"""Terms of f and g, and their checks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from proxserve.solver.arrays import Floats, Ints, finite, numbers, real_number, require
from proxserve.solver.errors import InvalidInput
from proxserve.solver.functions.scalar import BASES, CODES, base_value
from proxserve.solver.functions.statistics import Groups, Statistic
from proxserve.solver.problem.statistic_checks import check_groups, check_shape, parse_statistic

NO_BOUND = 1e20
ONE_SIDED = ("max_neg0", "max_pos0", "square_neg0", "square_pos0")
MOST_COVERS = 64  # times the coordinates: how many the terms of one side may cover in all,
ALWAYS_COVERED = 10_000_000  # or so many, if that is more
_SPELLINGS = {prefix + name.replace("_", ""): name for name in CODES for prefix in ("", "k")}


@dataclass(frozen=True)
class Term:
    """The cost c h(a t - b) + d t + e t^2 / 2, with lower <= t <= upper, of each coordinate t that it covers.

    With `of`, t is instead a statistic of each of the `groups` that those coordinates are cut into.
    With `spare`, so many coordinates, those that would cost the most, are let off a one-sided h.
    """

    h: str
    a: Any = 1.0
    b: Any = 0.0
    c: Any = 1.0
    d: Any = 0.0
    e: Any = 0.0
    lower: Any = None
    upper: Any = None
    range: Sequence[int] | None = None
    indices: Any = None
    name: str | None = None
    of: str | Mapping[str, float] | None = None
    groups: Any = None
    spare: int = 0

    def where(self, size: int) -> Any:
        """The covered coordinates, as a slice or an index array."""
        if self.indices is not None:
            return np.asarray(self.indices, np.int64)
        return slice(0, size) if self.range is None else slice(*self.range)

    def count(self, size: int) -> int:
        where = self.where(size)
        return where.stop - where.start if isinstance(where, slice) else where.size

    def coordinates(self, size: int) -> Ints:
        where = self.where(size)
        return np.arange(where.start, where.stop) if isinstance(where, slice) else where

    def grouping(self, size: int) -> Groups:
        """Of a checked term."""
        count = self.count(size)
        if self.groups is None:
            return Groups(np.array([count]))
        return Groups(np.asarray(self.groups) if np.ndim(self.groups) else np.full(count // self.groups, self.groups))

    @property
    def statistic(self) -> Statistic | None:
        return None if self.of is None else parse_statistic(self.of, "of")


Terms = Term | Mapping[str, Any] | Sequence[Term | Mapping[str, Any]]
FIELDS = tuple(field.name for field in fields(Term))


def base_name(spelling: Any, field: str) -> str:
    name = _SPELLINGS.get(spelling.replace("_", "").lower()) if isinstance(spelling, str) else None
    if name is None:
        raise InvalidInput(f"{field} is {spelling!r:.80}, but must be one of {', '.join(sorted(CODES))}")
    return name


def check_terms(terms: Terms, size: int, side: str, changed: Mapping[int, str] | None = None) -> list[Term]:
    """The terms of `side` ("f" or "g") with arrays for parameters, or the first thing that is wrong with them.

    With `changed`, the terms were checked before but for those, which go by the labels given there.
    """
    given = [terms] if isinstance(terms, Term | Mapping) else terms
    what = "rows" if side == "f" else "columns"
    labels = {k: f"{side}[{k}]" for k in range(len(given))} if changed is None else changed
    checked: list[Any] = [
        _check_term(term, size, labels[k], what) if k in labels else term for k, term in enumerate(given)
    ]
    names: dict[str, int] = {}
    for k, term in enumerate(checked):
        if term.name is not None and names.setdefault(term.name, k) != k:
            raise InvalidInput(f"{side}[{k}].name {term.name!r} is already the name of {side}[{names[term.name]}]")
    covered = sum(term.count(size) for term in checked)
    if covered > max(MOST_COVERS * size, ALWAYS_COVERED):
        raise InvalidInput(
            f"the terms of {side} cover {covered} {what} in all, but may cover at most {MOST_COVERS} times the {size}"
        )
    return checked


def _check_term(term: Term | Mapping[str, Any], size: int, field: str, what: str) -> Term:
    if isinstance(term, Mapping):
        if unknown := [key for key in term if key not in FIELDS]:
            raise InvalidInput(f"{field}.{unknown[0]} is not a field of a term")
        if "h" not in term:
            raise InvalidInput(f"{field}.h is required")
        term = Term(**term)
    term = _check_cover(term, size, field, what)
    values = {key: finite(getattr(term, key), f"{field}.{key}") for key in "abcde"}
    for key in "ce":
        require(values[key] >= 0, values[key], f"{field}.{key}", "must not be negative: the cost would not be convex")
    for key, none in (("lower", -np.inf), ("upper", np.inf)):
        values[key] = _bound(getattr(term, key), f"{field}.{key}", none)
    count = term.count(size)
    if term.of is not None:
        statistic = parse_statistic(term.of, f"{field}.of")
        groups, count = check_groups(term.groups, count, field, what)
        term = replace(
            term,
            of=statistic.name if isinstance(term.of, str) else {statistic.name: statistic.parameter},
            groups=groups,
        )
        what = "groups"
    elif term.groups is not None:
        raise InvalidInput(f"{field}.groups needs {field}.of, the statistic to take of each group")
    for key, array in values.items():
        if array.ndim and array.size != count:
            raise InvalidInput(f"{field}.{key} has {array.size} values but the term covers {count} {what}")
    term = replace(term, h=base_name(term.h, f"{field}.h"), **values)  # type: ignore[arg-type]
    _check_domain(term, field)
    if type(term.spare) is not int or term.spare:
        term = _check_spare(term, count, field)
    if term.of is not None:
        check_shape(statistic, term.h, values, domain_bounds(term), field)
    return term


def _check_spare(term: Term, count: int, field: str) -> Term:
    spare = real_number(term.spare, f"{field}.spare")
    if not (spare.is_integer() and 0 <= spare <= count):
        raise InvalidInput(f"{field}.spare is {spare:g}, but must be a whole number from 0 to the {count} it covers")
    if spare and (term.of is not None or term.h not in ONE_SIDED):
        raise InvalidInput(f"{field}.spare needs a term with no statistic, whose h is one of {', '.join(ONE_SIDED)}")
    return replace(term, spare=int(spare))


def _check_cover(term: Term, size: int, field: str, what: str) -> Term:
    if term.range is not None and term.indices is not None:
        raise InvalidInput(f"{field} has both range and indices; give one")
    if term.range is not None:
        edges = list(term.range)
        whole = all(isinstance(edge, int | np.integer) for edge in edges)
        if len(edges) != 2 or not whole or not 0 <= edges[0] <= edges[1] <= size:
            raise InvalidInput(f"{field}.range is {edges}, but must be [first, one past last] within the {size} {what}")
        return replace(term, range=(int(edges[0]), int(edges[1])))
    if term.indices is None:
        return term
    if np.asarray(term.indices).dtype == bool:
        raise InvalidInput(f"{field}.indices is a mask; give positions, as numpy.flatnonzero does")
    indices = np.atleast_1d(numbers(term.indices, f"{field}.indices"))
    valid = (indices >= 0) & (indices < size) & (indices == np.floor(indices))
    require(valid, indices, f"{field}.indices", f"must be a whole number from 0 to {size - 1}")
    ordered = np.sort(indices)
    if (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise InvalidInput(f"{field}.indices lists {twice[0]:.0f} twice")
    return replace(term, indices=indices.astype(np.int64))


def _bound(given: Any, field: str, none: float) -> Floats:
    if given is None:
        return np.asarray(none)
    if isinstance(given, list | tuple):
        given = [none if entry is None else entry for entry in given]
    bound = numbers(given, field)
    if not bound.ndim and float(bound) == none:
        return bound
    require(~np.isnan(bound), bound, field, "must be a number, or null for no bound")
    return np.where(abs(bound) >= NO_BOUND, none, bound)


def _check_domain(term: Term, field: str) -> None:
    """Refuse a term that no value of t satisfies."""
    base = BASES[CODES[term.h]]
    require(
        term.lower <= term.upper,
        np.broadcast_arrays(term.lower, term.upper)[0],
        f"{field}.lower",
        "must not be above upper",
    )
    if not term.a.all():
        constant = constant_part(term)
        require(
            np.isfinite(constant),
            np.broadcast_to(term.b, constant.shape),
            f"{field}.b",
            f"with a = 0 that makes {term.h}(-b) infinite whatever the coordinate is",
        )
    if base.domain != (-math.inf, math.inf):
        low, high = domain_bounds(term)
        require(
            low <= high,
            low,
            f"the lowest value that {field} allows",
            f"its bounds and the domain of {term.h} have no point in common",
        )


def domain_bounds(term: Term) -> tuple[Floats, Floats]:
    """The term's bounds together with the domain of h."""
    domain = BASES[CODES[term.h]].domain
    if domain == (-math.inf, math.inf):
        return term.lower, term.upper
    active = (term.a != 0) & (term.c != 0)
    with np.errstate(all="ignore"):
        one = (domain[0] + term.b) / term.a
        other = (domain[1] + term.b) / term.a
    low = np.where(active, np.maximum(term.lower, np.minimum(one, other)), term.lower)
    high = np.where(active, np.minimum(term.upper, np.maximum(one, other)), term.upper)
    touching = (low > high) & np.isclose(low, high, rtol=1e-14, atol=0)
    return np.where(touching, high, low), high


def constant_part(term: Term) -> Floats:
    """c h(-b) where a is 0, and 0 elsewhere."""
    code = CODES[term.h]
    base = BASES[code]
    a, b, c = np.broadcast_arrays(term.a, term.b, term.c)

    def at(u: float) -> float:
        if not base.domain[0] <= u <= base.domain[1]:
            return math.inf
        try:
            return base_value(code, u) if base.smooth else max(base.slopes[0] * u, base.slopes[1] * u)
        except OverflowError:
            return math.inf

    constant = np.zeros(a.shape)
    flat = (a == 0) & (c != 0)
    constant[flat] = c[flat] * np.array([at(-shift) for shift in b[flat].tolist()])
    return constant
