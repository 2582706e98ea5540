"""Compiling the kernels with NVRTC, which needs neither a GPU nor a driver."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import product

from proxserve.solver.backends.cuda.translate import cuda_source, entry_name
from proxserve.solver.backends.portable import KERNELS
from proxserve.solver.errors import DeviceError

ARCHITECTURES = ("sm_75", "sm_90")


def compile_everything() -> Iterator[tuple[str, str, int]]:
    """Each architecture and precision, with the number of kernels found in its machine code."""
    try:
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except (ImportError, RuntimeError, OSError) as error:
        raise DeviceError(f"NVRTC cannot be loaded; install the extra cuda12 or cuda13 ({error})") from None

    def build(target: tuple[str, str]) -> tuple[str, str, int]:
        architecture, precision = target
        program = nvrtc.createProgram(cuda_source(precision), "proxserve.cu", (), ())
        try:
            nvrtc.compileProgram(program, (f"--gpu-architecture={architecture}",))
            code = nvrtc.getCUBIN(program)
        except nvrtc.NVRTCError:
            raise DeviceError(f"{precision} fails for {architecture}:\n{nvrtc.getProgramLog(program)}") from None
        finally:
            nvrtc.destroyProgram(program)
        if missing := [name for name in map(entry_name, KERNELS) if f".text.{name}\0".encode() not in code]:
            raise DeviceError(f"the code for {architecture} lacks {', '.join(missing)}")
        return architecture, precision, len(KERNELS)

    with ThreadPoolExecutor() as pool:
        yield from pool.map(build, product(ARCHITECTURES, ("float32", "float64")))
