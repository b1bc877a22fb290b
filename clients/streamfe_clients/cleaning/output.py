"""Where cleaned audio goes: one file, a file for each recording in a folder, or stdout."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from streamfe.errors import OptionError
from streamfe.formats import sounds
from streamfe.formats.atomic import atomic_write, writing
from streamfe_clients.extraction.inputs import Recording
from streamfe_clients.extraction.outputs import (
    STDOUT,
    check_keys_differ,
    check_names_differ,
    inside,
    usable_keys,
)


class AudioOutput:
    def __init__(self, target: str, format: str | None, *, many: bool) -> None:
        self._path, self._stdout = Path(target), target == STDOUT
        self._folder = not self._stdout and (
            target.endswith(("/", os.sep)) or self._path.is_dir() or not self._path.suffix
        )
        format = format and format.lower().removeprefix(".")
        if format not in (None, *sounds.FORMATS):
            raise OptionError(f"--format is one of {', '.join(sounds.FORMATS)}, not {format!r}")
        if many and not self._folder:
            raise OptionError("for several recordings, -o takes a folder, such as cleaned/")
        if self._stdout and sys.stdout.isatty():
            raise OptionError("stdout is a terminal: pipe the audio somewhere, or name a file")
        is_named = not (self._stdout or self._folder)
        self._format = sounds.format_of(target) if is_named else format or "wav"
        if format not in (None, self._format):
            raise OptionError(f"--format {format} contradicts the extension of {target}")

    def check(self, recordings: list[Recording], reference: Path | None) -> None:
        """Refuse a run in which one result would replace another, or an input."""
        check_keys_differ(recordings, str)
        if self._folder:
            check_names_differ(recordings, self._path)
        inputs = {_identity(source) for source in (reference, *(r.source for r in recordings))}
        for key, _ in usable_keys(recordings):
            path = self._path / f"{key}.{self._format}" if self._folder else self._path
            if not self._stdout and (identity := _identity(path)) and identity in inputs:
                raise OptionError(f"{path} is an input and would be overwritten: change -o")

    @contextmanager
    def open(self, key: str, sample_rate: int) -> Iterator[sounds.Write]:
        with ExitStack() as stack:
            if self._stdout:
                stack.enter_context(writing("stdout"))
                file = sys.stdout.buffer
            else:
                path = inside(self._path, key, self._format) if self._folder else self._path
                file = stack.enter_context(atomic_write(path))
            yield stack.enter_context(sounds.sound_writer(file, self._format, sample_rate))


def _identity(source: object) -> tuple[int, int] | None:
    """What a file has in common with its links, and with stdin if the shell opened it there."""
    with suppress(OSError, ValueError):
        if isinstance(source, Path) or hasattr(source, "fileno"):
            status = source.stat() if isinstance(source, Path) else os.fstat(source.fileno())
            return status.st_dev, status.st_ino
    return None
