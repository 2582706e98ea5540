"""A strict stand-in for CuPy, on which the CUDA back end's real code runs whole solves.

Kernels are the real CUDA source, compiled for the host by g++ and run for every thread of the grid. A device array
cannot be used as a host array or the other way round. Launches, waits, transfers and allocations are counted, and so
are the bytes and flops of the work and the time that it takes here.
"""

import ctypes
import re
import subprocess
import sys
import tempfile
import time
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache, wraps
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
        subprocess.run(["g++", "-O2", "-shared", "-fPIC", "kernels.cpp", "-o", "kernels.so"], cwd=folder, check=True)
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

    def __iter__(self):
        raise TypeError("that would launch a kernel for each item")

    def __len__(self):
        return len(self._values)

    def __float__(self):
        return float(self.get())

    def _view(self, values):
        assert np.may_share_memory(values, self._values) or not values.size
        return DeviceArray(self._gpu, values, self)

    def __getitem__(self, key):
        keys = key if isinstance(key, tuple) else (key,)
        if all(isinstance(part, int | slice) for part in keys):
            return self._view(self._values[(*keys, ...)])
        return self._gpu.kernel(lambda *at: self._values[at])(*keys)

    def __setitem__(self, key, value):
        def assign(value, *at):
            self._values[at] = value

        self._gpu.kernel(assign)(value, *(key if isinstance(key, tuple) else (key,)))

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def diagonal(self):
        return self._view(self._values.diagonal())

    @property
    def T(self):
        return self._view(self._values.T)

    def __matmul__(self, other):
        assert self.dtype == other.dtype
        self._gpu.counts[f"{self.dtype} flops"] += 2 * self.size * (other.shape[1] if len(other.shape) > 1 else 1)
        return self._gpu.kernel(np.matmul)(self, other)

    def get(self):
        self._gpu.moved("downloaded_bytes", self.nbytes)
        self._gpu.counts.update(waits=1)
        return self._values.copy()

    def set(self, arr):
        assert isinstance(arr, np.ndarray) and (arr.shape, arr.dtype) == (self.shape, self.dtype)
        self._gpu.moved("uploaded_bytes", arr.nbytes)
        self._gpu.counts.update(uploads=1)
        self._values[...] = arr


def _method(name):
    return lambda self, *others, **named: self._gpu.kernel(getattr(np.ndarray, name))(self, *others, **named)


for _name in "add radd iadd sub rsub isub mul rmul truediv rtruediv neg abs gt".split():  # noqa: SIM905
    setattr(DeviceArray, f"__{_name}__", _method(f"__{_name}__"))
for _name in ("astype", "max", "sum", "take"):
    setattr(DeviceArray, _name, _method(_name))
DeviceArray.ravel = _method("flatten")


class DeviceSparse:
    """CSR, or after `T` CSC."""

    def __init__(self, gpu, matrix, arrays=None):
        self._gpu, self._matrix, self.shape, self.dtype = gpu, matrix, matrix.shape, matrix.dtype
        made = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        self.data, self.indices, self.indptr = arrays or map(gpu.allocate, made)

    def _made(self, make):
        """CuPy counts the entries before it allocates, and then takes several passes."""
        with self._gpu.working():
            made = DeviceSparse(self._gpu, make())
        self._gpu.counts.update(launches=5, waits=1, device_bytes=8 * made.data.nbytes)
        return made

    def __getitem__(self, rows):
        return self._made(lambda: self._matrix[_on_device(rows)[0]])

    def astype(self, t):
        return self._made(lambda: self._matrix.astype(t))

    def tocsr(self):
        return self._made(self._matrix.tocsr)

    @property
    def T(self):
        return DeviceSparse(self._gpu, self._matrix.T, (self.data, self.indices, self.indptr))


class StandIn:
    def __init__(self, capacity=2**30):
        self.counts, self.capacity, self.in_use, self.sabotage = Counter(), capacity, 0, lambda source: source
        self.transfers = []  # their sizes
        self.seconds = 0.0  # spent on the device's work
        self.broken = False  # as after a sticky error
        self.no_memory = OutOfMemoryError()
        self.eigh_shapes = []
        self._checks_linalg = False

    def allocate(self, values):
        if self.in_use + values.nbytes > self.capacity:
            raise type(self.no_memory)(*self.no_memory.args)
        self.counts.update(allocations=1)
        self.in_use += values.nbytes
        weakref.finalize(array := DeviceArray(self, values), self._free, values.nbytes)
        return array

    def _free(self, size):
        self.in_use -= size

    def moved(self, direction, size):
        self.synchronize()
        self.counts[direction] += size
        self.transfers.append(size)

    def synchronize(self):
        if self.broken:
            raise RuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")

    @contextmanager
    def working(self):
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began

    def kernel(self, function):
        """`function` of NumPy's as one launch, on device arrays and plain numbers."""

        def unwrap(value):
            if isinstance(value, np.ndarray):
                raise TypeError("expected a device array, not one of the host")
            if isinstance(value, list):
                return list(map(unwrap, value))
            if isinstance(value, DeviceArray):
                self.counts["device_bytes"] += value.nbytes
                return value._values
            return value

        @wraps(function)
        def launch(*arguments, **named):
            self.counts.update(launches=1)
            with self.working(), np.errstate(all="ignore"):
                result = function(*map(unwrap, arguments), **{name: unwrap(value) for name, value in named.items()})
            given = (it for it in (*arguments, *named.values()) if isinstance(it, DeviceArray) and it._values is result)
            if (same := next(given, None)) is not None or result is None:
                return same
            self.counts["device_bytes"] += result.nbytes
            return self.allocate(np.asarray(result))

        return launch

    def raw_module(self, code):
        with self.working():
            library, signatures = compile_for_host(self.sabotage(code))
        pointers = {
            "double*": np.float64,
            "long long*": np.int64,
            "int*": np.int32,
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
                self.counts.update(
                    launches=1, device_bytes=sum(it.nbytes for it in args if isinstance(it, DeviceArray))
                )
                with self.working():
                    typed = (argument(*pair) for pair in zip(signatures[name], args, strict=True))
                    library[f"launch_{name}"](*grid, *block, *typed)

            return launch

        return Namespace(get_function=get_function)

    @contextmanager
    def errstate(self, linalg):
        self._checks_linalg = linalg == "raise"
        try:
            yield
        finally:
            self._checks_linalg = False

    def cholesky(self, a):
        """Unless it is asked to check, a failure leaves numbers that look fine."""
        self.counts.update({"waits": self._checks_linalg, f"{a.dtype} flops": len(a) ** 3 // 3})
        try:
            return self.kernel(lambda it: scipy.linalg.cholesky(it, lower=True, check_finite=False))(a)
        except np.linalg.LinAlgError:
            if self._checks_linalg:
                raise
            return self.allocate(np.eye(len(a), dtype=a.dtype))

    def potrs(self, L, b, lower):
        assert L.dtype == b.dtype
        self.counts[f"{L.dtype} flops"] += 2 * len(L) * b.size
        return self.kernel(lambda factor, rhs: scipy.linalg.cho_solve((factor, lower), rhs, check_finite=False))(L, b)

    def empty(self, shape, dtype):
        with self.working():
            return self.allocate(np.full(shape, 77, dtype))

    def eigh(self, a):
        self.eigh_shapes.append(a.shape)
        return [self.allocate(np.asfortranarray(part)) for part in np.linalg.eigh(*_on_device(a))]

    def dot(self, x, y, out):
        self.counts.update(launches=1)
        x, y, out = _on_device(x, y, out)
        out[0] = x @ y

    def csr_matrix(self, arg1, shape):
        matrix = sp.csr_array(tuple(_on_device(*arg1)), shape=shape)
        assert matrix.has_canonical_format and arg1[1].dtype == arg1[2].dtype == np.int32
        return DeviceSparse(self, matrix, arg1)

    def modules(self):
        kernel = self.kernel
        runtime = Namespace(
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda device: {"name": b"Stand-in", "major": 7, "minor": 5},
            memGetInfo=lambda: (self.capacity - self.in_use, self.capacity),
            deviceSynchronize=self.synchronize,
            driverGetVersion=lambda: 12000,
            runtimeGetVersion=lambda: 12000,
        )
        cupy = Namespace(
            __version__="0",
            zeros=kernel(lambda shape, dtype: np.zeros(shape, dtype)),
            empty=self.empty,
            full=kernel(lambda shape, fill_value, dtype: np.full(shape, fill_value, dtype)),
            eye=kernel(lambda N, dtype: np.eye(N, dtype=dtype)),
            arange=kernel(lambda start, stop=None, dtype=None: np.arange(start, stop, dtype=dtype)),
            where=kernel(lambda condition, x, y: np.where(condition, x, y)),
            concatenate=kernel(lambda tup: np.concatenate(tup)),
            multiply=kernel(lambda x, y, out: np.multiply(x, y, out=out)),
            ascontiguousarray=kernel(lambda a: np.array(a, order="C")),
            RawModule=self.raw_module,
            get_default_memory_pool=lambda: Namespace(free_all_blocks=lambda: self.counts.update(releases=1)),
            linalg=Namespace(cholesky=self.cholesky, eigh=self.eigh),
            cuda=Namespace(
                runtime=runtime,
                Device=lambda device: Namespace(use=lambda: None),
                memory=Namespace(OutOfMemoryError=OutOfMemoryError),
            ),
        )
        return {
            "cupy": cupy,
            "cupyx": Namespace(errstate=self.errstate),
            "cupy.cublas": Namespace(dot=self.dot),
            "cupyx.lapack": Namespace(potrs=self.potrs),
            "cupyx.scipy.sparse": Namespace(csr_matrix=self.csr_matrix),
        }

    def install(self, monkeypatch):
        for name, module in self.modules().items():
            monkeypatch.setitem(sys.modules, name, module)
        return self
