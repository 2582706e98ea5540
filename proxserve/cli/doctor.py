"""`proxserve doctor`: what this machine can run."""

import click

from proxserve.cli import flags
from proxserve.errors import DeviceError
from proxserve.solver.backends.cuda.devices import device_number, find_devices


@click.command()
@click.option("--compile-cuda", is_flag=True, help="Only compile every CUDA kernel; needs no GPU and no driver.")
@flags.flag("--device", "auto checks every GPU; cuda:N insists on that one.", default="auto")
def doctor(compile_cuda: bool, device: str) -> None:
    """Report the devices, compile the CPU kernels, and check each GPU against them."""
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

    from proxserve.solver.backends.choice import choose_backend
    from proxserve.solver.selfcheck import compare_with_cpu, get_ready

    number, (names, reason) = device_number(device), find_devices()
    click.echo(f"GPUs: {reason}")
    if device.startswith("cuda") and number >= len(names):
        raise DeviceError(f"device {device} was asked for, but {reason}")
    get_ready()
    click.echo(f"cpu: {numba.get_num_threads()} threads ({numba.threading_layer()}), kernels ready")
    for library in threadpool_info():
        if library["user_api"] == "blas":
            click.echo(f"BLAS: {library['internal_api']} {library['version']}, kernel {library.get('architecture')}")
    for k, name in enumerate(names):
        if device == "auto" or (device != "cpu" and k == number):
            click.echo(
                f"cuda:{k}: {name} agrees with the CPU on {compare_with_cpu(choose_backend(f'cuda:{k}'))} checks"
            )
    click.echo(f"auto chooses {'cuda:0' if names else 'cpu'}")
