"""Published streams: who holds each name, and how subscribers find its frames.

A stream has an id. A publisher that comes back with the same key gets the same id, takes its
name over from its old connection, and carries on for the same subscribers.
"""

import hashlib
import json
import secrets
import time
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Any, Protocol

from streamfe.protocol import ServiceError
from streamfe.quality import Report
from streamfe_server.publishing.batch import Batch, Place
from streamfe_server.publishing.channel import Channel
from streamfe_server.publishing.directory import Directory

LINGER_S = 15.0  # how long subscribers wait for a publisher that may come back
MAX_LISTED = 1000


@dataclass(eq=False)
class Publication:
    """One connection's claim to a name."""

    name: str
    stream_id: str
    ready: dict[str, Any]
    claim: str = field(default_factory=lambda: secrets.token_hex(8))
    opened: float = field(default_factory=time.time)
    reached: Place = field(default_factory=Place)  # the end of the latest batch
    quality: Report | None = None  # of its last few seconds, if they are measured
    traced: bool = False  # a subscriber wants trace messages
    replaced: bool = False  # the name has passed to another connection

    @classmethod
    def of(cls, name: str, ready: dict[str, Any], key: str | None = None) -> "Publication":
        identity = [name, key or secrets.token_hex(), ready["fingerprint"], ready["dtype"]]
        stream_id = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]
        return cls(name, stream_id, {**ready, "name": name, "stream_id": stream_id})


class Hub(Protocol):
    @property
    def trouble(self) -> str | None:
        """Why nothing can be published just now, if that is so."""

    async def claim(self, publication: Publication) -> None: ...

    def revise(self, publication: Publication) -> None:
        """Its `ready` has changed: a container's header has given the true sample rate."""

    def publish(self, publication: Publication, batch: Batch) -> None:
        """Never waits. It may be called after `release`."""

    async def settle(self) -> None:
        """Wait until what was published would survive this process."""

    def release(self, publication: Publication, *, complete: bool, may_return: bool) -> None: ...

    def subscribe(
        self, name: str, stream_id: str | None, trace: bool
    ) -> AbstractAsyncContextManager[Channel]:
        """The stream `stream_id` if any of it is left, or else whichever has the name."""

    def directory(self) -> AbstractAsyncContextManager[Directory]:
        """The live streams, kept up to date while the context lasts."""

    async def streams(self) -> list[dict[str, Any]]:
        """The `ready` of each live stream with its `quality`, up to MAX_LISTED."""

    async def run(self) -> None:
        """Work in the background until cancelled."""


def name_in_use(name: str) -> ServiceError:
    return ServiceError("name_in_use", f"the name {name!r} is in use by another connection")


def no_such_stream(name: str) -> ServiceError:
    return ServiceError(
        "no_such_stream", f"no stream is named {name[:128]!r}: GET /v1/streams lists them"
    )
