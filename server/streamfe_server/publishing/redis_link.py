"""The connection to Redis: its URL, and whether Redis can do what the hub needs."""

import asyncio
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import Gauge
from redis.asyncio import ConnectionPool, Redis
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisError, ResponseError

from streamfe.errors import OptionError
from streamfe.protocol import ServiceError
from streamfe_server.logs import log

Command = tuple[Any, ...]
FAILURES = (RedisError, OSError)
PREFIX = "streamfe:1:"
LONGEST_BLOCK_S = 1.0  # that a read may ask Redis to wait

_TIMEOUT_S = 3.0
_UP = Gauge("streamfe_redis_up", "Whether Redis answers.", multiprocess_mode="livemin")
# These would change the shape of answers, or starve the subscribers' readers of connections.
_IGNORED_OPTIONS = {"decode_responses", "legacy_responses", "max_connections", "protocol"}

# A Redis that is full, read-only or restricted still answers PING, so this uses each command.
PROBE: Command = (
    "EVAL",
    """
redis.call('SET', KEYS[1], 1, 'EX', 9)
redis.call('GET', KEYS[1])
redis.call('EXPIRE', KEYS[1], 9)
redis.call('HMGET', KEYS[2], 'id')
redis.call('HGET', KEYS[2], 'id')
redis.call('EXISTS', KEYS[2])
redis.call('XREAD', 'STREAMS', KEYS[2], 0)
redis.call('DEL', KEYS[1])
redis.call('HSET', KEYS[1], 'id', 1)
redis.call('DEL', KEYS[1])
redis.call('XADD', KEYS[1], '*', 'id', 1)
redis.call('DEL', KEYS[1])
""",
    2,
    PREFIX + "probe:written",
    PREFIX + "probe:read",
)


class RedisLink:
    """`trouble` says why Redis cannot be used, from a failure until `mark_up`."""

    def __init__(self, url: str, max_connections: int) -> None:
        self._options = _options(url) | {"max_connections": max_connections}
        self.client: Any = Redis.from_pool(_pool(self._options))
        self._retiring: set[asyncio.Task[None]] = set()
        self.trouble: str | None = None
        self._reported_up = False

    async def execute(self, commands: Sequence[Command]) -> list[Any]:
        """The answers, from one round trip."""
        pipeline = self.client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        # The pipeline's own error would quote the command, and with it a stream's data.
        answers: list[Any] = await pipeline.execute(raise_on_error=False)
        for answer in answers:
            if isinstance(answer, RedisError):
                raise answer
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError  # wait_for, inside redis, can swallow one in Python 3.11
        return answers

    def start_afresh(self) -> None:
        """Leave every open connection, and look the address up again.

        After a failover they lead to the old primary, which still answers but refuses to write.
        """
        old, self.client = self.client, Redis.from_pool(_pool(self._options))
        task = asyncio.create_task(_close_when_idle(old))
        self._retiring.add(task)
        task.add_done_callback(self._retiring.discard)

    async def close(self) -> None:
        for task in self._retiring:
            task.cancel()
        await asyncio.gather(self.client.aclose(), *self._retiring, return_exceptions=True)

    def mark_up(self) -> None:
        if not self._reported_up:
            log("redis up")
        self.trouble, self._reported_up = None, True
        _UP.set(1)

    def mark_down(self, error: Exception) -> None:
        if self.trouble is None:
            log("redis down", logging.WARNING, reason=str(error)[:200])
        self.trouble, self._reported_up = str(unavailable(error)), False
        _UP.set(0)


async def _close_when_idle(client: Any) -> None:
    try:
        await asyncio.sleep(LONGEST_BLOCK_S + _TIMEOUT_S)  # the reads that use it are over by then
    finally:
        with suppress(*FAILURES):
            await client.aclose()


def unavailable(error: Exception) -> ServiceError:
    if isinstance(error, AuthenticationError):
        reason = "Redis refuses the server's password"
    elif isinstance(error, ResponseError):
        reason = f"Redis refuses a command ({str(error).partition(' script: ')[0][:200]})"
    else:
        reason = "Redis is down"
    return ServiceError("redis_unavailable", f"published streams are out of reach: {reason}")


def _options(url: str) -> dict[str, Any]:
    """No error here repeats the URL, which may hold a password."""
    try:
        given: dict[str, Any] = dict(parse_url(url))
    except ValueError as error:
        option = re.match(r"Invalid value for '(\w+)'", str(error))
        advice = (
            f"the URL's {option[1]} is not valid"
            if option
            else "give a URL such as redis://localhost:6379"
        )
        raise OptionError(f"--redis: {advice}") from None
    if "path" not in given and not re.fullmatch(r"/?\d*", urlsplit(url).path):
        raise OptionError("--redis: after the port comes a database's number, such as /0")
    ignored = given.keys() & _IGNORED_OPTIONS
    if given.get("socket_timeout", _TIMEOUT_S) < 2 * LONGEST_BLOCK_S:
        ignored.add("socket_timeout")
    if ignored:
        log("options in the Redis URL are ignored", logging.WARNING, options=sorted(ignored))
    options = {"socket_timeout": _TIMEOUT_S, "socket_connect_timeout": _TIMEOUT_S}
    return options | {name: value for name, value in given.items() if name not in ignored}


def _pool(options: dict[str, Any]) -> ConnectionPool:
    try:
        pool = ConnectionPool(
            **options,
            protocol=2,
            retry=Retry(NoBackoff(), 1),  # for a connection that a restart has left dead
        )
        pool.make_connection()  # type: ignore[no-untyped-call]  # checks the options, offline
    except (TypeError, ValueError, RedisError) as error:
        unknown = re.search(r"keyword argument ('.{1,40}')", str(error))
        problem = f"cannot take the option {unknown[1]}" if unknown else "has an invalid option"
        raise OptionError(f"--redis: this URL {problem}") from None
    return pool
