"""The unit in which a stream's messages are delivered and published, and its place in the stream.

A publisher that replays its audio produces the same places again, however the audio is cut up.
Comparing places is therefore all that it takes to drop what is repeated and to find what is lost.
Audio does not keep step with the frames, so it is compared by its own sample numbers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from streamfe.protocol import (
    AUDIO_STOPPED,
    Pcm,
    TimedEvents,
    decode_text,
    drop_rows,
    encode_text,
    no_rows,
    with_audio,
)
from streamfe_server import metrics

_SAMPLES_A_ROW = 160  # as much audio as weighs the same as one row


class Place(NamedTuple):
    """A point between two of a stream's messages. Later places compare as greater."""

    epoch: int = 0  # how often `reset` or `restore` has changed the frame numbers
    frame: int = 0  # the next frame's index
    notices: int = 0  # messages such as `flushed` since the last frame


@dataclass(slots=True)
class Batch:
    """The messages that take a stream from the place `before` to the place `after`.

    With `rows`, they are one frames message and then its events. A message that a replay would
    not repeat, such as news of the microphone, leaves the place as it was.
    """

    before: Place
    after: Place
    messages: list[bytes | str]
    rows: int = 0
    trace: str | None = None
    private: bool = False  # for the publisher alone
    audio: Pcm | None = None

    @property
    def weight(self) -> int:
        """How much of a backlog it takes up, in rows."""
        return max(1, self.rows, self.audio.samples // _SAMPLES_A_ROW if self.audio else 0)

    def outgoing(self, ready: Mapping[str, Any]) -> list[bytes | str]:
        """The messages, with the audio put into the frames message."""
        if self.audio is None:
            return self.messages
        if self.rows and isinstance(frames := self.messages[0], bytes):
            return [with_audio(frames, self.audio), *self.messages[1:]]
        return [with_audio(no_rows(ready["dtype"], ready["dim"], self.after.frame), self.audio)]

    def since(self, place: Place, sample: int | None = None) -> "Batch | None":
        """What is new to a receiver at `place`, whose audio has got as far as `sample`."""
        rest = self if self.before >= place else self._messages_since(place)
        if self.audio is None or sample is None or self.after.epoch != place.epoch:
            return rest
        audio = self.audio.since(sample)
        if rest and (rest.rows or audio.samples):
            return replace(rest, audio=audio)
        return Batch(place, place, [], audio=audio) if audio.samples else None

    def _messages_since(self, place: Place) -> "Batch | None":
        if self.after <= place:
            return None
        if not self.rows:
            return self
        old = place.frame - self.before.frame
        messages = [
            drop_rows(message, old) if isinstance(message, bytes) else message
            for message in self.messages
            if isinstance(message, bytes) or _row_of_event(message) >= place.frame
        ]
        return Batch(place, self.after, messages, self.rows - old, audio=self.audio)

    def with_timed_events(self, events: TimedEvents) -> "Batch":
        """The batch for a receiver that gets `utterance_end` in place of `audio_stopped`."""
        if self.rows and len(self.messages) == 1 and not events.interrupted:
            return self
        messages: list[bytes | str] = []
        for message in self.messages:
            if isinstance(message, bytes):
                messages.append(message)
                if events.interrupted and (frame := events.restart(message)) is not None:
                    messages.append(encode_text("utterance_start", frame=frame, timed=True))
            elif events.admits((fields := decode_text(message))["type"]):
                if fields["type"] == AUDIO_STOPPED:
                    message = encode_text("utterance_end", frame=fields["frame"], timed=True)
                messages.append(message)
        return replace(self, messages=messages)


def _row_of_event(text: str) -> int:
    fields = decode_text(text)
    return int(fields.get("decided_at", fields["frame"]))


def gap_message(frame: int, frames: int | None, cause: str, message: str) -> str:
    metrics.GAPS.labels(cause).inc()
    return encode_text("gap", frame=frame, frames=frames, cause=cause, message=message)
