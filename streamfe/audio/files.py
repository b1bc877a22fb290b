"""Audio from files and pipes, block by block, so that memory does not grow with their length."""

import io
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from streamfe.audio import wav
from streamfe.audio.pcm import PcmDecoder
from streamfe.audio.wav import PcmLayout
from streamfe.errors import AudioError, StreamfeError

__all__ = ["AudioFile", "PcmLayout", "find_audio", "open_audio", "read_audio"]

Source = str | os.PathLike[str] | IO[bytes]
Block = NDArray[Any]

AUDIO_SUFFIXES = frozenset({
    ".aif", ".aifc", ".aiff", ".au", ".caf", ".flac", ".mp3", ".nist", ".oga", ".ogg", ".opus",
    ".rf64", ".snd", ".sph", ".voc", ".w64", ".wav", ".wave",
})  # fmt: skip
BLOCK_SIZE = 1 << 16
_MAX_BLOCK_VALUES = 1 << 20  # samples times channels
_HEAD_BYTES = 4096
_SIGNATURES = re.compile(rb"RIF[FX]|RF64|riff\.|FORM|fLaC|OggS|NIST_1A|caff|\.snd|ID3[\2-\4]\0")
_MP3_SYNC = rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"  # too short a sign to overrule `raw`
_FOREIGN = {
    rb"....ftyp": "MP4 or M4A",
    rb"\x1a\x45\xdf\xa3": "WebM or Matroska",
    rb"\x30\x26\xb2\x75": "WMA",
    rb"#!AMR": "AMR",
    rb"\xff[\xf1\xf9]": "AAC",
    rb"NIST_1A.*shorten": "shorten-compressed SPHERE",
}
# libsndfile shortens a truncated file without an error, and only its log tells.
_LOGGED_SIZES = re.compile(
    r"^ *(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)", re.M
)
_LOGGED_TRUNCATION = ("lacks an end-of-stream bit", "Seems to be a truncated file")


class NoHeaderError(AudioError):
    """Bytes in no known format. They may be raw PCM."""


@dataclass(frozen=True, slots=True)
class AudioFile:
    """Open audio. `length` counts samples per channel, and is None where the file does not say."""

    name: str
    sample_rate: int
    channels: int
    length: int | None
    _read: Callable[[int], Iterator[Block]]
    _channel: int | None = None
    notices: list[str] = field(default_factory=list)

    def blocks(self, size: int = BLOCK_SIZE) -> Iterator[Block]:
        """Arrays for `FrontEnd.push`, of at most `size` samples. A pipe's come as they arrive."""
        empty = True
        try:
            for block in self._read(max(1, min(size, _MAX_BLOCK_VALUES // self.channels))):
                empty = False
                if self.channels == 1 or self._channel is not None:
                    block = np.ascontiguousarray(block[:, self._channel or 0])
                yield block
        except OSError as error:
            raise AudioError(f"cannot read {self.name}: {error.strerror}") from None
        if empty:
            raise AudioError(f"{self.name} is empty: it holds no samples")


@contextmanager
def open_audio(
    source: Source, channel: int | None = None, *, raw: PcmLayout | None = None, log: bool = True
) -> Iterator[AudioFile]:
    """Open a path, or a binary file or pipe, in any format that soundfile reads.

    `channel` picks one channel, counting from 0; otherwise blocks hold them all, and `push` takes
    their mean. `raw` describes audio that has no header, and is ignored for audio that has one.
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
        audio = _open(stack, file, name, raw)
        if channel is not None and not 0 <= channel < audio.channels:
            raise AudioError(
                f"{name} has no channel {channel}: it has {audio.channels}, counted from 0"
            )
        yield replace(audio, _channel=channel)


@contextmanager
def naming(audio: AudioFile) -> Iterator[None]:
    """Puts the file's name before a complaint about its rate or its samples."""
    try:
        yield
    except StreamfeError as error:
        raise AudioError(f"{audio.name}: {error}") from None


def read_audio(source: Source, channel: int | None = None) -> tuple[NDArray[np.float32], int]:
    """A whole file as float32 mono in [-1, 1], and its sample rate."""
    parts = []
    with open_audio(source, channel) as audio:
        for block in audio.blocks():
            scaled = block / np.float32(32768) if block.dtype == np.int16 else block
            parts.append(scaled if scaled.ndim == 1 else scaled.mean(axis=1))
    return np.concatenate(parts).astype(np.float32, copy=False), audio.sample_rate


def find_audio(
    folder: str | os.PathLike[str], suffixes: frozenset[str] = AUDIO_SUFFIXES
) -> list[Path]:
    """The audio files in and below a folder, sorted. Hidden files and folders are passed over."""

    def refuse(error: OSError) -> None:
        raise AudioError(f"cannot read the folder {error.filename}: {error.strerror}")

    found, visited = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visited.add(Path(parent).resolve())
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and Path(parent, name).resolve() not in visited
        )
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(path for path in found if path.suffix.lower() in suffixes)


def _open(stack: ExitStack, file: IO[bytes], name: str, raw: PcmLayout | None) -> AudioFile:
    seen = bytearray()  # a pipe cannot give these bytes again

    def read(count: int) -> bytes:
        data = file.read(count)
        seen.extend(data)
        return data

    layout = wav.read_header(read)
    if not seen:
        raise AudioError(f"{name} is empty")
    if layout is not None:
        return _open_pcm(file, name, layout, b"")
    if raw is not None and not _SIGNATURES.match(seen):
        return _open_pcm(file, name, raw, bytes(seen))
    if not file.seekable() or file.tell() != len(seen):
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.write(seen)
        shutil.copyfileobj(file, copy)
        file = copy
    return _open_encoded(stack, file, name)


def _open_pcm(file: IO[bytes], name: str, layout: PcmLayout, head: bytes) -> AudioFile:
    decoder = PcmDecoder(layout.encoding)
    frame_bytes = decoder.stride * layout.channels
    size = layout.size
    if file.seekable():
        here = file.tell()
        available = file.seek(0, os.SEEK_END) - here + len(head)
        file.seek(here)
        if size is None or available >= 1 << 32:  # past 4 GB, the header's count has overflowed
            size = available
        elif size // frame_bytes > available // frame_bytes:
            raise _truncated(name, size // frame_bytes, available // frame_bytes)
    length = None if size is None else size // frame_bytes

    def read(count: int) -> Iterator[Block]:
        align = _Aligner() if layout.padded_24_bit else bytes
        receive = getattr(file, "read1", file.read)
        pending, done = head, 0
        while length is None or done < length:
            wanted = (count if length is None else min(count, length - done)) * frame_bytes
            if len(pending) < frame_bytes:
                if not (data := receive(wanted - len(pending))):
                    break
                pending += data
            if whole := min(wanted, len(pending) - len(pending) % frame_bytes):
                yield decoder.decode(align(pending[:whole])).reshape(-1, layout.channels)
                pending, done = pending[whole:], done + whole // frame_bytes
        if length is not None and done < length:
            raise _truncated(name, length, done)

    return AudioFile(name, layout.sample_rate, layout.channels, length, read)


class _Aligner:
    """Moves 24-bit samples to the top of their four bytes, if they lie at the bottom.

    The standard wants them at the top, and ALSA puts them at the bottom. Only the data tells which.
    """

    def __init__(self) -> None:
        self._at_bottom: bool | None = None

    def __call__(self, data: bytes) -> bytes:
        words = np.frombuffer(data, "<u4")
        if self._at_bottom is None and words.any():
            self._at_bottom = bool((words & 0xFF).any() and np.isin(words >> 24, (0, 0xFF)).all())
        return (words << 8).astype("<u4").tobytes() if self._at_bottom else data


class _Forward(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after every read, which upsets MP3 and fails on FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


def _open_encoded(stack: ExitStack, file: IO[bytes], name: str) -> AudioFile:
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    try:
        sound = stack.enter_context(_Forward(_nameless(file)))
    except soundfile.LibsndfileError as error:
        raise _unreadable(name, head, error) from None

    log = sound.extra_info
    sizes = [(int(stated), int(found)) for stated, found in _LOGGED_SIZES.findall(log)]
    # Some writers miscount a header by a few bytes.
    if any(stated > found + 8 and not wav.is_placeholder(stated) for stated, found in sizes) or any(
        sign in log for sign in _LOGGED_TRUNCATION
    ):
        raise AudioError(f"{name} is truncated: it ends before its audio does")
    length: int | None = sound.frames if 0 < sound.frames < 1 << 62 else None
    if sound.format == "NIST" and (count := re.search(rb"sample_count -i (\d{1,18})", head)):
        length = int(count[1])
    if sound.format == "MP3" and b"Xing" not in head and b"Info" not in head:
        length = None  # a guess from the bit rate

    def read(count: int) -> Iterator[Block]:
        done = 0
        try:
            while len(block := sound.read(count, dtype="float32", always_2d=True)):
                done += len(block)
                yield block
        except soundfile.LibsndfileError as error:
            raise AudioError(
                f"{name} is truncated or damaged after {done / sound.samplerate:.1f} s "
                f"({error.error_string})"
            ) from None
        if length is not None and done < length:
            raise _truncated(name, length, done)

    return AudioFile(name, sound.samplerate, sound.channels, length, read)


def _nameless(file: IO[bytes]) -> object:
    """The file in a form that soundfile judges by its content, and not by its extension."""
    if isinstance(file, io.BufferedReader | io.BufferedRandom):
        # By descriptor, libsndfile reads without calling back into Python. It closes its copy.
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        return os.dup(file.fileno())

    def seek(offset: int, whence: int = os.SEEK_SET) -> None:
        with suppress(ValueError, OverflowError, OSError):  # a damaged header may point anywhere
            file.seek(offset, whence)

    return SimpleNamespace(read=file.read, tell=file.tell, seek=seek)


def _truncated(name: str, promised: int, found: int) -> AudioError:
    return AudioError(
        f"{name} is truncated: its header promises {promised} samples and it holds {found}"
    )


def _unreadable(name: str, head: bytes, error: Any) -> AudioError:
    for pattern, kind in _FOREIGN.items():
        if re.match(pattern, head, re.S):
            return AudioError(
                f"{name} is {kind}, which is unsupported: convert it with ffmpeg -i FILE out.wav"
            )
    if _SIGNATURES.match(head) or re.match(_MP3_SYNC, head):
        return AudioError(
            f"{name} is truncated, damaged or in an unsupported encoding ({error.error_string})"
        )
    return NoHeaderError(
        f"{name} is in an unsupported format: it has no header of WAV, FLAC, Ogg, MP3, AIFF, "
        "SPHERE or the like"
    )
