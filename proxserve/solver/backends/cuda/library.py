"""Loading CuPy. Late, because its linear algebra needs CUDA's libraries just to be imported."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from proxserve.solver.errors import DeviceError


@dataclass(frozen=True)
class Library:
    cupy: Any
    cupyx: Any
    cublas: Any
    lapack: Any
    sparse: Any


def load_cupy() -> Library:
    try:
        return Library(*map(import_module, ("cupy", "cupyx", "cupy.cublas", "cupyx.lapack", "cupyx.scipy.sparse")))
    except ImportError as error:
        raise DeviceError(f"CUDA's libraries cannot be loaded; install the extra cuda12 or cuda13 ({error})") from None
