"""Matrices on the GPU: cuBLAS for dense ones, cuSPARSE for sparse ones. A product allocates nothing."""

from typing import Any, Protocol

import numpy as np

from proxserve.solver.arrays import Matrix
from proxserve.solver.backends.cpu.matrix import HostMatrix
from proxserve.solver.backends.cuda.library import Library
from proxserve.solver.backends.interface import Kernel, Vector
from proxserve.solver.backends.vector_kernels import fill, narrow, widen


class Device(Protocol):
    """What a matrix needs of the back end that holds it."""

    library: Library

    def upload(self, array: Any) -> Vector: ...

    def launch(self, kernel: Kernel, count: int, *arguments: Any, precision: str = "float64") -> None: ...


class _Staged:
    """Vectors pass through two buffers of the matrix's own precision, which the libraries insist on."""

    def __init__(self, backend: Device, shape: tuple[int, int], dtype: Any) -> None:
        self._backend = backend
        self.shape = shape
        self._precision = np.dtype(dtype).name
        self._buffers = [backend.library.cupy.zeros(size, dtype=dtype) for size in shape]

    def _multiply(self, transposed: bool, source: Vector, target: Vector) -> None:
        raise NotImplementedError

    def _apply(self, transposed: bool, v: Vector, out: Vector) -> None:
        source = self._buffers[not transposed]
        target = self._buffers[transposed]
        self._backend.launch(narrow, source.size, v, source, precision=self._precision)
        self._multiply(transposed, source, target)
        self._backend.launch(widen, target.size, target, out, precision=self._precision)

    def times(self, v: Vector, out: Vector) -> None:
        self._apply(False, v, out)

    def transposed_times(self, v: Vector, out: Vector) -> None:
        self._apply(True, v, out)

    def both(self, v: Vector, out: Vector, u: Vector, transposed_out: Vector) -> None:
        self._apply(False, v, out)
        self._apply(True, u, transposed_out)


class DenseOperator(_Staged):
    def __init__(self, backend: Device, matrix: Any) -> None:
        super().__init__(backend, matrix.shape, matrix.dtype)
        self._matrix = matrix
        self.nbytes = int(matrix.nbytes)

    def _multiply(self, transposed: bool, source: Vector, target: Vector) -> None:
        self._backend.library.cublas.gemv("T" if transposed else "N", 1.0, self._matrix, source, 0.0, target)

    def gram(self) -> Any:
        return self._matrix.T @ self._matrix


class _SparseProduct:
    """`cupyx.cusparse.spmv` with its descriptors and work space made once, not on every call."""

    def __init__(self, backend: Device, matrix: Matrix, source: Vector, target: Vector) -> None:
        library = backend.library
        cuda = backend.library.cupy.cuda
        parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        self._matrix = library.sparse.csr_matrix(tuple(map(backend.upload, parts)), shape=matrix.shape)
        self._descriptors = (
            library.descriptors.SpMatDescriptor.create(self._matrix),
            *map(library.descriptors.DnVecDescriptor.create, (source, target)),
        )
        self._scalars = one, zero = np.array(1, matrix.dtype), np.array(0, matrix.dtype)
        A, x, y = (descriptor.desc for descriptor in self._descriptors)
        kind = cuda.runtime.CUDA_R_32F if matrix.dtype == np.float32 else cuda.runtime.CUDA_R_64F
        self._cusparse = cusparse = library.cusparse
        self._arguments = (
            cuda.device.get_cusparse_handle(),
            cusparse.CUSPARSE_OPERATION_NON_TRANSPOSE,
            one.ctypes.data,
            A,
            x,
            zero.ctypes.data,
            y,
            kind,
            cusparse.CUSPARSE_MV_ALG_DEFAULT,
        )
        self._work = library.cupy.empty(cusparse.spMV_bufferSize(*self._arguments), dtype=np.int8)
        self.nbytes = sum(part.nbytes for part in parts) + int(self._work.nbytes)

    def run(self) -> None:
        self._cusparse.spMV(*self._arguments, self._work.data.ptr)


class SparseOperator(_Staged):
    """Keeps the transpose too: cuSPARSE's transposed product is slower, and does not add in a fixed order."""

    def __init__(self, backend: Device, matrix: Matrix) -> None:
        super().__init__(backend, matrix.shape, matrix.dtype)
        self._host = matrix
        rows, columns = self._buffers
        self._products = (
            [_SparseProduct(backend, matrix, columns, rows), _SparseProduct(backend, matrix.T.tocsr(), rows, columns)]
            if matrix.nnz
            else []
        )
        self.nbytes = sum(product.nbytes for product in self._products)

    def _apply(self, transposed: bool, v: Vector, out: Vector) -> None:
        if self._products:
            super()._apply(transposed, v, out)
        else:
            self._backend.launch(fill, out.size, 0.0, out)

    def _multiply(self, transposed: bool, source: Vector, target: Vector) -> None:
        self._products[transposed].run()

    def gram(self) -> Any:
        lower = np.tril(HostMatrix(self._host).gram())
        return self._backend.upload(lower + np.tril(lower, -1).T)
