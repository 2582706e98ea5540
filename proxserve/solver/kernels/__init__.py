"""Arithmetic written once, in a subset of Python that numba compiles and `cuda.translate` turns into CUDA C."""
