"""Mono 16-bit audio, written as it comes: WAV, FLAC, or samples without a header."""

import os
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamfe.formats.atomic import OutputError

FORMATS = ("wav", "flac", "raw")
_UNKNOWN_SIZE = 0xFFFF_FFFF  # readers then go on to the end, as they do for ffmpeg's pipes

Write = Callable[[NDArray[Any]], None]


def format_of(path: str | os.PathLike[str]) -> str:
    name = Path(path).suffix.lower().removeprefix(".")
    if name not in FORMATS:
        choices = ", ".join(f".{known}" for known in FORMATS)
        raise OutputError(f"cannot tell the format of {path}: end its name with one of {choices}")
    return name


@contextmanager
def sound_writer(file: IO[bytes], format: str, sample_rate: int) -> Iterator[Write]:
    """A function that appends floats in [-1, 1]. `file` may be a pipe."""
    if format == "flac":
        with _flac_writer(file, sample_rate) as write:
            yield write
        return

    def append(samples: NDArray[Any]) -> None:
        file.write(_as_int16(samples).astype("<i2").tobytes())

    header = _wav_header(sample_rate, _UNKNOWN_SIZE) if format == "wav" else b""
    file.write(header)
    yield append
    if header and file.seekable():
        size = file.tell() - len(header)
        file.seek(0)
        file.write(_wav_header(sample_rate, size))


def _as_int16(samples: NDArray[Any]) -> NDArray[np.int16]:
    return np.asarray(np.clip(np.rint(samples * 32768), -32768, 32767), np.int16)


def _wav_header(sample_rate: int, size: int) -> bytes:
    whole, size = (size + 36, size) if size + 36 < _UNKNOWN_SIZE else (_UNKNOWN_SIZE,) * 2
    description = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, sample_rate, 2 * sample_rate, 2, 16)
    return struct.pack("<4sI4s24s4sI", b"RIFF", whole, b"WAVE", description, b"data", size)


@contextmanager
def _flac_writer(file: IO[bytes], sample_rate: int) -> Iterator[Write]:
    import av  # libsndfile would pass over a write that fails, and cannot write FLAC to a pipe

    with av.open(file, "w", format="flac") as container:
        stream = container.add_stream("flac", sample_rate, layout="mono")
        assert isinstance(stream, av.AudioStream)

        def append(samples: NDArray[Any]) -> None:
            if len(samples):
                frame = av.AudioFrame.from_ndarray(_as_int16(samples)[None], "s16", "mono")
                frame.sample_rate = sample_rate
                container.mux(stream.encode(frame))

        container.start_encoding()
        yield append
        container.mux(stream.encode(None))
