"""From the command's arguments to a list of recordings, each with a key of its own."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from streamfe.audio.folders import AUDIO_SUFFIXES, sort_out
from streamfe.errors import AudioError, OptionError
from streamfe.formats.scp import locate, read_scp

STDIN = "-"
_RAW_SUFFIXES = frozenset({".raw", ".pcm"})


@dataclass(frozen=True, slots=True)
class Recording:
    """`source` is an error where the input is known to be bad before it is opened."""

    key: str
    source: Path | IO[bytes] | AudioError


def holds_many(argument: str) -> bool:
    return Path(argument).is_dir() or Path(argument).suffix.lower() == ".scp"


def find_recordings(
    arguments: list[str], *, raw: bool, left_out: list[Path] | None = None
) -> list[Recording]:
    """Files, folders and wav.scp lists, or stdin. With `raw`, folders also give raw files.

    The folders' other files are added to `left_out`.
    """
    if STDIN in arguments:
        if len(arguments) > 1:
            raise OptionError("stdin (-) must be the only input")
        if sys.stdin.isatty():
            raise OptionError("stdin is a terminal: pipe audio into it, or use --mic")
        return [Recording("stdin", sys.stdin.buffer)]
    suffixes = AUDIO_SUFFIXES | _RAW_SUFFIXES if raw else AUDIO_SUFFIXES
    recordings: list[Recording] = []
    for path in map(Path, arguments):
        if path.is_dir():
            audio, others = sort_out(path, suffixes)
            recordings += _in_folder(path, audio, named=len(arguments) > 1)
            if left_out is not None:
                left_out += others
        elif holds_many(str(path)):
            recordings += _in_list(path)
        else:
            recordings.append(Recording(path.stem, path))
    return recordings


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
            yield Recording(key, locate(location, scp))
        except AudioError as error:
            yield Recording(key, error)
