"""The released path of `Backend` and `choose_backend`."""

from proxserve.solver.backends.choice import choose_backend
from proxserve.solver.backends.interface import Backend

__all__ = ["Backend", "choose_backend"]
