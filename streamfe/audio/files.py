"""Audio from files and pipes, block by block, so that memory does not grow with their length.

`containers` divides the bytes into parts, `decoders` turns each part into samples, and `joining`
makes one recording of them. Whatever is left undecoded on the way ends in a notice or an error.
"""

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.blocks import Block, Regrouper, as_float
from streamfe.audio.channels import Selection
from streamfe.audio.decoders.dispatch import decode
from streamfe.audio.decoders.pieces import BLOCK_SIZE, Piece
from streamfe.audio.folders import AUDIO_SUFFIXES, find_audio
from streamfe.audio.joining import check_channels, join
from streamfe.audio.report import NoHeaderError, Report
from streamfe.audio.telephone import layout_for, raw_layout
from streamfe.audio.wav import PcmLayout
from streamfe.errors import AudioError, StreamfeError

__all__ = [
    "AUDIO_SUFFIXES",
    "BLOCK_SIZE",
    "AudioFile",
    "NoHeaderError",
    "PcmLayout",
    "find_audio",
    "naming",
    "open_audio",
    "raw_layout",
    "read_audio",
]

Source = str | os.PathLike[str] | IO[bytes]


class AudioFile:
    """Open audio. `length` counts samples per channel, and is None where the file does not say.

    `channels` is the file's count, and `block_channels` that of its blocks. If it `has_reference`,
    a block's two columns are the microphone and the reference.

    `notices` holds a sentence for each thing that was left out or put right. It grows as the file
    is read, so it is complete only after the last block.
    """

    def __init__(self, pieces: Iterator[Piece], wanted: Selection, report: Report) -> None:
        self._report = report
        self.name: str = report.name
        self.notices: list[str] = report.notices
        with self._reading():
            first = next(pieces, None)
        if first is None:
            raise self._no_samples()
        self._form = first.form
        self.sample_rate: int = first.form.sample_rate
        self.channels: int = first.form.channels
        self.length: int | None = first.form.length
        check_channels(wanted, self.channels, report)
        self.block_channels: int = wanted.width(self.channels)
        self.has_reference: bool = wanted.reference_channel is not None
        self._samples = Regrouper(join(chain([first], pieces), first.form, wanted, report))
        self._is_empty = True

    def blocks(self, size: int = BLOCK_SIZE) -> Iterator[Block]:
        """Arrays for `FrontEnd.push`, of at most `size` samples. A pipe's come as they arrive."""
        with self._reading():
            for block in self._samples.blocks(
                self._form.block_size(size), wait=not self._form.piped
            ):
                self._is_empty = False
                yield np.ascontiguousarray(block[:, 0]) if block.shape[1] == 1 else block
        if self._is_empty:
            raise self._no_samples()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise AudioError(f"cannot read {self.name}: {error.strerror or error}") from None

    def _no_samples(self) -> AudioError:
        if self.notices:
            return self._report.error("is truncated or damaged: none of its audio can be decoded")
        return self._report.error("is empty: it holds no samples")


@contextmanager
def open_audio(
    source: Source,
    channel: int | None = None,
    *,
    raw: PcmLayout | None = None,
    log: bool = True,
    track: int | str | None = None,
    reference_channel: int | None = None,
    downmix: bool = True,
) -> Iterator[AudioFile]:
    """Open a path, or a binary file or pipe, that holds audio or a video in any common format.

    `channel` picks one channel, counting from 0; otherwise blocks hold them all, and `push` takes
    their mean. Surround channels are scaled so that the mean is their downmix, unless `downmix` is
    false. `reference_channel` is the one that holds what a loudspeaker played. `track` picks an
    audio track, by its number from 0 or by its language tag.

    `raw` describes audio that has no header, and is ignored for audio that has one.
    Notices are also logged as warnings on the `streamfe` logger, unless `log` is false.
    """
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source)
            try:
                file: IO[bytes] = stack.enter_context(Path(name).open("rb"))
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", error)
                raise AudioError(f"cannot read {name}: {cause}") from None
        else:
            label = getattr(source, "name", None)
            file, name = source, label if isinstance(label, str) else "the input"
        report = Report(name, log=log)
        pieces = decode(file, layout_for(name, raw), track, report)
        stack.callback(_close, pieces)
        yield AudioFile(pieces, Selection(channel, reference_channel, track, downmix), report)


def _close(pieces: Generator[Piece, None, None]) -> None:
    # If another thread is still inside a decoder, freeing it would crash. It goes with that thread.
    with suppress(ValueError):
        pieces.close()


@contextmanager
def naming(audio: AudioFile) -> Iterator[None]:
    """Puts the file's name before a complaint about its rate or its samples."""
    try:
        yield
    except StreamfeError as error:
        raise AudioError(f"{audio.name}: {error}") from None


def read_audio(
    source: Source, channel: int | None = None, *, track: int | str | None = None
) -> tuple[NDArray[np.float32], int]:
    """A whole file as float32 mono in [-1, 1], and its sample rate."""
    with open_audio(source, channel, track=track) as audio:
        blocks = map(as_float, audio.blocks())
        mono = [block if block.ndim == 1 else block.mean(axis=1) for block in blocks]
    return np.concatenate(mono).astype(np.float32, copy=False), audio.sample_rate
