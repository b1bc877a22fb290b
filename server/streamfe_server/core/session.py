"""One stream's side of the protocol, without sockets or clocks: messages in, batches out."""

import base64
from collections.abc import Callable
from typing import Any

from streamfe import FrontEnd
from streamfe.audio.pcm import PcmDecoder
from streamfe.errors import SnapshotError
from streamfe.frames import Event, Frames
from streamfe.protocol import VERSION, ServiceError, decode_text, encode_frames, encode_text
from streamfe_server import metrics
from streamfe_server.core.trace import trace_message
from streamfe_server.publishing.batch import Batch, gap_message

_MESSAGE_VALUES = 2**16  # keeps a frames message well under the 1 MiB that many clients allow


class Session:
    """`audio` and `control` take the client's messages. Any error ends the session."""

    def __init__(
        self, front_end: FrontEnd, decoder: PcmDecoder | None = None, dtype: str = "float32"
    ) -> None:
        self.front_end = front_end
        self.decoder = decoder or PcmDecoder()
        self.tracing = False
        self.ended = False
        self._dtype = dtype
        self._message_rows = max(1, _MESSAGE_VALUES // front_end.dim)
        self._fresh = True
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
            "dtype": self._dtype,
            "frame_rate": int(rate) if rate.is_integer() else rate,
            "lookahead_frames": front_end.lookahead_frames,
            "sample_rate": front_end.sample_rate,
            "fingerprint": front_end.fingerprint,
            "config": config,
            "environments": list(front_end.environments),
            "speech_probability": True,
        }

    def audio(self, data: bytes) -> list[Batch]:
        self._fresh = False
        return self.batches(self.front_end.push(self.decoder.decode(data)))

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
        return self._controls[kind](fields)

    def batches(self, frames: Frames) -> list[Batch]:
        count, step = len(frames.features), self._message_rows
        if 0 < count <= step:
            batches = [self._batch(frames)]
        else:
            batches = [self._batch(frames[i : i + step]) for i in range(0, count, step)]
        if events := frames.events:
            batches = batches or [Batch(frames.start, frames.start, [])]
            batches[-1].messages += map(_announce, events)
        return batches

    def gap(self, message: str) -> Batch:
        """Audio is missing here."""
        self.front_end.mark_gap()
        frame = self.front_end.frame_count
        return self.notice(gap_message(frame, None, "audio_lost", message))

    def notice(self, text: str, *, private: bool = False, rewinds: bool = False) -> Batch:
        frame = self.front_end.frame_count
        return Batch(frame, frame, [text], private=private, rewinds=rewinds)

    def warning(self, code: str, message: str) -> Batch:
        return self.notice(encode_text("warning", code=code, message=message), private=True)

    def _batch(self, frames: Frames) -> Batch:
        trace = trace_message(self.front_end, frames) if self.tracing else None
        end = frames.start + len(frames.features)
        return Batch(frames.start, end, [encode_frames(frames, self._dtype)], trace)

    def _flush(self, _: object) -> list[Batch]:
        held = self.batches(self.front_end.flush())
        return [*held, self.notice(encode_text("flushed", frames=self.front_end.frame_count))]

    def _reset(self, _: object) -> list[Batch]:
        self.front_end.reset()
        self.decoder.reset()
        return [self.notice(encode_text("reset"), rewinds=True)]

    def _snapshot(self, _: object) -> list[Batch]:
        state = base64.b64encode(self.front_end.snapshot()).decode()
        return [self.notice(encode_text("snapshot", state=state, **self._totals()), private=True)]

    def _restore(self, fields: dict[str, Any]) -> list[Batch]:
        try:
            state = base64.b64decode(fields["state"], validate=True)
        except (KeyError, TypeError, ValueError):
            raise SnapshotError("restore needs `state`: the base64 text of a snapshot") from None
        self.front_end.restore(state)
        self.decoder.reset()
        # On a new connection this resumes a stream, and subscribers must not notice the replay.
        resumes, self._fresh = self._fresh, False
        reply = encode_text("restored", **self._totals())
        return [self.notice(reply, private=resumes, rewinds=not resumes)]

    def _end(self, _: object) -> list[Batch]:
        self.ended = True
        batches = self.batches(self.front_end.flush())
        if self.decoder.pending_bytes:
            advice = "The audio ends inside a sample: check `encoding` and `channels`."
            batches.append(self.warning("partial_sample", advice))
        done = encode_text("done", frames=self.front_end.frame_count)
        return [*batches, self.notice(done, private=True)]

    def _totals(self) -> dict[str, int]:
        return {"frames": self.front_end.frame_count, "samples": self.front_end.sample_count}


def _announce(event: Event) -> str:
    if event.environment is None:
        return encode_text(event.type, frame=event.frame)
    metrics.ENVIRONMENTS.labels(event.environment).inc()
    return encode_text(event.type, frame=event.frame, environment=event.environment)
