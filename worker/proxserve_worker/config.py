"""What a worker is told at start."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WorkerConfig:
    redis_url: str
    data: str
    blob_url: str | None = None
    device: str = "auto"
    cache_bytes: int | None = None  # half of the device's memory if not given
    lease: float = 10.0
    log_level: str = "info"
    dask: str | None = None  # the address of a scheduler, on whose cluster the matrices are kept
