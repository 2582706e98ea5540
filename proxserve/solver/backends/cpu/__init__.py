"""The CPU back end, on numba and BLAS."""
