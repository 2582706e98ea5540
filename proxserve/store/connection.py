"""Calling the Lua operations in `lua/`, from the worker (blocking) and from the front end (async)."""

import hashlib
from importlib.resources import files
from typing import Any

import orjson
import redis
import redis.asyncio
from redis.backoff import ConstantBackoff
from redis.exceptions import NoScriptError, RedisError
from redis.retry import Retry

from proxserve.errors import InvalidInput, Unavailable

INLINE_BYTES = 65_536  # a larger task or solution goes to a blob
SCRIPT = "".join(
    (files(__package__) / "lua" / f"{name}.lua").read_text() for name in ("common", "matrices", "jobs", "workers")
)
_SHA = hashlib.sha1(SCRIPT.encode(), usedforsecurity=False).hexdigest()
_OPTIONS: dict[str, Any] = {"protocol": 2, "socket_timeout": 30, "socket_connect_timeout": 3}
_RETRIES, _PAUSE = 3, 0.1  # every operation is safe to repeat


def _arguments(operation: str, payloads: tuple[bytes, ...], named: dict[str, Any]) -> tuple[Any, ...]:
    present = {name: value for name, value in named.items() if value is not None}
    return (0, operation, orjson.dumps(present), *payloads)


def _unavailable(error: Exception) -> Unavailable:
    return Unavailable(f"the queue (Redis) cannot be used: {error!s:.200}")


def _from_url(make: Any, url: str, **options: Any) -> Any:
    try:
        return make(url, **_OPTIONS, **options)
    except ValueError:
        raise InvalidInput("--redis-url must begin with redis://, rediss:// or unix://") from None


class Connection:
    def __init__(self, url: str) -> None:
        self._redis = _from_url(redis.Redis.from_url, url, retry=Retry(ConstantBackoff(_PAUSE), _RETRIES))

    def call(self, operation: str, *payloads: bytes, **named: Any) -> Any:
        arguments = _arguments(operation, payloads, named)
        try:
            try:
                return self._redis.evalsha(_SHA, *arguments)
            except NoScriptError:
                return self._redis.eval(SCRIPT, *arguments)
        except (RedisError, OSError) as error:
            raise _unavailable(error) from error

    def wait_for_job(self, after: bytes, seconds: float) -> None:
        try:
            self._redis.xread({"ps:queue": after}, count=1, block=max(1, round(1000 * seconds)))
        except (RedisError, OSError) as error:
            raise _unavailable(error) from error


class AsyncConnection:
    def __init__(self, url: str) -> None:
        retry = redis.asyncio.retry.Retry(ConstantBackoff(_PAUSE), _RETRIES)
        pool = _from_url(
            redis.asyncio.BlockingConnectionPool.from_url, url, retry=retry, max_connections=32, timeout=30
        )
        self.redis = redis.asyncio.Redis.from_pool(pool)

    async def call(self, operation: str, *payloads: bytes, **named: Any) -> Any:
        arguments = _arguments(operation, payloads, named)
        client: Any = self.redis
        try:
            try:
                return await client.evalsha(_SHA, *arguments)
            except NoScriptError:
                return await client.eval(SCRIPT, *arguments)
        except (RedisError, OSError) as error:
            raise _unavailable(error) from error
