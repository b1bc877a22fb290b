"""The driver of a stream, whatever carries its audio.

An adapter gives it audio and control messages. It computes in slices, taking turns with other
streams, hands the results to the sender and to the hub, and notices when the audio stops.
"""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter, thread_time
from typing import Any, TypeVar

from streamfe import FrontEnd
from streamfe.errors import AudioError
from streamfe.protocol import ServiceError, TimedEvents, encode_text
from streamfe_server.core.alarms import Alarm
from streamfe_server.core.pacing import ChunkWatch, Pacer, RateWatch
from streamfe_server.core.service import Send, Service, tell
from streamfe_server.core.session import Audio, Session
from streamfe_server.metrics import TALLY
from streamfe_server.publishing.batch import Batch
from streamfe_server.publishing.hub import Publication

Result = TypeVar("Result")

_JITTER_S = 0.2  # audio that is less late than this has not stopped, however short the pause


class Stream:
    """Call its coroutines from one task, one at a time, and inside `running`.

    `ready` describes the stream. `send` takes the messages for the sender of the audio, if it
    wants any, and `trace` adds trace messages to them. Audio that is not `live` has no latency to
    measure. `timed_events` ends an utterance by the clock when the audio stops.
    """

    def __init__(
        self,
        service: Service,
        session: Session,
        ready: dict[str, Any],
        send: Send | None = None,
        *,
        trace: bool = False,
        live: bool = True,
        timed_events: bool = True,
    ) -> None:
        self.session = session
        self.ready = ready
        self.active_at = perf_counter()  # when it last took up any work
        self._service = service
        self._send = send
        self._trace = session.tracing = trace
        self._live = live
        self._times_events = live and timed_events
        self._sample_rate = session.front_end.sample_rate
        config = session.front_end.config
        is_cleaned = config.echo != "none" or config.denoise != "none"
        self._pacer = Pacer(service.turns, self._sample_rate, is_cleaned=is_cleaned)
        self._chunks = ChunkWatch(self.active_at)
        self._rate = RateWatch(self._sample_rate * session.decoder.stride)
        self._events = TimedEvents(ready)
        self._stop = Alarm(self._audio_stopped)
        self._telling_of_stop: asyncio.Task[None] | None = None
        self._publication: Publication | None = None

    async def publish(self, name: str, key: str | None = None) -> None:
        """Offer the stream to subscribers, until `unpublish`. This adds to `ready`."""
        publication = Publication.of(name, self.ready, key)
        await self._service.hub.claim(publication)
        self._publication, self.ready = publication, publication.ready
        self.session.stream_id = publication.stream_id
        if self.session.place.frame:  # a front end that was restored does not begin at frame 0
            self._publish([self.session.aside()])

    def unpublish(self, *, may_return: bool) -> None:
        """Subscribers wait a while for a publisher that `may_return`, and else hear `done`."""
        if self._publication is None:
            return
        complete = self.session.ended
        may_return = may_return and not complete
        self._service.hub.release(self._publication, complete=complete, may_return=may_return)
        if may_return and self._times_events and self.session.pause_left_s is not None:
            # Subscribers ignore this if a successor has moved the stream on by then.
            delay = max(self.session.pause_left_s, _JITTER_S)
            asyncio.get_running_loop().call_later(delay, self._publish, [self.session.stop()])

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with self._service.alarms.watching(self._stop):
                yield
        finally:
            if self._telling_of_stop:
                self._telling_of_stop.cancel()
            if self.session.checkup:
                self.session.checkup.close()

    async def audio(self, audio: Audio) -> None:
        """Take PCM bytes, or samples. Returns once the frames are out and the work is paid for."""
        is_pcm, pacer = isinstance(audio, bytes), self._pacer
        stride = self.session.decoder.stride if is_pcm else 1
        arrived = self.active_at = perf_counter()
        if not (length := len(audio)):
            return
        self._stop.at = math.inf  # time that we spend is not the sender's silence
        if is_pcm and (ratio := self._rate.observe(length, arrived)):
            await self.deliver([self._rate_warning(ratio)])
        offset = 0
        while offset < length:
            piece = audio[offset : offset + pacer.slice * stride]
            offset += len(piece)
            self._trace_if_wanted()
            batches = self.session.audio(piece)
            pacer.charge(self.active_at, perf_counter(), len(piece) // stride)
            await self.deliver(batches)
            if offset == length and self._live:
                TALLY.latencies.append(perf_counter() - arrived)
            await pacer.wait()
            self.active_at = perf_counter()
        self._expect_more(length / stride, arrived)

    async def control(self, text: str) -> None:
        """Take one of the protocol's text messages."""
        session = self.session
        began = self.active_at = perf_counter()
        until_stop, self._stop.at = self._stop.at - began, math.inf
        had_snapshots, place = session.snapshots, session.place
        if session.is_slow(text):
            batches, cost = await asyncio.to_thread(_timed, session.control, text)
        else:
            batches, cost = _timed(session.control, text)
        self._pacer.charge(began, began + cost)
        if self._publication and session.snapshots > had_snapshots:
            # The client forgets the audio before a snapshot, so its frames must be safe by then.
            await self._service.hub.settle()
        await self.deliver(batches)
        await self._pacer.wait()
        if self._times_events and session.pause_left_s is not None:
            if session.place[:2] != place[:2]:  # restored, perhaps into an utterance
                until_stop = max(session.pause_left_s, _JITTER_S)
            self._stop.at = perf_counter() + until_stop

    async def pay(self, seconds: float) -> None:
        """Take turns for work that was done for this stream elsewhere, such as decoding."""
        now = perf_counter()
        if self._pacer.charge(now - seconds, now):
            await self._pacer.wait()

    async def on_thread(self, job: Callable[..., Result], *arguments: Any) -> Result:
        """Do work that cannot be cut into slices, and take turns for it."""
        result, cost = await asyncio.to_thread(_timed, job, *arguments)
        await self.pay(cost)
        return result

    async def change_front_end(self, front_end: FrontEnd) -> None:
        """Before any audio: the stream's header has shown that it has another rate."""
        session, rate = self.session, front_end.sample_rate
        if session.front_end.sample_count:
            raise AudioError(
                f"the stream is at {rate} Hz, and the snapshot was made at {self._sample_rate} Hz"
            )
        if session.checkup:
            session.checkup = await self._service.checkup(rate)
        session.front_end, self._sample_rate = front_end, rate
        news = {"sample_rate": rate, "fingerprint": front_end.fingerprint}
        self.ready = self.ready | news
        if self._publication:
            self._publication.ready = self.ready
            self._service.hub.revise(self._publication)
        await self.deliver([session.aside(encode_text("format", **news))])

    async def deliver(self, batches: list[Batch]) -> None:
        """Publish what the session has made, and send it. Waits while the sender is not reading."""
        messages = self._hand_out(batches)
        if self._telling_of_stop:
            await self._telling_of_stop
            self._telling_of_stop = None
        if self._send:
            for message in messages:
                await self._send(message)

    def _trace_if_wanted(self) -> None:
        if self._publication:
            self.session.tracing = self._trace or self._publication.traced

    def _hand_out(self, batches: list[Batch]) -> list[bytes | str]:
        """Publish and count the batches, and return the messages for the sender."""
        if self._publication:
            if self._publication.replaced and self._send:
                raise ServiceError("name_in_use", "another connection has taken the stream's name")
            self._publish(batches)
        messages: list[bytes | str] = []
        for batch in batches:
            TALLY.frames += batch.rows
            if batch.trace and self._trace:
                messages.append(batch.trace)
            if self._send and self._times_events and not batch.private:
                batch = batch.with_timed_events(self._events)
            messages += batch.outgoing(self.ready)
        return messages

    def _expect_more(self, samples: float, arrived: float) -> None:
        """Set the time by which the audio has stopped, after a message that came at `arrived`."""
        if self._times_events:
            next_chunk_s = self._chunks.observe(samples / self._sample_rate, arrived)
            left_s = self.session.pause_left_s
            wait_s = math.inf if left_s is None else next_chunk_s + max(left_s, _JITTER_S)
            self._stop.at = self.active_at + wait_s

    def _rate_warning(self, ratio: float) -> Batch:
        advice = (
            f"Audio arrives at {ratio:.2f} times the declared rate, as if sample_rate were "
            f"{self._sample_rate * ratio:.0f} and not {self._sample_rate}. If it is live, check "
            "sample_rate, encoding and channels."
        )
        return self.session.warning("rate_mismatch", advice)

    def _publish(self, batches: list[Batch]) -> None:
        if publication := self._publication:
            if checkup := self.session.checkup:
                publication.quality = checkup.now
            for batch in batches:
                if not batch.private:
                    publication.reached = batch.after
                    self._service.hub.publish(publication, batch)

    def _audio_stopped(self) -> None:
        stop = self.session.stop()
        self._publish([stop])
        # A client that replays counts on getting the same events each time, so it is told only
        # that the audio stopped, and can make the events itself.
        if not self.session.may_replay:
            stop = stop.with_timed_events(self._events)
        if self._send and stop.messages:
            self._telling_of_stop = asyncio.create_task(tell(self._send, stop.messages[0]))


def _timed(job: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    began = thread_time()
    return job(*arguments), thread_time() - began
