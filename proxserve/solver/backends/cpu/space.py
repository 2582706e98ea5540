"""The host's memory as a `Space`."""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, lapack

from proxserve.solver.arrays import Floats, Matrix, Reals
from proxserve.solver.backends.cpu.threads import factor_threads
from proxserve.solver.backends.interface import Solve


class HostSpace:
    """A lower triangle in C's order is an upper one in Fortran's, so LAPACK is given transposes."""

    xp: Any = np
    on_host = True

    def put(self, array: Any) -> Any:
        return array

    def get(self, array: Any) -> Any:
        return array

    def beside(self, array: Any, other: Any) -> Any:
        return array

    def written_out(self, matrix: Matrix, dtype: Any) -> Reals:
        return matrix.astype(dtype).toarray()

    def products(self, matrix: Matrix) -> tuple[Solve, Solve]:
        return matrix.__matmul__, matrix.T.__matmul__

    def add_gram(self, block: Reals, gram: Reals) -> None:
        transposed = not block.flags.c_contiguous
        with factor_threads(len(gram)):
            add = get_blas_funcs("syrk", (gram,))
            add(1.0, block if transposed else block.T, beta=1.0, c=gram.T, trans=transposed, overwrite_c=True)

    def cholesky(self, matrix: Reals, diagonal: Floats, lifts: tuple[float, ...]) -> Solve | None:
        potrf = get_lapack_funcs("potrf", (matrix,))
        trsv = get_blas_funcs("trsv", (matrix,))
        for lift in lifts:
            np.fill_diagonal(matrix, diagonal * (1 + lift))
            with factor_threads(len(matrix)):
                factor, failure = potrf(matrix.T, clean=False, overwrite_a=lift == lifts[-1])
            if not failure:
                break
        else:
            return None

        def solve(rhs: Floats) -> Floats:
            size = abs(rhs).max() or 1.0  # single precision has a narrow range
            halfway = trsv(factor, (rhs / size).astype(factor.dtype), trans=1, overwrite_x=True)
            return trsv(factor, halfway, overwrite_x=True).astype(np.float64) * size

        return solve

    def solve(self, matrix: Floats, rhs: Floats) -> Floats | None:
        with factor_threads(len(matrix)):
            _, solution, failure = lapack.dposv(matrix.T, rhs, overwrite_a=True)
        return None if failure else solution


HOST = HostSpace()
