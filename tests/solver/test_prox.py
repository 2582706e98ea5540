from itertools import product

import mpmath as mp
import numpy as np
import pytest

import truth
from proxserve.solver.backend import choose_backend
from proxserve.solver.kernels import separable
from proxserve.solver.kernels.functions import CODES
from proxserve.solver.terms import check_terms, fill_table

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
}


def prox(device, term, v, step):
    backend, table = choose_backend(device), np.empty((len(v), separable.WIDTH))
    fill_table(table, check_terms(term, len(v), "f"))
    out = backend.zeros(len(v))
    backend.launch(separable.prox_all, len(v), *map(backend.upload, (table.ravel(), v, step)), out)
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
