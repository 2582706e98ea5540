"""Seeded problems: the nine classes of the POGS paper's appendix, and the two families of the PDOS paper."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from proxserve import Problem, builders

Rng = np.random.Generator


def _normal(rng: Rng, rows: int, columns: int, deviation: float = 1.0) -> np.ndarray:
    matrix = rng.standard_normal((rows, columns), np.float32)
    matrix *= deviation
    return matrix


def _signal(rng: Rng, A: np.ndarray, density: float = 1.0) -> np.ndarray:
    """A x for a hidden x of about unit length."""
    hidden = rng.normal(0, A.shape[1] ** -0.5, A.shape[1]) * rng.binomial(1, density, A.shape[1])
    return (A @ hidden.astype(np.float32)).astype(float)


def basis_pursuit(rng: Rng, long: int, short: int) -> Problem:
    A = _normal(rng, short, long)
    return builders.basis_pursuit(A, _signal(rng, A, 0.5))


def entropy(rng: Rng, long: int, short: int) -> Problem:
    A, weights = _normal(rng, short - 1, long, long**0.5), rng.random(long, np.float32)
    return builders.entropy(A, A @ weights / weights.sum())


def huber(rng: Rng, long: int, short: int) -> Problem:
    A, noise = _normal(rng, long, short, short**0.5), rng.normal(0, 0.5, long)
    outliers = rng.choice(long, long // 20, replace=False)
    noise[outliers] = rng.uniform(0, 10, len(outliers))
    return builders.huber(A, _signal(rng, A) + noise)


def lasso(rng: Rng, long: int, short: int) -> Problem:
    A = _normal(rng, short, long)
    b = _signal(rng, A, 0.5) + rng.normal(0, 0.5, short)
    return builders.lasso(A, b, float(abs(A.T @ b.astype(np.float32)).max()) / 5)


def logistic(rng: Rng, long: int, short: int) -> Problem:
    A = _normal(rng, long, short)
    labels = np.sign(_signal(rng, A, 0.5) + rng.logistic(size=long)).astype(np.float32)
    return builders.logistic(A, labels, float(abs(A.T @ labels).max()) / 20)


def lp(rng: Rng, long: int, short: int) -> Problem:
    A = _normal(rng, long, short)
    return builders.linear_program(A.T @ -rng.random(long, np.float32), A, _signal(rng, A) + rng.random(long) / 10)


def nnls(rng: Rng, long: int, short: int) -> Problem:
    A = _normal(rng, long, short)
    return builders.nnls(A, _signal(rng, A) + A.mean(axis=1) + rng.normal(0, 0.5, long))


def portfolio(rng: Rng, long: int, short: int) -> Problem:
    return builders.portfolio(rng.normal(size=long), _normal(rng, long, short - 1), rng.uniform(0, short**0.5, long))


def svm(rng: Rng, long: int, short: int) -> Problem:
    A, labels = _normal(rng, long, short, short**-0.5), rng.choice([-1.0, 1.0], long)
    A += (labels / short).astype(np.float32)[:, None]
    return builders.svm(A, labels, C=0.5)


CLASSES: dict[str, Callable[[Rng, int, int], Problem]] = {
    make.__name__: make for make in (basis_pursuit, entropy, huber, lasso, logistic, lp, nnls, portfolio, svm)
}


def random_class(name: str, long: int, short: int, seed: int = 1) -> Problem:
    return CLASSES[name](np.random.default_rng(seed), long, short)


def _squared_norm_cone(rows: sp.sparray, at: int) -> sp.sparray:
    """The rows of A that, with b = (1, 1, ...), say |rows x - b'|^2 <= x[at]: |(1 - t, 2 u)| <= 1 + t."""
    bound = sp.csr_array(([-1.0, 1.0], ([0, 1], [at, at])), shape=(2, rows.shape[1]))
    return sp.vstack([bound, 2 * rows])


def pdos_portfolio(factors: int, assets: int, aversion: float | None = None, seed: int = 1) -> Problem:
    """PDOS section 7.2. The variables are the weights, and then bounds on the two parts of the variance."""
    rng = np.random.default_rng(seed)
    gains, own = np.exp(rng.normal(size=assets)), rng.uniform(0, 2, assets)
    loadings = sp.random_array((factors, assets), density=0.5, rng=rng, data_sampler=rng.standard_normal)
    weights = sp.eye_array(assets, assets + 2)
    A = sp.vstack(
        [
            np.ones((1, assets)) @ weights,
            -weights,
            _squared_norm_cone(sp.diags_array(own**0.5) @ weights, assets),
            _squared_norm_cone(loadings @ weights, assets + 1),
        ],
        "csr",
    )
    b = np.r_[1, np.zeros(assets), 1, 1, np.zeros(assets), 1, 1, np.zeros(factors)]
    cones = {"zero": 1, "nonneg": assets, "soc": [assets + 2, factors + 2]}
    return Problem(sp.csr_array(A), b=b, c=np.r_[-gains, [aversion or assets] * 2], cones=cones)


def pdos_lasso(observations: int, features: int, seed: int = 1) -> Problem:
    """PDOS section 7.3. The variables are x, bounds on |x|, and a bound on the squared residual."""
    rng = np.random.default_rng(seed)
    data = sp.random_array((observations, features), density=0.1, rng=rng, data_sampler=rng.standard_normal).tocsr()
    target = data @ (rng.normal(size=features) * rng.binomial(1, 0.01, features)) + rng.normal(0, 0.1, observations)
    x, size = (sp.eye_array(features, 2 * features + 1, k=shift) for shift in (0, features))
    A = sp.vstack([x - size, -x - size, _squared_norm_cone(data @ x, 2 * features)], "csr")
    c = np.r_[np.zeros(features), np.full(features, 0.2 * abs(data.T @ target).max()), 1]
    b = np.r_[np.zeros(2 * features), 1, 1, 2 * target]
    return Problem(A, b=b, c=c, cones={"nonneg": 2 * features, "soc": [observations + 2]})
