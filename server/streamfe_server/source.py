"""Publishing audio that the server captures itself, such as its microphone's."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamfe import FrontEnd, StreamfeError
from streamfe.errors import OptionError, SnapshotError
from streamfe.formats.atomic import atomic_write
from streamfe.presets import resolve
from streamfe.protocol import encode_text
from streamfe_server import metrics
from streamfe_server.hub import Publication
from streamfe_server.query import is_stream_name
from streamfe_server.service import Service
from streamfe_server.session import Batch, Session

_SAVE_EVERY_S = 60.0
_MAX_STATE_BYTES = 2**28


class Block(Protocol):
    @property
    def samples(self) -> NDArray[np.float32]: ...
    @property
    def lost(self) -> bool: ...
    @property
    def state(self) -> str | None: ...
    @property
    def message(self) -> str: ...


class Device(Protocol):
    """What `streamfe_clients.microphone.Microphone` offers."""

    name: str
    sample_rate: int

    def blocks(self) -> Iterator[Block]: ...
    def stop(self) -> None: ...


@dataclass(frozen=True)
class Source:
    """A device to publish as `name`. The file `state` keeps its adaptation between runs."""

    device: Device
    preset: str = "robust"
    options: Mapping[str, Any] = field(default_factory=dict)
    state: Path | None = None
    name: str = "mic"


class Publisher:
    """Is built before the server listens, so that a bad option or state file stops it at once."""

    def __init__(self, source: Source, service: Service) -> None:
        if not is_stream_name(source.name):
            raise OptionError("a stream's name is 1 to 128 printable characters, and not . or ..")
        config = resolve(source.preset, source.options)
        front_end = FrontEnd(config, source.device.sample_rate, trace=True)
        self._source, self._hub = source, service.hub
        self._session = Session(front_end)
        self._state = _StateFile(front_end, source.state)
        ready = self._session.describe(service.catalogue.public_config(front_end))
        ready |= {"preset": source.preset, "device": source.device.name}
        self._publication = Publication.of(source.name, ready)

    async def claim(self) -> None:
        await self._hub.claim(self._publication)

    async def run(self) -> None:
        """Publish until `stop`."""
        try:
            await asyncio.to_thread(self._capture, asyncio.get_running_loop())
        finally:
            # Subscribers are not told that it is over: they find the name again after a restart.
            self._hub.release(self._publication, complete=False, may_return=True)

    def stop(self) -> None:
        self._source.device.stop()

    def _capture(self, loop: asyncio.AbstractEventLoop) -> None:
        session = self._session
        try:
            for block in self._source.device.blocks():
                batches = []
                if block.state:
                    news = encode_text("source", state=block.state, message=block.message)
                    batches.append(session.notice(news))
                if block.lost:
                    batches.append(session.gap(block.message))
                session.tracing = self._publication.traced
                batches += session.batches(session.front_end.push(block.samples))
                loop.call_soon_threadsafe(self._publish, batches)
                self._state.save_if_due()
            loop.call_soon_threadsafe(self._publish, session.batches(session.front_end.flush()))
        finally:
            self._state.save()

    def _publish(self, batches: list[Batch]) -> None:
        for batch in batches:
            metrics.FRAMES.inc(batch.end - batch.start)
            self._hub.publish(self._publication, batch)


@contextmanager
def kept_state(front_end: FrontEnd, path: Path | None) -> Iterator[Callable[[], None]]:
    """Start from the adaptation in `path`, and save it at the end.

    Call the function that this yields between pushes: it also saves once a minute.
    """
    state = _StateFile(front_end, path)
    try:
        yield state.save_if_due
    finally:
        state.save()


class _StateFile:
    def __init__(self, front_end: FrontEnd, path: Path | None) -> None:
        self._front_end, self._path = front_end, path
        if path is not None and path.exists():
            self._load(path)
        self.save()  # a file that cannot be written is found out now, not after an hour

    def save(self) -> None:
        self._due = time.monotonic() + _SAVE_EVERY_S
        if self._path is not None:
            with atomic_write(self._path) as file:
                file.write(self._front_end.snapshot())

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            try:
                self.save()
            except StreamfeError as error:  # a full disk is no reason to stop listening
                logging.getLogger("streamfe.server").warning("%s", error)

    def _load(self, path: Path) -> None:
        if not path.is_file() or path.stat().st_size > _MAX_STATE_BYTES:
            raise SnapshotError(f"{path} is not a state file")
        if not (state := path.read_bytes()):
            return
        try:
            self._front_end.restore(state)
        except SnapshotError as error:
            raise SnapshotError(
                f"cannot use the state in {path} ({error}). To start afresh, delete it or name "
                "another file"
            ) from None
        self._front_end.flush()  # the last run's audio does not run on into this one's
