"""One stream's side of the protocol, without sockets or clocks: messages in, batches out."""

import base64
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe import FrontEnd
from streamfe.audio.channels import split_reference
from streamfe.audio.pcm import PcmDecoder
from streamfe.engine.framing import MAX_FLOAT
from streamfe.errors import SnapshotError
from streamfe.frames import FLAGS, SPEECH, SPEECH_CHANGED, EchoReport, Event, Frames
from streamfe.protocol import (
    AUDIO_STOPPED,
    MARK_BYTES,
    VERSION,
    Pcm,
    ServiceError,
    decode_text,
    encode_text,
    frames_message,
    pause_flags,
)
from streamfe.warmup import compiled_write_marks
from streamfe_server import metrics
from streamfe_server.core.bookmark import add_bookmark, read_bookmark
from streamfe_server.core.checkup import Checkup
from streamfe_server.core.trace import Tracer
from streamfe_server.publishing.batch import Batch, Place, gap_message

Audio = bytes | NDArray[Any]  # PCM as the decoder expects it, or samples

SHORT_TEXT = 100  # characters: enough for any message but `restore`
_FEW_FRAMES = 100
_MESSAGE_VALUES = 2**16  # keeps a frames message well under the 1 MiB that many clients allow
_BAD_REFERENCE = (
    "The reference holds NaN, infinity or floats far outside [-1, 1]. Such samples count as "
    "silence, so their echo stays: divide 16-bit values by 32768."
)


class Session:
    """`audio` and `control` take the client's messages. Any error ends the session.

    With `has_reference`, samples have two columns: the microphone, and what the loudspeaker played.
    A `checkup` hears the same audio as the front end.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        decoder: PcmDecoder | None = None,
        dtype: str = "float32",
        *,
        has_reference: bool = False,
        checkup: Checkup | None = None,
    ) -> None:
        self.front_end = front_end
        self.decoder = decoder or PcmDecoder()
        self.dtype = dtype
        self.checkup = checkup
        self.place = Place(frame=front_end.frame_count)
        self.stream_id: str | None = None  # if the stream is published
        self.tracing = False
        self.ended = False
        self.snapshots = 0
        self.may_replay = False  # the client has used `snapshot` or `restore`
        self.pause_left_s: float | None = None  # before the open utterance ends, if there is one
        config = front_end.config.model_dump()
        self._pause_s = config.get("pause_ms", 600) / 1000
        self._frame_s = 1 / front_end.config.frame_rate
        self._pause_flags = pause_flags(config)
        self._message_rows = max(1, _MESSAGE_VALUES // front_end.dim)
        self._write_marks = compiled_write_marks()
        self._untouched = True
        self._has_reference = has_reference
        self._told_of_bad_reference = False
        self._notices_told = 0  # of the front end's
        self._controls: dict[str, Callable[[dict[str, Any]], list[Batch]]] = {
            "flush": self._flush,
            "reset": self._reset,
            "snapshot": self._snapshot,
            "restore": self._restore,
            "gap": lambda _: [self.gap("The sender lost audio.")],
            "keepalive": lambda _: [],
            "end": self._end,
        }

    def describe(self, config: dict[str, Any]) -> dict[str, Any]:
        """The fields of `ready`."""
        front_end, rate = self.front_end, self.front_end.config.frame_rate
        return {
            "version": VERSION,
            "dim": front_end.dim,
            "dtype": self.dtype,
            "frame_rate": int(rate) if rate.is_integer() else rate,
            "lookahead_frames": front_end.lookahead_frames,
            "sample_rate": front_end.sample_rate,
            "fingerprint": front_end.fingerprint,
            "config": config,
            "environments": list(front_end.environments),
            "speech_probability": True,
            "audio_rate": front_end.config.analysis_rate if front_end.config.audio else None,
        }

    def audio(self, audio: Audio) -> list[Batch]:
        self._untouched = False
        samples = self.decoder.decode(audio) if isinstance(audio, bytes) else audio
        front_end, reference = self.front_end, None
        warnings = [self.warning("suspect_audio", text) for text in self.decoder.take_warnings()]
        if self._has_reference:
            samples, reference = split_reference(samples)
            if (mended := _without_bad_samples(reference)) is not reference:
                if not self._told_of_bad_reference:
                    warnings.append(self.warning("bad_reference", _BAD_REFERENCE))
                reference, self._told_of_bad_reference = mended, True
        second = front_end.sample_count // front_end.sample_rate
        frames = front_end.push(samples, reference)
        is_judged = self.checkup and self.checkup.hear(samples, front_end.echo)
        batches = self.batches(frames)
        if is_judged and self.tracing:
            batches += self._quality()
        if front_end.sample_count // front_end.sample_rate > second and (echo := front_end.echo):
            batches.append(self.aside(_report(echo, self.place.frame)))
        for notice in front_end.notices[self._notices_told :]:
            self._notices_told += 1
            warnings.append(self.warning("front_end", notice))
        return batches + warnings

    def control(self, text: str) -> list[Batch]:
        fields = decode_text(text)
        kind = fields["type"]
        if kind not in self._controls:
            known = ", ".join(self._controls)
            raise ServiceError("bad_message", f"unknown type {kind[:40]!r}: use {known}")
        if unknown := fields.keys() - {"type", "state" if kind == "restore" else "type"}:
            raise ServiceError(
                "bad_message",
                f"{kind} has no field {min(unknown)[:40]!r}; a stream's format and options are "
                "set in the query, once",
            )
        batches = self._controls[kind](fields)
        self._untouched &= kind == "keepalive"
        return batches

    def is_slow(self, text: str) -> bool:
        """Whether `control` may take long enough to belong on a thread. It cannot be sliced."""
        if len(text) > SHORT_TEXT:
            return True
        kind = decode_text(text)["type"]
        holds_frames = self.front_end.lookahead_frames > _FEW_FRAMES
        return kind in ("snapshot", "restore", "reset") or (holds_frames and kind != "keepalive")

    def batches(self, frames: Frames) -> list[Batch]:
        count, step = len(frames), self._message_rows
        if 0 < count <= step:
            batches = [self._batch(frames)]
        else:
            batches = [self._batch(frames[i : i + step]) for i in range(0, count, step)]
        if frames.audio is not None and frames:
            batches = batches or [self.aside()]
            audio = Pcm.of(frames.audio, frames.audio_start)
            for batch in batches:  # the first takes it all
                batch.audio, audio = audio, audio.since(audio.end)
        return batches

    def flush(self) -> list[Batch]:
        """End the utterance, with the frames that were held back."""
        frames = self.front_end.flush()
        batches = self.batches(frames)
        end = self.place.frame
        batches += [self._notice(_announce(e)) for e in frames.events if e.frame == end]
        self.pause_left_s = None
        return batches

    def gap(self, message: str) -> Batch:
        """Audio is missing here."""
        self.front_end.mark_gap()
        if self.checkup:
            self.checkup.meter.mark_gap()
        return self._notice(gap_message(self.place.frame, None, "audio_lost", message))

    def stop(self) -> Batch:
        """The audio has stopped inside an utterance. The front end is not told."""
        self.pause_left_s = None
        return self.aside(encode_text(AUDIO_STOPPED, frame=self.place.frame))

    def aside(self, *texts: str, private: bool = False) -> Batch:
        """Messages that take up no place in the stream, as a replay need not repeat them."""
        return Batch(self.place, self.place, list(texts), private=private)

    def warning(self, code: str, message: str) -> Batch:
        return self.aside(encode_text("warning", code=code, message=message), private=True)

    def _batch(self, frames: Frames) -> Batch:
        before, rows = self.place, len(frames.features)
        marks = bytearray(MARK_BYTES * rows)
        has_events = self._write_marks(frames.full_marks(), marks)
        self._advance(marks[::MARK_BYTES])
        trace = self._tracer.message(self.front_end, frames, self.checkup) if self.tracing else None
        messages: list[bytes | str] = [frames_message(frames, self.dtype, marks)]
        if has_events:
            messages += _events_by_row(frames)
        return Batch(before, self.place, messages, rows, trace)

    def _quality(self) -> list[Batch]:
        """Like a trace message, it goes only to those who ask for them."""
        if self.checkup is None:
            return []
        return [Batch(self.place, self.place, [], trace=self.checkup.message())]

    @cached_property
    def _tracer(self) -> Tracer:
        return Tracer(self.front_end.config)

    def _advance(self, flags: bytearray) -> None:
        """Move the place and the pause on, over rows with these flags."""
        self.place = Place(self.place.epoch, self.place.frame + len(flags))
        if not flags[-1] & SPEECH:
            self.pause_left_s = None
            return
        up_to_last_speech = len(flags.rstrip(self._pause_flags))
        if up_to_last_speech or self.pause_left_s is None:
            self.pause_left_s = self._pause_s
        self.pause_left_s -= (len(flags) - up_to_last_speech) * self._frame_s

    def _notice(self, text: str) -> Batch:
        before = self.place
        self.place = before._replace(notices=before.notices + 1)
        return Batch(before, self.place, [text])

    def _new_epoch(self, kind: str, **fields: int) -> Batch:
        before = self.place
        self.place = Place(before.epoch + 1, self.front_end.frame_count)
        if self.stream_id:
            fields["epoch"] = self.place.epoch
        return Batch(before, self.place, [encode_text(kind, **fields)])

    def _flush(self, _: object) -> list[Batch]:
        held = self.flush()
        return [*held, self._notice(encode_text("flushed", frames=self.place.frame))]

    def _reset(self, _: object) -> list[Batch]:
        self.front_end.reset()
        self.decoder.reset()
        self.pause_left_s = None
        return [self._new_epoch("reset")]

    def _snapshot(self, _: object) -> list[Batch]:
        self.snapshots += 1
        self.may_replay = True
        state = self.front_end.snapshot()
        if self.stream_id:
            state = add_bookmark(state, self.stream_id, self.place)
        reply = encode_text("snapshot", state=base64.b64encode(state).decode(), **self._totals())
        return [self.aside(reply, private=True)]

    def _restore(self, fields: dict[str, Any]) -> list[Batch]:
        try:
            state = base64.b64decode(fields["state"], validate=True)
        except (KeyError, TypeError, ValueError):
            raise SnapshotError("restore needs `state`: the base64 text of a snapshot") from None
        self.front_end.restore(state)
        self.decoder.reset()
        self.may_replay = True
        frame = self.front_end.frame_count
        # The snapshot may lie inside an utterance. If not, receivers ignore a stop.
        self.pause_left_s = self._pause_s if frame else None
        if not self._untouched:
            return [self._new_epoch("restored", **self._totals())]
        # As a connection's first message it resumes a stream, and subscribers must not notice.
        self.place = Place(frame=frame)
        if self.stream_id:
            self.place = read_bookmark(state, self.stream_id, frame)
        return [self.aside(encode_text("restored", **self._totals()), private=True), self.aside()]

    def _end(self, _: object) -> list[Batch]:
        self.ended = True
        batches = self.flush()
        if self.checkup and self.front_end.sample_count:
            self.checkup.meter.flush()
            batches += self._quality()  # traced or not: a subscriber may be about to ask
        if self.decoder.pending_bytes:
            advice = "The audio ends inside a sample: check `encoding` and `channels`."
            batches.append(self.warning("partial_sample", advice))
        return [*batches, self.aside(encode_text("done", frames=self.place.frame), private=True)]

    def _totals(self) -> dict[str, int]:
        return {"frames": self.front_end.frame_count, "samples": self.front_end.sample_count}


def _without_bad_samples(reference: NDArray[Any]) -> NDArray[Any]:
    """The same array if it has none. They are judged one by one, so that a replay agrees."""
    if reference.dtype.kind != "f" or (is_good := np.abs(reference) <= MAX_FLOAT).all():
        return reference
    return np.where(is_good, reference, 0)


def _report(echo: EchoReport, frame: int) -> str:
    delay_ms = None if echo.delay_ms is None else round(echo.delay_ms, 1)
    return encode_text("echo", frame=frame, delay_ms=delay_ms, removed_db=round(echo.removed_db, 1))


def _events_by_row(frames: Frames) -> Iterator[str]:
    """A split by `max_speech_ms` lies before the row that decides it, which a replay must know."""
    for row in np.flatnonzero(frames.marks[:, FLAGS] >= SPEECH_CHANGED).tolist():
        frame = frames.start + row
        for event in frames[row : row + 1].events:
            if event.frame < frame:
                yield encode_text(event.type, frame=event.frame, decided_at=frame)
            elif event.frame == frame:  # the end that a flush makes comes after the last row
                yield _announce(event)


def _announce(event: Event) -> str:
    if event.environment is None:
        return encode_text(event.type, frame=event.frame)
    metrics.ENVIRONMENTS.labels(event.environment).inc()
    return encode_text(event.type, frame=event.frame, environment=event.environment)
