"""The encodings `container` and `opus`: compressed messages become samples for a stream."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import SimpleQueue
from time import perf_counter, thread_time

import numpy as np

from streamfe import FrontEnd
from streamfe.audio.blocks import Block
from streamfe.audio.channels import Selection
from streamfe.audio.clock import FREE_SILENCE_S
from streamfe.audio.containers.units import MAX_UNIT_BYTES
from streamfe.audio.decoders.live import OPUS_RATE, LiveReport, OpusDecoder, decode_container
from streamfe.audio.report import Jump
from streamfe.errors import AudioError
from streamfe.protocol import ServiceError
from streamfe_server.core.query import StreamQuery
from streamfe_server.core.stream import Stream

# Beyond real time, a byte may expand to this much audio. Opus's own silence is several times less.
MAX_SECONDS_A_BYTE = 0.025
MAX_BYTES_WITHOUT_AUDIO = 2 * MAX_UNIT_BYTES
_FREE_S = 10.0
_MOST_HANDED_OVER = 1 << 14  # samples

Build = Callable[[int], Awaitable[FrontEnd]]


def _selection(query: StreamQuery) -> Selection:
    return Selection(query.channel, query.reference_channel, query.track)


class Decompression:
    """What both encodings share: the limit on expansion, and paying for the work."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._opened = perf_counter()
        self._bytes = 0
        self._seconds = self._filled_s = 0.0

    async def feed(self, data: bytes) -> None:
        """Returns once the frames of all the audio that `data` completes are out."""
        raise NotImplementedError

    async def finish(self) -> None:
        """There will be no more."""

    def close(self) -> None:
        pass

    async def _play(self, samples: Block, rate: int) -> None:
        self._seconds += len(samples) / rate
        free_s = _FREE_S + perf_counter() - self._opened + min(self._filled_s, FREE_SILENCE_S)
        if self._seconds > free_s + MAX_SECONDS_A_BYTE * self._bytes:
            raise ServiceError(
                "too_long",
                f"the stream expands to more than {1000 * MAX_SECONDS_A_BYTE:g} ms of audio a "
                "byte, faster than real time: send it as PCM",
            )
        await self._stream.audio(samples)


class Packets(Decompression):
    """A packet holds 120 ms at most, so it is decoded on the spot."""

    def __init__(self, stream: Stream, query: StreamQuery) -> None:
        super().__init__(stream)
        self._decoder = OpusDecoder(query.channels, _selection(query))

    async def feed(self, data: bytes) -> None:
        self._bytes += len(data)
        began = perf_counter()
        blocks = list(self._decoder.decode(data))
        await self._stream.pay(perf_counter() - began)
        for block in blocks:
            await self._play(block, OPUS_RATE)


@dataclass
class _Progress:
    """What the decoder's thread has done in one turn."""

    blocks: list[Block] = field(default_factory=list)
    samples: int = 0
    rate: int = 0
    gaps: list[Jump] = field(default_factory=list)  # just before the blocks
    needs_bytes: bool = False
    is_over: bool = False
    failure: Exception | None = None
    cost: float = 0.0


class Container(Decompression):
    """Decoders pull their bytes, so each stream has a thread, which waits inside its decoder.

    The thread and the stream's task take turns. So at most one message and one block are in
    memory, and a control message finds all the audio before it decoded.
    """

    def __init__(self, stream: Stream, query: StreamQuery, build: Build) -> None:
        super().__init__(stream)
        self._build, self._wanted = build, _selection(query)
        self._loop = asyncio.get_running_loop()
        self._report = LiveReport()
        self._notices_told = self._bytes_at_last_audio = 0
        self._orders: SimpleQueue[bytes | None] = SimpleQueue()  # None: there are no more bytes
        self._reply: asyncio.Future[_Progress] = self._loop.create_future()
        self._thread: threading.Thread | None = None
        self._closed = False
        # The rest belongs to the thread.
        self._unread = bytearray()
        self._at_end = False
        self._progress = _Progress()
        self._turn_began = 0.0

    async def feed(self, data: bytes) -> None:
        self._bytes += len(data)
        if self._bytes - self._bytes_at_last_audio - len(data) > MAX_BYTES_WITHOUT_AUDIO:
            raise AudioError(f"the stream has had no audio for {MAX_BYTES_WITHOUT_AUDIO >> 20} MiB")
        if data:
            await self._take_turns(data)

    async def finish(self) -> None:
        if self._thread:
            await self._take_turns(None)
            if not self._seconds:
                raise AudioError("the stream ended before any of its audio could be decoded")

    def close(self) -> None:
        self._closed = True
        self._orders.put(None)

    async def _take_turns(self, order: bytes | None) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._decode, name="decoder", daemon=True)
            self._thread.start()
        while True:
            self._reply = self._loop.create_future()
            self._orders.put(order)
            progress, order = await self._reply, b""
            await self._pass_on(progress)
            if progress.failure:
                raise progress.failure
            if progress.needs_bytes or progress.is_over:
                return

    async def _pass_on(self, progress: _Progress) -> None:
        stream, session = self._stream, self._stream.session
        await stream.pay(progress.cost)
        if progress.samples:
            if progress.rate != session.front_end.sample_rate:
                await stream.change_front_end(await self._build(progress.rate))
            for jump in progress.gaps:
                self._filled_s += jump.seconds if jump.is_filled else 0
                await stream.deliver([session.gap(f"The stream {jump.predicate}.")])
            self._bytes_at_last_audio = self._bytes
            await self._play(np.concatenate(progress.blocks), progress.rate)
        for notice in self._report.notices[self._notices_told :]:
            self._notices_told += 1
            await stream.deliver([session.warning("suspect_audio", notice)])

    def _decode(self) -> None:
        self._wait_for_a_turn()
        gaps = self._report.gaps
        try:
            for rate, block in decode_container(self._read, self._wanted, self._report):
                if not len(block):
                    continue
                if gaps or self._progress.samples >= _MOST_HANDED_OVER:
                    self._hand_over()
                if self._closed:
                    return
                progress = self._progress
                progress.blocks.append(block)
                progress.samples, progress.rate = progress.samples + len(block), rate
                progress.gaps += gaps
                gaps.clear()
        except Exception as error:
            self._progress.failure = error
        self._progress.is_over = True
        self._hand_over()

    def _read(self, count: int) -> bytes:
        while len(self._unread) < count and not (self._at_end or self._closed):
            self._progress.needs_bytes = True
            self._hand_over()
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data

    def _hand_over(self) -> None:
        progress, self._progress = self._progress, _Progress()
        progress.cost = thread_time() - self._turn_began
        if not self._closed:
            with suppress(RuntimeError):  # the server has stopped
                self._loop.call_soon_threadsafe(self._answer, progress)
            if not progress.is_over:
                self._wait_for_a_turn()

    def _answer(self, progress: _Progress) -> None:
        if not self._reply.done():  # the stream's task may have been cancelled
            self._reply.set_result(progress)

    def _wait_for_a_turn(self) -> None:
        order = self._orders.get()
        self._at_end |= order is None
        self._unread += order or b""
        self._turn_began = thread_time()
