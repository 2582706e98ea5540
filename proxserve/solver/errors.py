"""The root of Proxserve's errors, and those that the solver raises."""


class ProxserveError(Exception):
    """The base of every error that Proxserve raises on purpose."""


class InvalidInput(ProxserveError, ValueError):
    """A problem, setting or file is wrong. The message names the field and the cause."""


class DeviceError(ProxserveError):
    """The device that was asked for is missing or gives wrong results."""


class ClusterLost(DeviceError):
    """The Dask scheduler is gone, and with it whatever was on its cluster."""


def missing_package(error: ModuleNotFoundError) -> ModuleNotFoundError:
    """The same error, in words for someone who may have only the client."""
    package = (error.name or "").partition(".")[0]
    advice = "proxserve-client leaves out the solver, the server and SciPy; use a service, or install proxserve"
    return ModuleNotFoundError(f"this needs {package}, which is not installed. {advice}", name=error.name)
