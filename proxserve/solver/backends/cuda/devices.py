"""Which GPUs this machine has."""

import re
import warnings

from proxserve.solver.errors import InvalidInput


def device_number(device: str) -> int:
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d{1,4}))?", device)
    if not match:
        raise InvalidInput(f"device is {device!r}, but must be auto, cpu or cuda:N")
    return int(match[1] or 0)


def find_devices() -> tuple[list[str], str]:
    """The names of the GPUs, and a clause that says how many there are or why there are none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cupy
    except ImportError:
        return [], "CuPy is not installed (install the extra cuda12 or cuda13)"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        names = [cupy.cuda.runtime.getDeviceProperties(number)["name"].decode() for number in range(count)]
    except RuntimeError as error:
        return [], f"CUDA finds no usable GPU ({error})"
    return names, f"this machine has {count} GPU{'' if count == 1 else 's'}"


def describe_device(number: int) -> str:
    """What a report of a fault should say of the card and its software. It must be the current device."""
    import cupy

    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(number)
    return (
        f"{card['name'].decode()}, compute capability {card['major']}.{card['minor']}, "
        f"{runtime.memGetInfo()[1] / 2**30:.1f} GiB; driver {runtime.driverGetVersion()}, "
        f"runtime {runtime.runtimeGetVersion()}, CuPy {cupy.__version__}"
    )
