"""Audio as the commands take it in: what to read of a file, and blocks for a front end."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import NDArray

from streamfe.audio.channels import split_reference
from streamfe.audio.files import AudioFile, NoHeaderError, PcmLayout, Source, open_audio
from streamfe.errors import AudioError, StreamfeError

if TYPE_CHECKING:
    from streamfe.frames import Frames
    from streamfe.frontend import FrontEnd
    from streamfe_server.source import Block as AnyBlock


@dataclass(frozen=True)
class Reading:
    """Which part of each file is read, and how audio without a header is laid out."""

    channel: int | None = None
    reference_channel: int | None = None
    track: str | None = None
    raw: PcmLayout | None = None

    @contextmanager
    def open(self, source: Source, *, downmix: bool = True) -> Iterator[AudioFile]:
        try:
            with open_audio(
                source,
                self.channel,
                raw=self.raw,
                track=self.track,
                reference_channel=self.reference_channel,
                downmix=downmix,
            ) as audio:
                yield audio
        except NoHeaderError as error:
            raise AudioError(
                f"{error}. If it is raw PCM, give --sample-rate; if it is telephone audio, give "
                "--encoding"
            ) from None


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples. A microphone's are mono float32, and none if the block is only news."""

    samples: NDArray[Any]
    lost: bool = False  # audio was lost just before these samples
    state: Literal["lost", "back"] | None = None  # the device went away, or has returned
    message: str = ""  # either of those in plain words
    reference: NDArray[Any] | None = None  # what the loudspeaker played meanwhile


def as_block(samples: NDArray[Any], has_reference: bool) -> Block:
    """With a reference, `samples` has two columns: the microphone's and the reference's."""
    if not has_reference:
        return Block(samples)
    heard, reference = split_reference(samples)
    return Block(heard, reference=reference)


def push(front_end: "FrontEnd", block: "AnyBlock") -> "Frames":
    if block.lost:
        front_end.mark_gap()
    # Another program's blocks need only `samples` and `lost`.
    return front_end.push(block.samples, getattr(block, "reference", None))


def frames_of(blocks: Iterable["AnyBlock"], front_end: "FrontEnd") -> Iterator["Frames"]:
    """Runs a front end over blocks: it marks each loss, pushes the samples and flushes at the end.

    There is one `Frames` for each block, and one more from the flush. If the audio ends in an
    error, the flush still comes before it, since what was said cannot be had again.
    """
    try:
        for block in blocks:
            yield push(front_end, block)
    except StreamfeError:
        yield front_end.flush()
        raise
    yield front_end.flush()
