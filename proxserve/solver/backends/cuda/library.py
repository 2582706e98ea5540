"""Loading CuPy. Late, because its linear algebra needs CUDA's libraries just to be imported."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from proxserve.solver.errors import DeviceError


@dataclass(frozen=True)
class Library:
    cupy: Any
    cublas: Any
    lapack: Any
    sparse: Any
    descriptors: Any
    cusparse: Any


def load_cupy() -> Library:
    names = ("cupy", "cupy.cublas", "cupyx.lapack", "cupyx.scipy.sparse", "cupyx.cusparse")
    try:
        modules = [import_module(name) for name in names]
        return Library(*modules, cusparse=import_module("cupy_backends.cuda.libs").cusparse)  # type: ignore[misc]
    except ImportError as error:
        raise DeviceError(f"CUDA's libraries cannot be loaded; install the extra cuda12 or cuda13 ({error})") from None
