"""From the name of a device to its back end."""

from proxserve.solver.backends.cpu.backend import CPU
from proxserve.solver.backends.cuda.backend import CudaBackend
from proxserve.solver.backends.cuda.devices import device_number, find_devices
from proxserve.solver.backends.interface import Backend
from proxserve.solver.errors import DeviceError


def choose_backend(device: str = "auto") -> Backend:
    """`device` is cpu, cuda, cuda:N, or auto: the first GPU if there is one."""

    if device == "cpu":
        return CPU
    number = device_number(device)
    found, reason = find_devices()
    if device == "auto" and not found:
        return CPU
    if number >= len(found):
        raise DeviceError(f"device {device} was asked for, but {reason}")

    return CudaBackend(number)
