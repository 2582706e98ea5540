"""What a service accepts, and for how long it keeps it. Each field is a flag and an environment variable."""

from dataclasses import dataclass, field, replace
from typing import Any

from proxserve.errors import TooLarge

GIB = 2**30
UNLIMITED = 2**53
_FOR_EACH_KEY = ("max_key_jobs", "max_key_bytes", "max_job_seconds")


def _limit(default: float, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Limits:
    max_upload_bytes: int = _limit(16 * GIB, "The largest matrix file.")
    max_matrix_bytes: int = _limit(16 * GIB, "The largest matrix or compressed file once expanded.")
    max_dimension: int = _limit(20_000_000, "The most rows, or columns, that a matrix may declare.")
    max_json_bytes: int = _limit(GIB // 4, "The largest JSON request.")
    max_json_depth: int = _limit(16, "The deepest nesting in a JSON request.")
    max_sweep_steps: int = _limit(10_000, "The most steps in one sweep.")
    max_queue: int = _limit(50_000, "The most jobs that may be waiting.")
    max_rate: float = _limit(2000.0, "Requests per second for each key at each front end, in bursts of five seconds.")
    job_ttl: float = _limit(7 * 86400.0, "Seconds that a job is kept after it ends.")
    matrix_ttl: float = _limit(30 * 86400.0, "Seconds that a matrix is kept after its last use.")
    max_key_jobs: int = _limit(20_000, "The most jobs that one key may have waiting.")
    max_key_bytes: int = _limit(256 * GIB, "The most that one key may store, in matrices, problems and solutions.")
    max_job_seconds: float = _limit(3600.0, "The longest that one job may run, whatever its time_limit.")

    def without_keys(self) -> "Limits":
        """All users are then one, who has nobody to be fair to. So a limit for each key holds only if it was set."""
        lifted: dict[str, Any] = {
            name: UNLIMITED for name in _FOR_EACH_KEY if getattr(self, name) == getattr(Limits, name)
        }
        return replace(self, **lifted)

    def no_room(self) -> TooLarge:
        return TooLarge(
            f"this key would store over {self.max_key_bytes} bytes (max_key_bytes); delete matrices or jobs"
        )

    def check_shape(self, shape: tuple[int, ...], stored_bytes: float, what: str = "matrix") -> None:
        """Call this on what a file declares, before anything of that size is allocated."""
        if max(shape, default=0) > self.max_dimension:
            raise TooLarge(f"{what} declares shape {tuple(shape)}; max_dimension is {self.max_dimension}")
        self.check_expanded(stored_bytes, what)

    def check_expanded(self, size: float, what: str) -> None:
        if size > self.max_matrix_bytes:
            raise TooLarge(f"{what} expands to {size:.0f} bytes or more; max_matrix_bytes is {self.max_matrix_bytes}")
