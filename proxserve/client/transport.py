"""HTTP with retries, and the one place where its failures become our errors."""

import json
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote

import httpx
import numpy as np
import orjson

from proxserve import errors
from proxserve.protocol.replies import Job

_ERRORS: dict[int, type[errors.ProxserveError]] = {
    401: errors.Unauthorized,
    403: errors.Unauthorized,
    404: errors.NotFound,
    409: errors.Conflict,
    413: errors.TooLarge,
    422: errors.InvalidInput,
    429: errors.Busy,
    502: errors.Unavailable,
    503: errors.Unavailable,
    504: errors.Unavailable,
}


def _jsonable(value: Any, path: str) -> Any:
    """JSON has no NaN or Infinity, and would turn them into null, which for a bound means none."""
    if isinstance(value, dict):
        return {key: _jsonable(entry, f"{path}.{key}" if path else key) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry, f"{path}[{k}]") for k, entry in enumerate(value)]
    if isinstance(value, float | range | np.generic) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind not in "fiu":
            return array.tolist()
        if array.dtype.kind == "f":
            array = array.astype(np.float64)
            if path.endswith((".lower", ".upper")) or ".lower[" in path or ".upper[" in path:
                array = np.clip(array, -1e20, 1e20)
            if not np.isfinite(array).all():
                raise errors.InvalidInput(f"{path} holds {array[~np.isfinite(array)].flat[0]}, but must be finite")
        return (
            np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else np.int64)
            if array.ndim
            else array.item()
        )
    return value


def to_json(body: dict[str, Any]) -> bytes:
    try:
        return orjson.dumps(_jsonable(body, ""), option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError as error:
        raise errors.InvalidInput(f"the request cannot be written as JSON: {error}") from None


def job_path(job: str | Job, rest: str = "") -> str:
    return f"/jobs/{quote(job if isinstance(job, str) else job.id, safe='')}{rest}"


def _refusal(response: httpx.Response) -> errors.ProxserveError:
    try:
        detail = response.json()["detail"]
    except (ValueError, KeyError, TypeError):
        detail = f"{response.request.url.path} answered {response.status_code} {response.reason_phrase}"
    return _ERRORS.get(response.status_code, errors.ProxserveError)(detail)


class Transport:
    def __init__(self, url: str, api_key: str | None, retries: int, timeout: float) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
            local = address.host in ("localhost", "127.0.0.1", "::1")  # a proxy from the environment cannot reach these
            self._http = httpx.Client(
                base_url=address,
                timeout=httpx.Timeout(timeout, connect=10),
                trust_env=not local,
                headers={"Authorization": f"Bearer {api_key.strip()}"} if api_key else None,
            )
        except (httpx.InvalidURL, UnicodeEncodeError):
            raise errors.InvalidInput("the URL or the API key has characters that HTTP does not allow") from None
        self.url, self._retries = str(address.copy_with(userinfo=b"")), retries

    def close(self) -> None:
        self._http.close()

    def send(self, method: str, path: str, content: Callable[[], Any] = lambda: None, **options: Any) -> httpx.Response:
        """Retries while the service is out of reach or busy. `content` makes the body anew for each try."""
        for attempt in range(self._retries + 1):
            pause = min(0.1 * 2**attempt, 5.0)
            try:
                response = self._http.request(method, path, content=content(), **options)
            except httpx.HTTPError as error:
                failure: errors.ProxserveError = errors.Unavailable(f"cannot reach the service at {self.url}: {error}")
            else:
                if response.is_success:
                    return response
                if not isinstance(failure := _refusal(response), errors.Unavailable):
                    raise failure
                if (wanted := response.headers.get("retry-after", "")).isdigit():
                    pause = max(pause, min(float(wanted), 30))
            if attempt < self._retries:
                time.sleep(pause)
        raise failure

    def post_job(self, path: str, body: dict[str, Any], wait: float) -> Any:
        """Every try carries the same Idempotency-Key, so a lost reply never makes a second job."""
        text = to_json(body)
        headers = {"Content-Type": "application/json", "Idempotency-Key": uuid.uuid4().hex}
        return orjson.loads(self.send("POST", path, lambda: text, params={"wait": wait}, headers=headers).content)

    def events(self, path: str) -> Iterator[Any]:
        """The data of each server-sent event. A broken stream just ends."""
        try:
            with self._http.stream("GET", path) as response:
                yield from (json.loads(line[5:]) for line in response.iter_lines() if line.startswith("data:"))
        except httpx.HTTPError:
            return
