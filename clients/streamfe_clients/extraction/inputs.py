"""From the command's arguments to a list of recordings, each with a key of its own."""

import logging
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from streamfe.audio.folders import AUDIO_SUFFIXES, sort_out
from streamfe.errors import AudioError, OptionError
from streamfe.formats.scp import locate, read_scp
from streamfe.formats.segments import Segment, read_segments

STDIN = "-"
_KINDS_NAMED = 8
RAW_SUFFIXES = frozenset({".raw", ".pcm"})


@dataclass(frozen=True, slots=True)
class Recording:
    """`source` is an error where the input is known to be bad before it is opened."""

    key: str
    source: Path | IO[bytes] | AudioError
    segments: tuple[Segment, ...] = ()  # if only these parts of it are wanted
    is_listed: bool = False  # in a wav.scp

    @property
    def keys(self) -> list[str]:
        """Those of its results."""
        return [segment.key for segment in self.segments] or [self.key]


def holds_many(argument: str) -> bool:
    return Path(argument).is_dir() or Path(argument).suffix.lower() == ".scp"


def is_data_directory(path: Path) -> bool:
    """Whether it is Kaldi's, and not a folder of audio that happens to hold a list too."""
    if not (path / "wav.scp").is_file():
        return False
    has_tables = (path / "segments").is_file() or (path / "utt2spk").is_file()
    return has_tables or not sort_out(path, AUDIO_SUFFIXES)[0]


def find_recordings(
    arguments: list[str], *, raw: bool, left_out: list[Path] | None = None, cut: bool = False
) -> list[Recording]:
    """Files, folders and wav.scp lists, or stdin. With `raw`, folders also give raw files.

    The folders' other files are added to `left_out`. With `cut`, a Kaldi data directory's
    recordings come with their segments.
    """
    if STDIN in arguments:
        if len(arguments) > 1:
            raise OptionError("stdin (-) must be the only input")
        if sys.stdin.isatty():
            raise OptionError("stdin is a terminal: pipe audio into it, or use --mic")
        return [Recording("stdin", sys.stdin.buffer)]
    suffixes = AUDIO_SUFFIXES | RAW_SUFFIXES if raw else AUDIO_SUFFIXES
    recordings: list[Recording] = []
    for path in map(Path, arguments):
        if path.is_dir() and is_data_directory(path):
            listed = list(_in_list(path / "wav.scp"))
            has_segments = cut and (path / "segments").exists()
            recordings += _with_segments(listed, path) if has_segments else listed
        elif path.is_dir():
            audio, others = sort_out(path, suffixes)
            recordings += _in_folder(path, audio, named=len(arguments) > 1)
            if left_out is not None:
                left_out += others
        elif holds_many(str(path)):
            recordings += _in_list(path)
        else:
            recordings.append(Recording(path.stem, path))
    return recordings


def _with_segments(listed: list[Recording], folder: Path) -> Iterator[Recording]:
    sources = {recording.key: recording.source for recording in listed}
    if len(sources) < len(listed):
        twice = Counter(recording.key for recording in listed).most_common(1)[0][0]
        raise OptionError(f"{folder / 'wav.scp'} lists {twice!r} twice")
    wanted: dict[str, list[Segment]] = {}
    for segment in read_segments(folder / "segments"):
        wanted.setdefault(segment.recording, []).append(segment)
    if unused := sources.keys() - wanted.keys():
        logging.getLogger("streamfe").warning(
            "%d recordings have no segments, such as %s", len(unused), min(unused)
        )
    for key, segments in wanted.items():
        missing = AudioError(f"{folder / 'wav.scp'} has no recording {key!r}")
        yield Recording(key, sources.get(key, missing), tuple(segments), is_listed=True)


def summary_of(left_out: list[Path]) -> str:
    """The files that were not taken for audio, worded to end a sentence."""
    if not left_out:
        return ""
    kinds = Counter(path.suffix.lower() or "with no extension" for path in left_out)
    commonest = [f"{count} {kind}" for kind, count in kinds.most_common(_KINDS_NAMED)]
    listed = ", ".join(commonest + ["others"] * (len(kinds) > _KINDS_NAMED))
    return f"; left out {len(left_out)} other file{'s' * (len(left_out) > 1)} ({listed})"


def _in_folder(folder: Path, paths: list[Path], *, named: bool) -> Iterator[Recording]:
    prefix = Path(folder.resolve().name if named else "")
    if not paths:
        error = AudioError(f"{folder} holds no audio files, such as .wav, .flac, .mp3 or .m4a")
        yield Recording(folder.name, error)
    for path in paths:
        yield Recording((prefix / path.relative_to(folder)).with_suffix("").as_posix(), path)


def _in_list(scp: Path) -> Iterator[Recording]:
    for key, location in read_scp(scp):
        try:
            yield Recording(key, locate(location, scp), is_listed=True)
        except AudioError as error:
            yield Recording(key, error)
