"""Recordings for training: clean speech in streams, and pairs checked and put in time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from streamfe.audio.files import find_audio, naming, open_audio
from streamfe.audio.resampler import Resampler
from streamfe.audio.samples import to_mono
from streamfe.engine.lanes import Floats
from streamfe.errors import AudioError
from streamfe.frontend import checked_rate

MAX_RECORDING_S = 4 * 3600
MAX_TOTAL_S = 20 * 3600  # all of it is held in memory, at 230 MB an hour
MAX_OFFSET_S = 2.0
STREAM_S = 40  # training streams start cold, and last about this long
_LEAST_PROMINENCE = 20  # over the median; unrelated speech reaches about 15

Stream = list[Floats]  # one speaker's utterances, in order
Labels = NDArray[np.int32]  # one for each frame of an utterance
UNLABELLED = -1
Report = Callable[[str, int, int], None]  # what is being done, how much of it, out of how much


def silently(task: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class Recording:
    path: Path
    speaker: str
    text: str = ""  # in lower case and without punctuation


@dataclass(frozen=True)
class Speech:
    """A clean stream, with each utterance's transcript, and its labels once it is aligned."""

    audio: Stream
    texts: list[str]
    labels: list[Labels] | None = None


@dataclass(frozen=True)
class Pair:
    """The same stream from the clean microphone and from another, sample for sample."""

    clean: Stream
    heard: Stream
    labels: list[Labels] | None = None


def resample(samples: Floats, source: int, target: int) -> Floats:
    if source == target:
        return samples
    resampler = Resampler(source, target)
    return np.concatenate([resampler.push(samples), resampler.flush()])


def read_at(path: Path, rate: int, channel: int | None = None) -> Floats:
    """A whole file as float32 mono at `rate`."""
    blocks, length = [], 0
    with open_audio(path, channel) as audio:
        with naming(audio):
            source = checked_rate(audio.sample_rate)
        for block in audio.blocks():
            with naming(audio):
                blocks.append(to_mono(block / 32768 if block.dtype == np.int16 else block))
            if (length := length + len(block)) > MAX_RECORDING_S * audio.sample_rate:
                raise AudioError(f"{path} is over {MAX_RECORDING_S // 3600} hours long: split it")
    return resample(np.concatenate(blocks), source, rate)


def recordings_in(folder: Path) -> list[Recording]:
    """Every audio file below a folder. Those that share a subfolder are taken as one speaker."""
    return [Recording(path, str(path.parent)) for path in _audio_files(folder)]


def read_speech(
    recordings: list[Recording], rate: int, report: Report = silently, channel: int | None = None
) -> list[Speech]:
    audio = read_all([recording.path for recording in recordings], rate, report, channel)
    return [
        speech
        for _, group in itertools.groupby(recordings, lambda recording: recording.speaker)
        for speech in _streams([(next(audio), recording.text) for recording in group], rate)
    ]


def read_pairs(
    clean: Path, heard: Path, rate: int, report: Report = silently, channel: int | None = None
) -> list[Pair]:
    """The recordings that have the same name, but for the extension, below both folders."""
    ours, theirs = (
        {path.relative_to(folder).with_suffix(""): path for path in _audio_files(folder)}
        for folder in (clean, heard)
    )
    if alone := sorted((ours | theirs)[name] for name in ours.keys() ^ theirs.keys()):
        raise AudioError(
            f"{len(alone)} recordings have no partner of the same name in the other folder, "
            f"such as {alone[0]}"
        )
    recordings = read_all(
        [side[name] for name in ours for side in (ours, theirs)], rate, report, channel
    )
    sides: tuple[list[tuple[Floats, str]], ...] = [], []
    for name in ours:
        aligned = align(next(recordings), next(recordings), rate)
        if aligned is None:
            raise AudioError(
                f"{ours[name]} and {theirs[name]} do not match: a pair is the same speech, "
                f"recorded at once and starting at most {MAX_OFFSET_S:g} s apart"
            )
        for side, samples in zip(sides, aligned, strict=True):
            side.append((samples, ""))
    streams = zip(*(_streams(side, rate) for side in sides), strict=True)
    return [Pair(first.audio, second.audio) for first, second in streams]


def align(clean: Floats, heard: Floats, rate: int) -> tuple[Floats, Floats] | None:
    """The part that both recordings cover, or None if they are not the same speech."""
    if min(len(clean), len(heard)) < rate // 4:
        return None
    most = int(MAX_OFFSET_S * rate)
    correlation = _correlation(clean[: 60 * rate], heard[: 60 * rate], most)
    peak = int(np.argmax(correlation))
    around = correlation[max(peak - rate // 8, 0) : peak + rate // 8]
    if correlation[peak] <= _LEAST_PROMINENCE * np.median(around):
        return None
    clean, heard = clean[max(most - peak, 0) :], heard[max(peak - most, 0) :]
    length = min(len(clean), len(heard))
    return (clean[:length], heard[:length]) if length >= rate // 4 else None


def _correlation(clean: Floats, heard: Floats, most: int) -> Floats:
    """Its size at lags -most ... most, by the phase transform (Knapp and Carter, 1976).

    Only the same speech gives a sharp peak, and it does through any microphone, room and noise.
    """
    size = 1 << (len(clean) + len(heard) + 2 * most).bit_length()
    # Tapered, because the files' abrupt ends would make a peak of their own.
    a, b = (np.fft.rfft(x * signal.windows.tukey(len(x), 0.1), size) for x in (heard, clean))
    cross = a * np.conj(b)
    correlation = np.fft.irfft(cross / (np.abs(cross) + 1e-20), size)
    return np.abs(np.roll(correlation, most)[: 2 * most + 1]).astype(np.float32)


def _audio_files(folder: Path) -> list[Path]:
    if not folder.exists():
        raise AudioError(f"there is no folder {folder}")
    if paths := find_audio(folder) if folder.is_dir() else [folder]:
        return paths
    raise AudioError(f"there are no audio files in {folder}")


def read_all(
    paths: list[Path], rate: int, report: Report, channel: int | None = None
) -> Iterator[Floats]:
    total = 0
    for done, path in enumerate(paths, 1):
        samples = read_at(path, rate, channel)
        if (total := total + len(samples)) > MAX_TOTAL_S * rate:
            raise AudioError(f"the recordings last over {MAX_TOTAL_S // 3600} hours: take fewer")
        report("Reading", done, len(paths))
        yield samples


def _streams(recordings: list[tuple[Floats, str]], rate: int) -> list[Speech]:
    size = STREAM_S * rate
    streams: list[list[tuple[Floats, str]]] = []
    filled = size
    for samples, text in recordings:
        pieces = np.array_split(samples, max(len(samples) // size, 1))
        for piece in pieces:
            if filled >= size:
                streams.append([])
                filled = 0
            streams[-1].append((piece, text if len(pieces) == 1 else ""))
            filled += len(piece)
    if len(streams) > 1 and filled < size // 3:
        streams[-2:] = [streams[-2] + streams[-1]]  # too short to have a mean of its own
    return [Speech([x for x, _ in stream], [text for _, text in stream]) for stream in streams]
