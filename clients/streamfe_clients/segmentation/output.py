"""Where the times go: one file, a file for each recording in a folder, or stdout."""

import os
import sys
from functools import partial
from pathlib import Path

from streamfe.errors import OptionError
from streamfe.formats.atomic import atomic_write, writing
from streamfe_clients.extraction.inputs import Recording
from streamfe_clients.extraction.outputs import (
    STDOUT,
    check_keys_differ,
    check_names_differ,
    inside,
)
from streamfe_clients.segmentation.formats import FORMATS, format_of, name_in
from streamfe_clients.segmentation.times import Segmented


class TimesOutput:
    def __init__(self, target: str, form: str | None, *, many: bool) -> None:
        self._target, self._path = target, Path(target)
        self._folder = target != STDOUT and (target.endswith(("/", os.sep)) or self._path.is_dir())
        form = form and form.lower().removeprefix(".")
        if form is not None and form not in FORMATS:
            raise OptionError(f"--format is one of {', '.join(FORMATS)}, not {form!r}")
        self._form = form or ("csv" if self._folder or target == STDOUT else format_of(self._path))
        if many and self._form == "txt" and not self._folder:
            raise OptionError(
                "Audacity's labels hold one recording: for several, use -o labels/ --format txt"
            )
        self._found: list[Segmented] = []

    def check(self, recordings: list[Recording], arguments: list[str]) -> None:
        """Refuse a run in which two recordings would have one name, or an input would be lost."""
        check_keys_differ(recordings, partial(name_in, self._form))
        if self._folder:
            check_names_differ(recordings, self._path)
        for source in filter(Path.is_file, map(Path, arguments)):
            if self._path.is_file() and self._path.samefile(source):
                raise OptionError(f"{source} is an input and would be overwritten: change -o")

    def add(self, found: Segmented) -> None:
        if self._folder:
            self._write(inside(self._path, found.key, self._form), [found])
        else:
            self._found.append(found)

    def finish(self) -> None:
        if self._target == STDOUT:
            with writing("stdout"):
                sys.stdout.buffer.write(self._content(self._found))
                sys.stdout.buffer.flush()
        elif not self._folder:
            self._write(self._path, self._found)

    def _write(self, path: Path, recordings: list[Segmented]) -> None:
        with atomic_write(path) as file:
            file.write(self._content(recordings))

    def _content(self, recordings: list[Segmented]) -> bytes:
        return FORMATS[self._form](recordings).encode(errors="surrogateescape")
