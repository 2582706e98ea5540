"""A strict stand-in for CuPy, on which the CUDA back end's real code runs whole solves.

Kernels are the real CUDA source, compiled for the host by g++ and run for every thread of the grid. A device array
cannot be used as a host array or the other way round, and transfers and allocations are counted.
"""

import ctypes
import re
import subprocess
import sys
import tempfile
import weakref
from collections import Counter
from functools import cache
from pathlib import Path
from types import SimpleNamespace as Namespace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

_HOST_PRELUDE = """
#include <cmath>
#include <cstring>
using std::isfinite;
#define __global__
#define __device__
static struct { unsigned x; } blockIdx, threadIdx, blockDim, gridDim;
static double __longlong_as_double(long long bits) { double d; memcpy(&d, &bits, 8); return d; }
"""
_ENTRY = re.compile(r'extern "C" __global__ void (\w+)\((.*)\) \{')
_SCALARS = {"long long": (np.int64, ctypes.c_longlong), "double": (np.float64, ctypes.c_double)}


@cache
def compile_for_host(source):
    """The library, and each kernel's parameter types."""
    launchers, signatures = [], {}
    for name, parameters in _ENTRY.findall(source):
        signatures[name], names = zip(*(part.rsplit(" ", 1) for part in parameters.split(", ")), strict=True)
        launchers.append(
            f'extern "C" void launch_{name}(unsigned blocks, unsigned threads, {parameters}) {{'
            "gridDim.x = blocks; blockDim.x = threads;"
            "for (blockIdx.x = blocks; blockIdx.x-- > 0;) for (threadIdx.x = threads; threadIdx.x-- > 0;)"
            f"{name}({', '.join(names)}); }}\n"
        )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernels.cpp").write_text(_HOST_PRELUDE + source + "".join(launchers))
        subprocess.run(["g++", "-O1", "-shared", "-fPIC", "kernels.cpp", "-o", "kernels.so"], cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/kernels.so"), signatures


def _on_device(*arrays):
    for array in arrays:
        if not isinstance(array, DeviceArray):
            raise TypeError(f"expected a device array, not {type(array).__name__}")
    return [array._values for array in arrays]


class OutOfMemoryError(MemoryError):
    pass


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, gpu, values, base=None):
        self._gpu, self._values, self._base = gpu, values, base
        self.shape, self.dtype, self.size, self.nbytes = values.shape, values.dtype, values.size, values.nbytes
        self.data = Namespace(ptr=values.ctypes.data)

    def __array__(self, *_, **__):
        raise TypeError("a device array cannot become a host array without get()")

    def __bool__(self):
        raise TypeError("that would wait for the device")

    def _view(self, values):
        assert np.shares_memory(values, self._values) or not values.size
        return DeviceArray(self._gpu, values, self)

    def __getitem__(self, key):
        assert isinstance(key, slice) and key.step is None
        return self._view(self._values[key])

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    @property
    def T(self):
        return self._view(self._values.T)

    def __matmul__(self, other):
        return self._gpu.allocate(np.matmul(*_on_device(self, other)))

    def __iadd__(self, other):
        self._values += _on_device(other)[0]
        return self

    def all(self):
        return self._gpu.allocate(np.asarray(self._values.all()))

    def get(self):
        self._gpu.counts.update(downloads=1)
        return self._values.copy()


class StandIn:
    def __init__(self, capacity=2**30):
        self.counts, self.capacity, self.in_use, self.sabotage = Counter(), capacity, 0, lambda source: source

    def allocate(self, values):
        if self.in_use + values.nbytes > self.capacity:
            raise OutOfMemoryError
        self.counts.update(allocations=1)
        self.in_use += values.nbytes
        weakref.finalize(array := DeviceArray(self, values), self._free, values.nbytes)
        return array

    def _free(self, size):
        self.in_use -= size

    def asarray(self, a):
        assert isinstance(a, np.ndarray)
        self.counts.update(uploads=1, uploaded_bytes=a.nbytes)
        return self.allocate(a.copy())

    def raw_module(self, code):
        library, signatures = compile_for_host(self.sabotage(code))
        pointers = {
            "double*": np.float64,
            "long long*": np.int64,
            "real*": np.float32 if "typedef float" in code else np.float64,
        }

        def argument(kind, value):
            if kind in _SCALARS:
                assert type(value) is _SCALARS[kind][0]
                return _SCALARS[kind][1](value)
            [values] = _on_device(value)
            assert values.dtype == pointers[kind] and values.flags.c_contiguous
            return ctypes.c_void_p(value.data.ptr)

        def get_function(name):
            def launch(grid, block, args):
                assert isinstance(args, tuple) and grid[0] >= 1 and 1 <= block[0] <= 1024
                self.counts.update(launches=1)
                library[f"launch_{name}"](
                    *grid, *block, *(argument(*pair) for pair in zip(signatures[name], args, strict=True))
                )

            return launch

        return Namespace(get_function=get_function)

    def cholesky(self, a):
        try:
            return self.allocate(np.linalg.cholesky(*_on_device(a)))
        except np.linalg.LinAlgError:
            return self.allocate(np.full(a.shape, np.nan, a.dtype))

    def potrs(self, L, b, lower):
        factor, rhs = _on_device(L, b)
        return self.allocate(np.asfortranarray(scipy.linalg.cho_solve((factor, lower), rhs, check_finite=False)))

    @staticmethod
    def gemv(transa, alpha, a, x, beta, y):
        a, x, y = _on_device(a, x, y)
        assert a.dtype == x.dtype == y.dtype and a.flags.c_contiguous and beta == 0
        y[:] = alpha * ({"N": a, "T": a.T}[transa] @ x)

    @staticmethod
    def dot(x, y, out):
        x, y, out = _on_device(x, y, out)
        out[0] = x @ y

    @staticmethod
    def csr_matrix(arg1, shape):
        matrix = sp.csr_array(tuple(_on_device(*arg1)), shape=shape)
        assert matrix.has_canonical_format and arg1[1].dtype == arg1[2].dtype == np.int32
        return Namespace(matrix=matrix, arrays=arg1)

    @staticmethod
    def spMV(handle, op_a, alpha, desc_a, desc_x, beta, desc_y, cuda_dtype, alg, buff):
        (x, y), scalar = _on_device(desc_x, desc_y), np.ctypeslib.as_ctypes_type(cuda_dtype)
        assert (handle, op_a, alg) == ("handle", "plain", "default") and isinstance(buff, int)
        assert desc_a.dtype == x.dtype == y.dtype == cuda_dtype and scalar.from_address(beta).value == 0
        y[:] = scalar.from_address(alpha).value * (desc_a @ x)

    def modules(self):
        allocate = self.allocate
        runtime = Namespace(
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda device: {"name": b"Stand-in"},
            memGetInfo=lambda: (self.capacity - self.in_use, self.capacity),
            CUDA_R_32F=np.float32,
            CUDA_R_64F=np.float64,
        )
        cupy = Namespace(
            zeros=lambda shape, dtype: allocate(np.zeros(shape, dtype)),
            empty=lambda shape, dtype: allocate(np.full(shape, 77, dtype)),
            eye=lambda N, dtype: allocate(np.eye(N, dtype=dtype)),
            isfinite=lambda a: allocate(np.isfinite(*_on_device(a))),
            ascontiguousarray=lambda a: allocate(np.array(*_on_device(a), order="C")),
            asarray=self.asarray,
            RawModule=self.raw_module,
            get_default_memory_pool=lambda: Namespace(free_all_blocks=lambda: self.counts.update(releases=1)),
            linalg=Namespace(
                cholesky=self.cholesky,
                eigh=lambda a: [allocate(np.asfortranarray(part)) for part in np.linalg.eigh(*_on_device(a))],
            ),
            cuda=Namespace(
                runtime=runtime,
                Device=lambda device: Namespace(use=lambda: None),
                memory=Namespace(OutOfMemoryError=OutOfMemoryError),
                device=Namespace(get_cusparse_handle=lambda: "handle"),
            ),
        )
        cusparse = Namespace(
            CUSPARSE_OPERATION_NON_TRANSPOSE="plain",
            CUSPARSE_MV_ALG_DEFAULT="default",
            spMV=self.spMV,
            spMV_bufferSize=lambda handle, op_a, alpha, desc_a, desc_x, beta, desc_y, cuda_dtype, alg: 16,
        )
        return {
            "cupy": cupy,
            "cupy.cublas": Namespace(gemv=self.gemv, dot=self.dot),
            "cupyx.lapack": Namespace(potrs=self.potrs),
            "cupyx.scipy.sparse": Namespace(csr_matrix=self.csr_matrix),
            "cupy_backends.cuda.libs": Namespace(cusparse=cusparse),
            "cupyx.cusparse": Namespace(
                SpMatDescriptor=Namespace(create=lambda a: Namespace(desc=a.matrix)),
                DnVecDescriptor=Namespace(create=lambda x: Namespace(desc=x)),
            ),
        }

    def install(self, monkeypatch):
        for name, module in self.modules().items():
            monkeypatch.setitem(sys.modules, name, module)
        return self
