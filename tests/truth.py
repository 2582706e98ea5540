"""Independent truth: the costs in plain NumPy, and optima from Clarabel. No solver code is used here."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

INF = np.inf
# name: (domain, value, CVXPY's atom)
BASES = {
    "abs": ((-INF, INF), abs, cp.abs),
    "exp": ((-INF, INF), np.exp, cp.exp),
    "huber": ((-INF, INF), lambda u: np.where(abs(u) < 1, u * u / 2, abs(u) - 0.5), lambda u: cp.huber(u) / 2),
    "identity": ((-INF, INF), lambda u: u, lambda u: u),
    "ind_box01": ((0, 1), np.zeros_like, None),
    "ind_eq0": ((0, 0), np.zeros_like, None),
    "ind_ge0": ((0, INF), np.zeros_like, None),
    "ind_le0": ((-INF, 0), np.zeros_like, None),
    "logistic": ((-INF, INF), lambda u: np.logaddexp(0, u), cp.logistic),
    "max_neg0": ((-INF, INF), lambda u: (-u).clip(0), cp.neg),
    "max_pos0": ((-INF, INF), lambda u: u.clip(0), cp.pos),
    "neg_entr": ((0, INF), lambda u: xlogy(u, u), lambda u: -cp.entr(u)),
    "neg_log": ((0, INF), lambda u: -np.log(u), lambda u: -cp.log(u)),
    "recipr": ((0, INF), lambda u: 1 / u, cp.inv_pos),
    "square": ((-INF, INF), lambda u: u * u / 2, lambda u: cp.square(u) / 2),
    "square_neg0": ((-INF, INF), lambda u: u.clip(None, 0) ** 2 / 2, lambda u: cp.square(cp.neg(u)) / 2),
    "square_pos0": ((-INF, INF), lambda u: u.clip(0) ** 2 / 2, lambda u: cp.square(cp.pos(u)) / 2),
    "zero": ((-INF, INF), np.zeros_like, None),
}


def covered(term, vector):
    return vector[term["indices"]] if "indices" in term else vector[slice(*term.get("range", [None]))]


def parameters(term):
    """a to e."""
    return (np.asarray(term.get(key, default), float) for key, default in zip("abcde", (1, 0, 1, 0, 0), strict=True))


def cost(terms, vector):
    """The cost with the vector moved into the domain, and how far that is."""
    total = squares = 0.0
    for term in terms or ():
        t = covered(term, vector)
        a, b, c, d, e = parameters(term)
        domain, value, _ = BASES[term["h"]]
        moved = np.clip(t, term.get("lower"), term.get("upper"))
        inner = np.clip(a * moved - b, *domain)
        moved = moved + (inner - (a * moved - b)) / a
        total += np.sum(c * value(inner) + d * moved + e * moved**2 / 2)
        squares += np.sum((moved - t) ** 2)
    return total, np.sqrt(squares)


def errors(A, f, g, x, optimum, offset=0.0):
    """The relative error in the objective, and in the constraints, from x alone."""
    y = A.astype(float) @ x
    (f_cost, f_off), (g_cost, g_off) = cost(f, y), cost(g, x)
    return abs(f_cost + g_cost + offset - optimum) / max(1, abs(optimum)), np.hypot(f_off, g_off) / max(
        1, np.linalg.norm(y)
    )


def in_cvxpy(term, t):
    """The term's cost at the expression t, and its constraints."""
    a, b, c, d, e = parameters(term)
    (low, high), _, atom = BASES[term["h"]]
    inner = cp.multiply(a, t) - b
    objective = cp.sum(cp.multiply(d, t)) + (cp.sum(cp.multiply(e / 2, cp.square(t))) if e.any() else 0)
    constraints = []
    if atom:
        objective += cp.sum(cp.multiply(c, atom(inner)))
    else:
        constraints += [inner == 0] if low == high else [inner >= low] * (low == 0) + [inner <= high] * (high < INF)
    constraints += [t >= term["lower"]] if term.get("lower") is not None else []
    constraints += [t <= term["upper"]] if term.get("upper") is not None else []
    return objective, constraints


def by_clarabel(objective, constraints):
    """Its status and value."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return "failed", None
    return problem.status, problem.value


def optimum(A, f, g, offset=0.0):
    """None where Clarabel is not sure."""
    x, y = cp.Variable(A.shape[1]), cp.Variable(A.shape[0])
    objective, constraints = offset, [y == A.astype(float) @ x]
    for terms, vector in ((f, y), (g, x)):
        for term in terms or ():
            own_cost, own_constraints = in_cvxpy(term, covered(term, vector))
            objective += own_cost
            constraints += own_constraints
    status, value = by_clarabel(objective, constraints)
    return value if status == cp.OPTIMAL else None


def planted(seed, spread=0.0, sides=(2, 70), tall=False):
    """A random problem that mixes every kind of term, built around a known optimal x: (A, f, g, optimum).

    Each term's d is chosen so that a dual pair (nu, -A'nu) is a subgradient at (A x, x). `spread` is in decades.
    A `tall` one has many rows for each column, and only kinks in f.
    """
    rng = np.random.default_rng(seed)
    m, n = rng.integers(*sides, 2)
    m = n * rng.integers(25, 300) if tall else m
    A = rng.standard_normal((m, n))
    if seed % 3 == 0:
        A *= rng.random((m, n)) < 0.2
    elif seed % 5 == 0:
        A = A @ (np.logspace(0, -3, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0])
    rows, columns, size = (10 ** rng.uniform(-spread, spread, count) for count in (m, n, 1))
    A = rows[:, None] * A / columns
    x, nu = rng.standard_normal(n) * columns, rng.standard_normal(m) / rows * size
    f, g = _terms_through(rng, A @ x, nu, rows, size, tall), _terms_through(rng, x, -A.T @ nu, columns, size)
    return sp.csr_array(A) if seed % 3 == 0 else A, f, g, cost(f, A @ x)[0] + cost(g, x)[0]


def _terms_through(rng, point, dual, unit, size, kinks=False):
    terms = []
    for indices in np.array_split(rng.permutation(len(point)), min(len(point), rng.integers(1, 5))):
        name, count = rng.choice(["abs", "max_pos0"] if kinks else list(BASES)), len(indices)
        (low, high), value, _ = BASES[name]
        a = rng.choice([-1, 1], count) * rng.uniform(0.5, 2, count) / unit[indices]
        c, e = rng.uniform(0.2, 3, count) * size, rng.choice([0, 0, 0, 1]) * size / unit[indices] ** 2
        e *= not kinks
        u = np.clip(
            rng.uniform(0.1, 3, count)
            * (1 if name in ("neg_entr", "neg_log", "recipr") else rng.choice([-1, 1], count)),
            low,
            high,
        )
        slope = (value(u + 1e-5) - value(u - 1e-5)) / 2e-5
        slope = np.where(abs(slope - slope.round()) < 1e-9, slope.round(), slope)  # or a flat cost would fall for ever
        slope += rng.random(count) * (1.0 * (u == high) - (u == low))
        if name in ("abs", "max_pos0"):
            at_kink = rng.random(count) < (rng.choice([0.01, 0.4]) if kinks else 0.4)
            u, slope = np.where(at_kink, 0, u), np.where(at_kink, rng.random(count), slope)
        t = point[indices]
        term = {"h": str(name), "indices": indices, "a": a, "b": a * t - u, "c": c, "e": e}
        terms.append(term | {"d": dual[indices] - c * a * slope - e * t})
        if rng.random() < 0.3 and not kinks:
            terms[-1] |= {"lower": t - unit[indices], "upper": t + 2 * unit[indices]}
    return terms
