"""The root of Proxserve's errors, and those that the solver raises."""


class ProxserveError(Exception):
    """The base of every error that Proxserve raises on purpose."""


class InvalidInput(ProxserveError, ValueError):
    """A problem, setting or file is wrong. The message names the field and the cause."""


class DeviceError(ProxserveError):
    """The device that was asked for is missing or gives wrong results."""
