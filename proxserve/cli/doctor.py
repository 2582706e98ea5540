"""`proxserve doctor`: what this machine can run."""

import platform
from importlib import metadata

import click

from proxserve import __version__
from proxserve.cli import flags
from proxserve.errors import DeviceError
from proxserve.solver.backends.cuda.devices import describe_device, device_number, find_devices


@click.command()
@click.option("--compile-cuda", is_flag=True, help="Only compile every CUDA kernel; needs no GPU and no driver.")
@flags.flag("--device", "auto checks every GPU; cuda:N insists on that one.", default="auto")
def doctor(compile_cuda: bool, device: str) -> None:
    """Report the devices, compile the CPU kernels, and check every method on each GPU against them."""
    if compile_cuda:
        import proxserve.solver.api  # noqa: F401  (registers every kernel)
        from proxserve.solver.backends.cuda.offline import compile_everything

        total = 0
        for architecture, precision, count in compile_everything():
            click.echo(f"{architecture} {precision}: {count} kernels")
            total += count
        return click.echo(f"{total} kernels compiled")

    import numba
    from threadpoolctl import threadpool_info

    from proxserve.solver.selfcheck import get_ready

    number, (names, reason) = device_number(device), find_devices()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba"))
    click.echo(f"Proxserve {__version__}, Python {platform.python_version()}, {platform.platform()}; {versions}")
    click.echo(f"GPUs: {reason}")
    if device.startswith("cuda") and number >= len(names):
        raise DeviceError(f"device {device} was asked for, but {reason}")
    get_ready()
    click.echo(f"cpu: {numba.get_num_threads()} threads ({numba.threading_layer()}), kernels ready")
    for library in threadpool_info():
        if library["user_api"] == "blas":
            click.echo(f"BLAS: {library['internal_api']} {library['version']}, kernel {library.get('architecture')}")
    chosen = [k for k in range(len(names)) if device == "auto" or (device != "cpu" and k == number)]
    failed = [f"cuda:{k}" for k in chosen if not _report_on_gpu(k)]
    click.echo(f"auto chooses {'cuda:0' if names else 'cpu'}")
    if failed:
        raise DeviceError(f"{', '.join(failed)} disagrees with the CPU; please send us this report")


def _report_on_gpu(number: int) -> bool:
    """Returns whether every check passed. One that fails does not stop the others."""
    from proxserve.solver.backends.cuda.backend import CudaBackend
    from proxserve.solver.selfcheck import compare_methods, compare_with_cpu

    backend = CudaBackend(number)
    click.echo(f"{backend.name}: {describe_device(number)}")
    faults = 0
    try:
        click.echo(f"  ADMM's steps agree with the CPU's in {compare_with_cpu(backend)} checks")
    except Exception as error:
        faults += 1
        click.echo(f"  ADMM's steps FAIL: {type(error).__name__}: {error}")
    click.echo(f"  {'problem':36}{'method':20}{'difference':>10}{'GPU ms':>9}{'CPU ms':>9}")
    for name, method, difference, seconds, fault in compare_methods(backend):
        faults += bool(fault)
        times = "".join(f"{1e3 * it:9.0f}" for it in seconds)
        click.echo(f"  {name:36}{method:20}{difference:10.0e}{times}  {f'FAILS: {fault}' if fault else 'ok'}")
    return not faults
