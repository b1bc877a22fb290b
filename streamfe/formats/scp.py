"""Kaldi's tables: on each line a key, white space, and a value, such as where its audio is."""

import io
import logging
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from streamfe.errors import AudioError
from streamfe.formats.text import encoding_of

MAX_BYTES = 1 << 30
MAX_LINE = 1 << 16  # characters
_COMMENT = re.compile(r"#+(\s|$)")


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """A table's lines with their numbers, but for blank ones and those that begin with "# "."""
    too_large = AudioError(f"{path} is larger than {MAX_BYTES >> 30} GB: split it")
    not_text = AudioError(f"{path} is not plain text: save it as UTF-8")
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            text = io.TextIOWrapper(file, encoding_of(file.peek(4)), "surrogateescape")
            size = 0  # counted too, since a pipe states none
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                if (size := size + len(line)) > MAX_BYTES:
                    raise too_large
                if "\0" in line:
                    raise not_text
                if len(line) > MAX_LINE:
                    raise AudioError(f"{path}, line {number} is over {MAX_LINE} characters long")
                line = line.replace("\ufeff", "").strip().strip("\x1a").strip()
                if line and not _COMMENT.match(line):
                    # A file's name may be any bytes, which must reach the file system unchanged.
                    data = line.encode(errors="surrogateescape")
                    yield number, data.decode(sys.getfilesystemencoding(), "surrogateescape")
    except UnicodeError:
        raise not_text from None
    except OSError as error:
        raise AudioError(f"cannot read {path}: {error.strerror}") from None


def pass_over_as_comment(path: Path, number: int, line: str) -> bool:
    """For a line that is no entry. In Kaldi a key may begin with #, so this guess is said."""
    if line.startswith("#"):
        logging.getLogger("streamfe").warning(
            "%s, line %d is taken for a comment: %r", path, number, line[:80]
        )
    return line.startswith("#")


def read_scp(path: Path) -> list[tuple[str, str]]:
    """Each line's key and location, as written."""
    entries = []
    for number, line in read_lines(path):
        key, *location = line.split(maxsplit=1)
        if location and (not key.startswith("#") or _find(location[0], path)):
            entries.append((key, location[0]))
        elif not pass_over_as_comment(path, number, line):
            raise AudioError(f"{path}, line {number}: expected a key and a path, not {line[:80]!r}")
    if not entries:
        raise AudioError(f"{path} lists no audio")
    return entries


def read_speakers(path: Path) -> dict[str, str]:
    """An utt2spk: each utterance's speaker."""
    speakers: dict[str, str] = {}
    for number, line in read_lines(path):
        match line.split():
            case [utterance, speaker]:
                if speakers.setdefault(utterance, speaker) != speaker:
                    raise AudioError(f"{path}, line {number}: {utterance} has a speaker already")
            case _ if not pass_over_as_comment(path, number, line):
                raise AudioError(
                    f"{path}, line {number}: expected an utterance and a speaker, not {line[:80]!r}"
                )
    return speakers


def locate(location: str, scp: Path) -> Path:
    """The file that a line names: from the working folder, as in Kaldi, or else beside the list."""
    if location.endswith("|"):
        raise AudioError(
            f"{scp} gives a command, and streamfe never runs one: name the audio file in place of "
            f"{location!r}"
        )
    if path := _find(location, scp):
        return path
    if any("\udc80" <= character <= "\udcff" for character in location):
        raise AudioError(f"there is no {location}: if {scp} is in a code page, save it as UTF-8")
    return Path(_unquoted(location))


def _find(location: str, scp: Path) -> Path | None:
    paths = (Path(_unquoted(location)), scp.parent / _unquoted(location))
    return next(filter(os.path.exists, paths), None)  # Path.exists fails on too long a name


def _unquoted(location: str) -> str:
    is_quoted = len(location) > 1 and location[0] == location[-1] and location[0] in "\"'"
    return location[1:-1] if is_quoted else location
