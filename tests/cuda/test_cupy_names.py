"""The stand-in offers only what the back end uses, so checking it against the installed CuPy checks the back end."""

import ast
import inspect
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from cuda_stand_in import DeviceArray, StandIn

cupy = pytest.importorskip("cupy")
SITE = Path(cupy.__file__).parent.parent
MODULES = StandIn().modules()


def parameters(function):
    return list(inspect.signature(function).parameters)


def defined(path, *names):
    """The parameters of a function in CuPy's source. These modules cannot be imported without CUDA's libraries."""
    node = ast.parse((SITE / path).read_text())
    for name in names:
        node = [item for item in node.body if getattr(item, "name", None) == name][-1]
    return [argument.arg for argument in node.args.args if argument.arg not in ("self", "cls")]


def check_namespace(ours, real):
    for name, member in vars(ours).items():
        theirs = getattr(real, name)
        if isinstance(member, str):
            continue
        if isinstance(member, SimpleNamespace):
            check_namespace(member, theirs)
        elif inspect.isfunction(theirs):
            assert parameters(member)[:1] == parameters(theirs)[:1] and set(parameters(member)) <= set(
                parameters(theirs)
            )
        elif inspect.isroutine(member) and not isinstance(theirs, cupy.ufunc):  # its docstring is its signature
            assert all(re.search(rf"\b{word}\b", theirs.__doc__.split("\n")[0]) for word in parameters(member)), name


def test_cupy_itself():
    check_namespace(MODULES["cupy"], cupy)
    assert all(hasattr(cupy.ndarray, name) for name in vars(DeviceArray) if not name.startswith("_"))
    assert "(self, grid, block, args" in cupy.RawKernel.__call__.__doc__
    assert "(self, str name)" in cupy.RawModule.get_function.__doc__
    assert callable(cupy.cuda.Device.use) and callable(cupy.cuda.MemoryPool.free_all_blocks)


def test_cublas_and_cusolver():
    for module, path in (("cupy.cublas", "cupy/cublas.py"), ("cupyx.lapack", "cupyx/lapack.py")):
        for name, function in vars(MODULES[module]).items():
            assert parameters(function) == defined(path, name)


def test_sparse_matrices():
    constructor = defined("cupyx/scipy/sparse/_compressed.py", "_compressed_sparse_matrix", "__init__")
    assert parameters(MODULES["cupyx.scipy.sparse"].csr_matrix) == constructor[:2]
    for path, kind, method in (("_data", "_data_matrix", "astype"), ("_csc", "_csc_base", "tocsr")):
        assert defined(f"cupyx/scipy/sparse/{path}.py", kind, method)
    assert defined("cupyx/scipy/sparse/_compressed.py", "_compressed_sparse_matrix", "_major_index_fancy")


def test_a_failed_cholesky_raises_when_it_is_asked_to():
    import cupyx

    assert "linalg" in parameters(cupyx.errstate)
    assert "_check_cusolver_dev_info_if_synchronization_allowed" in inspect.getsource(cupy.linalg.cholesky)
    assert "raise linalg.LinAlgError" in inspect.getsource(cupy.linalg._util)
