"""Whether a quadratic cost is convex, to the precision that its data was given in.

A covariance matrix that was rounded for a file often has a slightly negative eigenvalue. If rounding can explain it,
the nearest semidefinite matrix is used. Any other is refused: a stationary point of it need not be a minimum.
"""

import numpy as np
import scipy.sparse as sp

from proxserve.solver.arrays import Floats, Matrix
from proxserve.solver.errors import InvalidInput
from proxserve.solver.linalg.kkt import KktPattern

NEGLIGIBLE = 1e-9  # a negative eigenvalue this small, against a diagonal of 1, changes nothing
COMPUTED = {"float32": 1e-4, "float64": 1e-7}  # and one this small can come from computing P in that type
FEWEST_PLACES = 4  # data with fewer decimal places, and
FEWEST_DIGITS = 5  # with fewer significant digits, was typed and not rounded, so it is exact
MOST_DIGITS = 12
MOST_NEGATIVE = 0.05  # of the largest diagonal entry, however coarse the rounding
DENSE_UP_TO = 3_000  # a side whose eigenvectors take seconds


def convex_quadratic(P: Matrix) -> tuple[Matrix, str | None]:
    """A symmetric P itself, or a semidefinite matrix within its rounding and a note that says so."""
    if _is_semidefinite(P, NEGLIGIBLE):
        return P, None
    computed = _is_semidefinite(P, COMPUTED[P.dtype.name])
    if P.shape[0] <= DENSE_UP_TO:
        dense = (P.toarray() if sp.issparse(P) else P).astype(np.float64)
        values, vectors = np.linalg.eigh(dense)
        least = float(values[0])
    elif computed:
        return P, None
    else:
        start = np.random.default_rng(0).standard_normal(P.shape[0])
        operator = P.astype(np.float64)
        least = float(sp.linalg.eigsh(operator, 1, which="SA", tol=1e-4, v0=start, return_eigenvectors=False)[0])
    if not computed and not -least <= min(_rounding_reach(P), MOST_NEGATIVE * P.diagonal().max()):
        raise InvalidInput(
            f"P has the negative eigenvalue {least:.3g}, more than the rounding of its entries explains; "
            "it must be positive semidefinite for a convex problem"
        )
    found = f"P has the eigenvalue {least:.3g}, which is within the rounding of its entries"
    if P.shape[0] > DENSE_UP_TO:
        shifted = sp.csr_array(P, dtype=np.float64) - 1.001 * least * sp.eye_array(P.shape[0], format="csr")
        return shifted, f"{found}; that much was added to its diagonal."
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    nearest = dense + negative @ negative.T
    return sp.csr_array(nearest) if sp.issparse(P) else nearest, f"{found}; the nearest semidefinite matrix was used."


def _is_semidefinite(P: Matrix, slack: float) -> bool:
    """Whether P, scaled to a diagonal of 1, has no eigenvalue under -slack."""
    diagonal = P.diagonal().astype(np.float64)
    scale = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, 1e-9 * max(diagonal.max(), 1e-290))))
    unit = sp.csr_array(scale @ sp.csr_array(P) @ scale)
    if (abs(unit).sum(axis=1) <= 2 * unit.diagonal() + slack).all():
        return True
    pattern = KktPattern(sp.csr_array((0, len(diagonal))), unit)
    if pattern.analysis.feasible:
        values = pattern.values(np.full(len(diagonal), slack), np.empty(0))
        return pattern.new_factor().factor(values, smallest=0.0, boost=1e100) == 0
    start = np.random.default_rng(0).standard_normal(len(diagonal))
    return bool(sp.linalg.eigsh(unit, 1, which="SA", tol=1e-3, v0=start, return_eigenvectors=False)[0] > -slack)


def _rounding_reach(P: Matrix) -> float:
    """The furthest that rounding the entries to their last decimal can have moved an eigenvalue."""
    errors = sp.csr_array(P, dtype=np.float64, copy=True)
    errors.data = _last_decimal(errors.data, 4 * float(np.finfo(P.dtype).eps))
    return float(errors.sum(axis=1).max() + errors.data.max())


def _last_decimal(values: Floats, accuracy: float) -> Floats:
    """For each value the unit of its last decimal, if all have the same number of places or of digits; else 0."""

    def multiples_of(unit: Floats | float) -> bool:
        counts = values / unit
        return bool((abs(counts - np.round(counts)) <= accuracy * abs(counts)).all())

    leading = 10.0 ** np.floor(np.log10(abs(values)))
    finest = leading.max() / 10.0**MOST_DIGITS
    places = next((k for k in range(300) if 10.0**-k < finest or multiples_of(10.0**-k)), 0)
    digits = next((k for k in range(1, MOST_DIGITS) if multiples_of(leading / 10.0 ** (k - 1))), 0)
    by_places = 10.0**-places if places >= FEWEST_PLACES and digits != 1 else 0.0
    return np.maximum(by_places, leading / 10.0 ** (digits - 1) if digits >= FEWEST_DIGITS else np.zeros(len(values)))
