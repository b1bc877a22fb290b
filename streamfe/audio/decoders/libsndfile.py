"""The formats that libsndfile reads, through soundfile."""

import io
import os
from collections.abc import Generator
from contextlib import suppress
from types import SimpleNamespace
from typing import IO

import numpy as np
import soundfile

from streamfe.audio.containers.parts import Part
from streamfe.audio.containers.signatures import UNLISTED
from streamfe.audio.decoders.pieces import Form, Piece


class GaveUpError(Exception):
    """libsndfile cannot open the file, or has stopped before its end."""

    def __init__(self, cause: str, *, recognised: bool = True) -> None:
        super().__init__(cause)
        self.recognised = recognised


class UnseekableSound(soundfile.SoundFile):  # type: ignore[misc]
    """Keeps soundfile from seeking after every read, which upsets its MP3 decoder."""

    def seekable(self) -> bool:
        return False


def decode(file: IO[bytes], part: Part) -> Generator[Piece, None, None]:
    form = None
    try:
        with UnseekableSound(_without_name(file)) as sound:
            # It shortens a truncated VOC, PAF or the like without an error, and only its log tells.
            if "Seems to be a truncated file" in sound.extra_info:
                raise GaveUpError("it ends before its audio does")
            length = _length(sound, part)
            form = Form(sound.samplerate, sound.channels, length)
            yield Piece(form, np.empty((0, sound.channels), np.float32))
            done = 0
            while len(block := sound.read(form.block_size(), dtype="float32", always_2d=True)):
                done += len(block)
                yield Piece(form, block)
    except soundfile.LibsndfileError as error:
        raise GaveUpError(error.error_string.rstrip("."), recognised=form is not None) from None
    if not done or done < (length or 0):
        raise GaveUpError(f"it gives only {done} samples")


def _length(sound: UnseekableSound, part: Part) -> int | None:
    """libsndfile only guesses the length of an MP3 that states none."""
    if part.extent.samples or (sound.format == "MP3" and part.format is UNLISTED):
        return part.extent.samples
    return sound.frames if 0 < sound.frames < 1 << 62 else None


def _without_name(file: IO[bytes]) -> object:
    """The file in a form that soundfile judges by its content, and not by its extension."""
    file.seek(0)
    if isinstance(file, io.BufferedReader | io.BufferedRandom):
        with suppress(io.UnsupportedOperation):  # a member of an archive has no descriptor
            # By descriptor, libsndfile reads without calling back into Python. It closes its copy.
            os.lseek(file.fileno(), 0, os.SEEK_SET)
            return os.dup(file.fileno())

    def seek(offset: int, whence: int = os.SEEK_SET) -> None:
        with suppress(ValueError, OverflowError, OSError):  # a damaged header may point anywhere
            file.seek(offset, whence)

    return SimpleNamespace(read=file.read, tell=file.tell, seek=seek)
