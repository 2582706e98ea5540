from itertools import product

import mpmath as mp
import numpy as np
import pytest

import truth
from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.functions.costs import Costs
from proxserve.solver.functions.scalar import CODES
from proxserve.solver.functions.table import prox_all
from proxserve.solver.problem.model import assign_terms
from proxserve.solver.problem.terms import check_terms

SLOPES = {
    "abs": mp.sign,
    "exp": mp.exp,
    "huber": lambda u: max(-1, min(1, u)),
    "identity": lambda u: 1,
    "logistic": lambda u: 1 / (1 + mp.exp(-u)),
    "max_neg0": lambda u: -(u < 0),
    "max_pos0": lambda u: u > 0,
    "neg_entr": lambda u: mp.log(u) + 1,
    "neg_log": lambda u: -1 / u,
    "recipr": lambda u: -1 / u**2,
    "square": lambda u: u,
    "square_neg0": lambda u: min(u, 0),
    "square_pos0": lambda u: max(u, 0),
}


def costs_of(term, size):
    costs = Costs.unset(size)
    assign_terms(costs, check_terms(term, size, "f"))
    return costs


def prox(device, term, v, step):
    backend = choose_backend(device)
    out = backend.zeros(len(v))
    backend.launch(prox_all, len(v), *map(backend.upload, (costs_of(term, len(v)).packed, v, step)), out)
    return backend.download(out)


def assert_minimizes(term, v, step, t, slack):
    """The derivative of the prox's objective, to 60 digits, changes sign within `slack` of t."""
    a, b, c, d, e = (mp.mpf(term.get(key, default)) for key, default in zip("abcde", (1, 0, 1, 0, 0), strict=True))
    low, high = truth.BASES[term["h"]][0]

    def derivative(t):
        u = a * t - b
        if not term.get("lower", -mp.inf) <= t <= term.get("upper", mp.inf):
            return mp.inf if t > term.get("upper", mp.inf) else -mp.inf
        if not low < u < high:
            return a * (mp.inf if u >= high else -mp.inf)
        return c * a * SLOPES.get(term["h"], lambda u: 0)(u) + d + e * t + (t - v) / step

    with mp.workdps(60):
        assert derivative(mp.mpf(t) - slack) <= 0 <= derivative(mp.mpf(t) + slack), (term, v, step, t)


def test_every_base_function_has_its_truth():
    assert set(CODES) == set(truth.BASES)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CODES)
def test_prox_is_finite_and_accurate_over_extreme_arguments(device, name, dtype):
    sizes = [1e-30, 1e-8, 0.3, 1, 45, 800, 1e9, 1e30] + [1e-120, 1e120] * (dtype is np.float64)
    v, step = np.array(list(product([0, *sizes, *np.negative(sizes)], sizes)), dtype).astype(float).T.copy()
    t = prox(device, {"h": name}, v, step)
    assert np.isfinite(t.astype(dtype)).all()
    for one in zip(v, step, t, strict=True):
        cancelling = abs(one[0]) if name in ("abs", "huber", "identity", "max_neg0", "max_pos0", "logistic") else 0
        assert_minimizes(
            {"h": name},
            *one,
            1e-11 * abs(one[2]) + 1e-15 * cancelling + (1e-14 if name in ("exp", "logistic") else 1e-250),
        )


@pytest.mark.parametrize("name", CODES)
def test_prox_with_all_five_parameters_and_bounds(device, name):
    rng = np.random.default_rng(CODES[name])
    for bounded in (False, True) * 5:
        a, b, d = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-3, 3, 3)
        term = {"h": name, "a": a, "b": b, "c": 10 ** rng.uniform(-3, 3), "d": d, "e": rng.choice([0, 2.5])}
        term |= {"lower": b / a - 1, "upper": b / a + 2} if bounded else {}
        v, step = rng.normal(size=6) * 10 ** rng.uniform(-2, 3, 6), 10 ** rng.uniform(-3, 3, 6)
        for one in zip(v, step, prox(device, term, v, step), strict=True):
            assert_minimizes(term, *one, 1e-10 * (abs(one[0]) + abs(one[2]) + abs(d) * one[1]))


@pytest.mark.parametrize("bounds", [{}, {"lower": -1.0, "upper": 2.0}])
@pytest.mark.parametrize("e", [0, 0.7])
@pytest.mark.parametrize("name", CODES)
def test_the_conjugate_is_the_supremum_over_a_fine_grid(name, e, bounds):
    for a in (1.5, -0.8):
        term = {"h": name, "a": a, "b": 0.3 * a, "c": 2.0, "d": 0.4, "e": e} | bounds
        (low, high), value, _ = truth.BASES[name]
        t = np.unique(
            np.r_[np.linspace(-30, 30, 60_001), 0.3, 0.3 + 1 / a, 0.3 + np.logspace(-9, 0, 2000) * np.sign(a)]
        )
        u = a * (t - 0.3) + 0.0  # no -0
        inside = (low <= u) & (u <= high + 1e-15) & (bounds.get("lower", -99) <= t) & (t <= bounds.get("upper", 99))
        with np.errstate(all="ignore"):
            cost = (2 * value(u) + 0.4 * t + e * t * t / 2)[inside]
            costs = costs_of(term, 5)
            duals = np.clip([-3, -0.5, 0.9, 2.2, 4], *costs.slope_range())
        for dual, conjugate in zip(duals, costs.conjugates(duals), strict=True):
            gains = dual * t[inside] - cost
            assert conjugate >= np.nanmax(gains) - 1e-9
            if abs(t[inside][np.nanargmax(gains)]) < 29:  # else the supremum lies beyond the grid
                assert conjugate == pytest.approx(np.nanmax(gains), abs=1e-4)
