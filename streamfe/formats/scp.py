"""Kaldi's wav.scp: on each line a key, white space, and where the audio is."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from streamfe.errors import AudioError
from streamfe.formats.text import decode_text

MAX_BYTES = 1 << 30


def read_lines(path: Path) -> list[tuple[int, str]]:
    """A Kaldi table's lines with their numbers. Blank lines and # comments are passed over."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AudioError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise AudioError(f"{path} is larger than {MAX_BYTES >> 30} GB: split it")
    lines = enumerate((line.strip("\x1a").strip() for line in _decode(data, path).splitlines()), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def read_scp(path: Path) -> list[tuple[str, str]]:
    """Each line's key and location, as written."""
    entries = []
    for number, line in read_lines(path):
        key, *location = line.split(maxsplit=1)
        if not location:
            raise AudioError(f"{path}, line {number}: expected a key and a path, not {line[:80]!r}")
        entries.append((key, location[0]))
    if not entries:
        raise AudioError(f"{path} lists no audio")
    return entries


def locate(location: str, scp: Path) -> Path:
    """The file that a line names: from the working folder, as in Kaldi, or else beside the list."""
    if location.endswith("|"):
        raise AudioError(
            f"{scp} gives a command, and streamfe never runs one: name the audio file in place of "
            f"{location!r}"
        )
    if len(location) > 1 and location[0] == location[-1] and location[0] in "\"'":
        location = location[1:-1]
    for path in (Path(location), scp.parent / location):
        if os.path.exists(path):  # noqa: PTH110 (Path.exists fails on a name that is too long)
            return path
    if any("\udc80" <= character <= "\udcff" for character in location):
        raise AudioError(f"there is no {location}: if {scp} is in a code page, save it as UTF-8")
    return Path(location)


def _decode(data: bytes, path: Path) -> str:
    # A file's name may be any bytes, so the list's own bytes must reach the file system.
    with suppress(UnicodeError):
        data = decode_text(data, errors="surrogateescape").encode(errors="surrogateescape")
    if b"\0" in data:
        raise AudioError(f"{path} is not plain text: save it as UTF-8")
    return data.decode(sys.getfilesystemencoding(), "surrogateescape")
