"""Every error that Proxserve raises on purpose."""

from proxserve.solver.errors import DeviceError, InvalidInput, ProxserveError, missing_package

__all__ = [
    "Busy",
    "Conflict",
    "DeviceError",
    "InvalidInput",
    "JobFailed",
    "NotFound",
    "ProxserveError",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "missing_package",
]


class NotFound(ProxserveError):
    """No such job or matrix, for this API key."""


class Conflict(ProxserveError):
    """The job or matrix is in the wrong state: no solution yet, or still in use."""


class TooLarge(ProxserveError):
    """The request passes one of the service's size limits."""


class Unauthorized(ProxserveError):
    """The API key is missing or wrong."""


class Unavailable(ProxserveError):
    """The service, its queue or its storage cannot be used now; trying again later may work."""


class Busy(Unavailable):
    """The queue is full, or requests come too fast."""


class JobFailed(ProxserveError):
    """The job failed or was cancelled, so it has no result."""
