"""Publishing audio that the server captures itself, such as its microphone's."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from streamfe import FrontEnd
from streamfe.errors import OptionError
from streamfe.presets import resolve
from streamfe.protocol import encode_text
from streamfe_server.core.checkup import Checkup
from streamfe_server.core.query import NAME_RULE, is_stream_name
from streamfe_server.core.service import Service
from streamfe_server.core.session import Session
from streamfe_server.core.state import StateFile
from streamfe_server.core.stream import Stream
from streamfe_server.source import Block, Source


class MicrophoneStream:
    """Is built before the server listens, so that a bad option or state file stops it at once."""

    def __init__(self, source: Source, service: Service) -> None:
        if not is_stream_name(source.name):
            raise OptionError(NAME_RULE)
        config = resolve(source.preset, source.options)
        front_end = FrontEnd(config, source.device.sample_rate, trace=True)
        self._source = source
        self._state = StateFile(front_end, source.state)
        is_checked = service.settings.check_audio != "none"
        session = Session(
            front_end,
            has_reference=getattr(source.device, "has_reference", False),
            checkup=Checkup(front_end.sample_rate) if is_checked else None,
        )
        ready = session.describe(service.catalogue.public_config(front_end))
        ready |= {"preset": source.preset, "device": source.device.name}
        self._stream = Stream(service, session, ready)

    async def claim(self) -> None:
        await self._stream.publish(self._source.name)

    async def run(self) -> None:
        """Publish until `stop`."""
        stream, loop = self._stream, asyncio.get_running_loop()
        blocks = self._source.device.blocks()

        def next_block() -> Block | None:
            self._state.save_if_due()
            return next(blocks, None)

        # A thread of its own: waiting for a device must not hold one that other streams need.
        reader = ThreadPoolExecutor(1, "microphone")
        try:
            with stream.running():
                while (block := await loop.run_in_executor(reader, next_block)) is not None:
                    await self._take(block)
                await stream.deliver(stream.session.flush())
        finally:
            # Subscribers are not told that it is over: they find the name again after a restart.
            stream.unpublish(may_return=True)
            saved = loop.run_in_executor(reader, self._state.save)
            reader.shutdown(wait=False)
            await saved

    def stop(self) -> None:
        self._source.device.stop()

    async def _take(self, block: Block) -> None:
        stream, session = self._stream, self._stream.session
        if block.state:
            news = encode_text("source", state=block.state, message=block.message)
            await stream.deliver([session.aside(news)])
        if block.lost:
            await stream.deliver([session.gap(block.message)])
        reference = getattr(block, "reference", None)
        both = block.samples if reference is None else np.column_stack([block.samples, reference])
        await stream.audio(both)
