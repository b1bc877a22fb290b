"""Publishing audio that the server captures itself, such as its microphone's."""

import asyncio

from streamfe import FrontEnd
from streamfe.errors import OptionError
from streamfe.presets import resolve
from streamfe.protocol import encode_text
from streamfe_server import metrics
from streamfe_server.core.query import NAME_RULE, is_stream_name
from streamfe_server.core.service import Service
from streamfe_server.core.session import Session
from streamfe_server.core.state import StateFile
from streamfe_server.publishing.batch import Batch
from streamfe_server.publishing.hub import Publication
from streamfe_server.source import Source


class Publisher:
    """Is built before the server listens, so that a bad option or state file stops it at once."""

    def __init__(self, source: Source, service: Service) -> None:
        if not is_stream_name(source.name):
            raise OptionError(NAME_RULE)
        config = resolve(source.preset, source.options)
        front_end = FrontEnd(config, source.device.sample_rate, trace=True)
        self._source, self._hub = source, service.hub
        self._session = Session(front_end)
        self._state = StateFile(front_end, source.state)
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
