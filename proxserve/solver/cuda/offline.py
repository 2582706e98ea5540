"""Compiling the kernels with NVRTC, which needs neither a GPU nor a driver."""

from collections.abc import Iterator

from proxserve.solver.cuda.translate import cuda_source, entry_name
from proxserve.solver.errors import DeviceError
from proxserve.solver.kernels.portable import KERNELS

ARCHITECTURES = ("sm_75", "sm_90")


def compile_everything() -> Iterator[tuple[str, str, int]]:
    """Each architecture and precision, with the number of kernels found in its machine code."""
    try:
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except (ImportError, RuntimeError, OSError) as error:
        raise DeviceError(f"NVRTC cannot be loaded; install the extra cuda12 or cuda13 ({error})") from None
    for architecture in ARCHITECTURES:
        for precision in ("float32", "float64"):
            program = nvrtc.createProgram(cuda_source(precision), "proxserve.cu", (), ())
            try:
                nvrtc.compileProgram(program, (f"--gpu-architecture={architecture}",))
                code = nvrtc.getCUBIN(program)
            except nvrtc.NVRTCError:
                raise DeviceError(f"{precision} fails for {architecture}:\n{nvrtc.getProgramLog(program)}") from None
            finally:
                nvrtc.destroyProgram(program)
            if missing := [
                entry_name(kernel) for kernel in KERNELS if f".text.{entry_name(kernel)}\0".encode() not in code
            ]:
                raise DeviceError(f"the code for {architecture} lacks {', '.join(missing)}")
            yield architecture, precision, len(KERNELS)
