"""Calling the Lua operations in `lua/`, from the worker (blocking) and from the front end (async).

Both use redis-py's connections directly: its client and pool add more time to a call than Redis itself takes.
"""

import asyncio
import hashlib
import time
from importlib.resources import files
from typing import Any
from urllib.parse import quote

import orjson
import redis
import redis.asyncio
from redis.exceptions import NoScriptError, RedisError

from proxserve.errors import InvalidInput, Unavailable

INLINE_BYTES = 65_536  # a larger task or solution goes to a blob
_PARTS = ("common", "matrices", "jobs", "versions", "workers")
SCRIPT = "".join((files(__package__) / "lua" / f"{name}.lua").read_text() for name in _PARTS)
_SHA = hashlib.sha1(SCRIPT.encode(), usedforsecurity=False).hexdigest()
_TIMEOUT, _MOST_CONNECTIONS = 30, 32
_PAUSES = (0.0, 0.1, 0.2)  # before each further try; every operation is safe to repeat
_BROKEN = (redis.ConnectionError, redis.TimeoutError, OSError)


def _arguments(operation: str, payloads: tuple[bytes, ...], named: dict[str, Any]) -> tuple[Any, ...]:
    present = {name: value for name, value in named.items() if value is not None}
    return (0, operation, orjson.dumps(present), *payloads)


def _unavailable(error: Exception) -> Unavailable:
    if isinstance(error, redis.exceptions.OutOfMemoryError):
        return Unavailable("the queue (Redis) is full; delete jobs or let them expire, or raise its maxmemory")
    return Unavailable(f"the queue (Redis) cannot be used: {str(error) or 'it does not answer':.200}")


def with_password(url: str, password: str | None) -> str:
    """The URL with this password in place of any that it has. It may hold any character."""
    if not password:
        return url
    scheme, _, rest = url.partition("://")
    host, slash, path = rest.partition("/")
    user, _, host = host.rpartition("@")
    return f"{scheme}://{user.partition(':')[0]}:{quote(password, safe='')}@{host}{slash}{path}"


def _pool(kind: Any, url: str, timeout: float | None) -> Any:
    try:
        return kind.from_url(url, protocol=2, socket_timeout=timeout, socket_connect_timeout=3)
    except ValueError:
        raise InvalidInput(
            "--redis-url must begin with redis://, rediss:// or unix://; "
            "give a password with /, # or ? in it as --redis-password"
        ) from None


class Connection:
    """For one thread."""

    def __init__(self, url: str) -> None:
        self._link = _pool(redis.ConnectionPool, url, _TIMEOUT).make_connection()

    def call(self, operation: str, *payloads: bytes, **named: Any) -> Any:
        return self._retrying([], _arguments(operation, payloads, named))

    def call_on_job(self, after: bytes, seconds: float, operation: str, **named: Any) -> Any:
        """Redis makes the call as soon as the queue has an entry past `after`, or when `seconds` have gone by."""
        wait = ("XREAD", "COUNT", 1, "BLOCK", max(1, round(1000 * seconds)), "STREAMS", "ps:queue", after)
        return self._retrying([wait], _arguments(operation, (), named))

    def _retrying(self, before: list[tuple[Any, ...]], arguments: tuple[Any, ...]) -> Any:
        for pause in (*_PAUSES, None):
            try:
                try:
                    return self._send(*before, ("EVALSHA", _SHA, *arguments))
                except NoScriptError:
                    return self._send(("EVAL", SCRIPT, *arguments))
            except (RedisError, OSError) as error:
                self._link.disconnect()
                if pause is None or not isinstance(error, _BROKEN):
                    raise _unavailable(error) from error
                time.sleep(pause)

    def _send(self, *commands: tuple[Any, ...]) -> Any:
        self._link.send_packed_command(self._link.pack_commands(commands))
        return [self._link.read_response() for _ in commands][-1]


class AsyncConnection:
    def __init__(self, url: str) -> None:
        self.redis = redis.asyncio.Redis.from_pool(_pool(redis.asyncio.ConnectionPool, url, _TIMEOUT))  # to subscribe
        pool = _pool(redis.asyncio.ConnectionPool, url, None)
        self._idle: asyncio.LifoQueue[Any] = asyncio.LifoQueue()
        for _ in range(_MOST_CONNECTIONS):
            self._idle.put_nowait(pool.make_connection())  # each connects when it is first used

    async def call(self, operation: str, *payloads: bytes, **named: Any) -> Any:
        try:
            async with asyncio.timeout(_TIMEOUT):
                link = await self._idle.get()
                try:
                    return await self._retrying(link, _arguments(operation, payloads, named))
                except BaseException:
                    await link.disconnect(nowait=True)  # a reply may still be on its way
                    raise
                finally:
                    self._idle.put_nowait(link)
        except (RedisError, OSError) as error:
            raise _unavailable(error) from error

    async def _retrying(self, link: Any, arguments: tuple[Any, ...]) -> Any:
        for pause in (*_PAUSES, None):
            try:
                try:
                    await link.send_command("EVALSHA", _SHA, *arguments)
                    return await link.read_response()
                except NoScriptError:
                    await link.send_command("EVAL", SCRIPT, *arguments)
                    return await link.read_response()
            except _BROKEN:
                if pause is None:
                    raise
                await link.disconnect(nowait=True)
                await asyncio.sleep(pause)
