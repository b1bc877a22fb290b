"""The unit in which a stream's messages are delivered and published."""

from dataclasses import dataclass

from streamfe.protocol import encode_text
from streamfe_server import metrics


@dataclass(slots=True)
class Batch:
    """The messages about frames `start` to `end`: those frames, if any, then text."""

    start: int
    end: int
    messages: list[bytes | str]
    trace: str | None = None
    private: bool = False  # for the publisher alone
    rewinds: bool = False  # frame numbers go on from `start`, whatever they had reached


def gap_message(frame: int, frames: int | None, cause: str, message: str) -> str:
    metrics.GAPS.labels(cause).inc()
    return encode_text("gap", frame=frame, frames=frames, cause=cause, message=message)
