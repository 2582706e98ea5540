"""Which of the user's terms, or rows, a certificate of infeasibility uses."""

import numpy as np

from proxserve.solver.arrays import Floats

MOST_LISTED = 1000
UNUSED = 1e-9  # of the heaviest: a lighter one is the certificate's rounding


def binding_weight(own: tuple[Floats, Floats], tightest: tuple[Floats, Floats], dual: Floats, unit: Floats) -> float:
    """The size under equilibration of the certificate's entries that press on a term's `own` bounds."""
    low, high = own
    binds = np.where(dual > 0, np.isfinite(high) & (high <= tightest[1]), np.isfinite(low) & (low >= tightest[0]))
    return float(abs(dual * unit) @ binds)


def heaviest(weights: Floats) -> list[int]:
    order = np.argsort(-weights, kind="stable")[:MOST_LISTED]
    return order[weights[order] > UNUSED * weights.max(initial=0)].tolist()
