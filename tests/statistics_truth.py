"""Independent truth for terms with `of`: their values in plain NumPy, and optima from Clarabel."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from truth import BASES, INF, by_clarabel, covered, in_cvxpy, parameters

CONVEX = ["max", "norm", {"top": 0.3}, {"power_mean": 1}, {"power_mean": 1.5}, {"power_mean": 8}]
CONCAVE = ["min", {"bottom": 0.25}, {"power_mean": -2}]


def _groups(term, t):
    sizes = term.get("groups", t.shape[0])
    edges = np.cumsum([0, *(sizes if np.ndim(sizes) else [sizes] * (t.shape[0] // sizes))])
    return [t[first:last] for first, last in pairwise(edges)]


def _name(term):
    return (term["of"], None) if isinstance(term["of"], str) else next(iter(term["of"].items()))


def statistic(name, p, t):
    if name in ("top", "bottom"):
        ranked = np.sort(t)[:: -1 if name == "top" else 1]
        return np.clip(p * t.size - np.arange(t.size), 0, 1) @ ranked / (p * t.size)
    if name == "power_mean":
        t = t.clip(0)
        unit = t.max() if p > 0 else t.min()
        return unit and unit * np.mean((t / unit) ** p) ** (1 / p)
    return {"mean": np.mean, "max": np.max, "min": np.min, "norm": np.linalg.norm}[name](t)


def _values(term, vector):
    t = covered(term, vector)
    return np.array([statistic(*_name(term), group) for group in _groups(term, t)]) if "of" in term else t


def _is_quantile(term):
    return "of" in term and _name(term)[0] == "quantile"


def quantiles_hold(terms, vector):
    """By counting, with no tolerance."""
    holds = True
    for term in filter(_is_quantile, terms):
        q = term["of"]["quantile"]
        groups = _groups(term, covered(term, vector))
        bounds = (
            np.broadcast_to(term.get(side, none), len(groups)) for side, none in (("lower", -INF), ("upper", INF))
        )
        for t, lower, upper in zip(groups, *bounds, strict=True):
            holds &= (t > upper).sum() <= (1 - q) * t.size + 1e-9 and (t < lower).sum() <= q * t.size + 1e-9
    return holds


def outcome(A, f, g, x):
    """The objective from x alone, and the worst miss of a bound over its size. Quantiles are left out."""
    total = miss = 0.0
    for terms, vector, sizes in ((f, A @ x.astype(float), abs(A) @ abs(x)), (g, x, abs(x))):
        for term in terms:
            if _is_quantile(term):
                continue
            t = _values(term, vector)
            a, b, c, d, e = parameters(term)
            domain, value, _ = BASES[term["h"]]
            moved = np.clip(t, term.get("lower", -INF), term.get("upper", INF))
            inner = np.clip(a * moved - b, *domain)
            moved = np.where(inner == a * moved - b, moved, (inner + b) / a)
            total += np.sum(c * value(inner) + d * moved + e * moved**2 / 2)
            size = abs(moved) + (0 if "of" in term else covered(term, sizes))
            miss = max(miss, np.max(abs(moved - t) / np.where(size > 0, size, sizes.max() or 1)))
    return total, miss


def _expression(name, p, t):
    if name in ("top", "bottom"):
        sign = 1 if name == "top" else -1
        edge = cp.Variable()
        return sign * (edge + cp.sum(cp.pos(sign * t - edge)) / (p * t.size))
    if name == "power_mean":
        return cp.pnorm(cp.pos(t) if p > 0 else t, p) / t.size ** (1 / p)
    return {"mean": cp.mean, "max": cp.max, "min": cp.min, "norm": cp.norm2}[name](t)


def optimum(A, f, g):
    """Clarabel's status and value. Each statistic is bounded by a variable, which its cost keeps tight."""
    x = cp.Variable(A.shape[1])
    y = cp.Variable(A.shape[0])
    objective = 0
    rules = [y == A.astype(float) @ x]
    for terms, vector in ((f, y), (g, x)):
        for term in terms:
            t = covered(term, vector)
            if "of" in term:
                exact = cp.hstack([_expression(*_name(term), group) for group in _groups(term, t)])
                t = cp.Variable(exact.size)
                rules.append(
                    t == exact
                    if term["of"] == "mean"
                    else t >= exact
                    if exact.is_convex() and _rises(term)
                    else t <= exact
                )
            own_cost, own_rules = in_cvxpy(term, t)
            objective += own_cost
            rules += own_rules
    return by_clarabel(objective, rules)


def _rises(term):
    name, p = _name(term)
    return name not in ("min", "bottom") and not (name == "power_mean" and p < 0)


def mixed(seed, sides=(4, 40)):
    """Terms of every kind that overlap, around a point that meets all their bounds: (A, f, g)."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(*sides, 2)
    A = rng.random((m, n)) + 0.01 if seed % 2 else rng.standard_normal((m, n))
    A = A * ((rng.random((m, n)) < 0.3) | np.eye(m, n, dtype=bool)) if seed % 3 == 0 else A
    x = rng.uniform(0.2, 2, n)
    f = [_random_term(rng, A @ x) for _ in range(rng.integers(1, 5))]
    g = [_random_term(rng, x) for _ in range(rng.integers(0, 3))]
    g += [[], [{"h": "ind_ge0"}], [{"h": "square", "c": 0.1}], [{"h": "abs", "c": 0.3, "upper": 5}]][rng.integers(4)]
    f += [{"h": "square", "b": A @ x + rng.standard_normal(m)}] * (rng.random() < 0.6)
    return sp.csr_array(A) if seed % 3 == 0 else A, f, g


def _random_term(rng, point):
    count = rng.integers(2, len(point) + 1)
    term = {"indices": rng.permutation(len(point))[:count], "c": rng.uniform(0.2, 3)}
    kind = rng.choice(["each", "mean", "convex", "concave"])
    if kind != "each":
        choices = {"mean": ["mean"], "convex": CONVEX, "concave": CONCAVE[: 3 if (point > 0).all() else 2]}[kind]
        term["of"] = choices[rng.integers(len(choices))]
        if rng.random() < 0.5:
            term["groups"] = np.diff(np.unique([0, *rng.integers(0, count, 3), count])).tolist()
    t = _values(term, point)
    near = t + rng.standard_normal(t.size) * 0.3
    room = abs(t) * rng.uniform(0.01, 0.3) + 1e-3
    if kind == "convex":
        h = rng.choice(["identity", "max_pos0", "square_pos0", "logistic", "zero"])
        return term | {"h": str(h), "b": near} | ({"upper": t + room} if h == "zero" or rng.random() < 0.3 else {})
    if kind == "concave":
        h = rng.choice(["max_neg0", "square_neg0", "zero"])
        return term | {"h": str(h), "b": near + 1} | ({"lower": t - room} if h == "zero" or rng.random() < 0.3 else {})
    h = rng.choice(
        ["abs", "huber", "square", "square_pos0", "square_neg0", "max_pos0", "logistic", "identity", "neg_log"]
    )
    if rng.random() < 0.1:
        return term | {"h": "ind_eq0", "b": t}
    bounds = {"lower": t - room, "upper": t + room} if rng.random() < 0.3 else {}
    return term | {"h": str(h), "b": t - 1 if h == "neg_log" else near} | bounds
