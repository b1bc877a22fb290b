"""Where the features go: one file, a folder of files, an archive, or stdout."""

import os
import sys
import tempfile
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path, PurePath
from typing import IO

from streamfe.config import Config
from streamfe.errors import AudioError, OptionError
from streamfe.formats import writers
from streamfe.formats.atomic import writing
from streamfe.formats.writers import ARCHIVES, FORMATS, Writer
from streamfe_clients.extraction.inputs import Recording

STDOUT = "-"


def inside(folder: Path, key: str, suffix: str) -> Path:
    """A key's file in a folder. Anyone may have written the key, so it must not lead outside."""
    if PurePath(key).anchor or ".." in PurePath(key).parts:
        raise AudioError(f"the key {key!r} would name a file outside {folder}")
    return folder / f"{key}.{suffix}"


def check_names_differ(recordings: list[Recording], folder: Path) -> None:
    """Refuse keys that are one file name in `folder`, as Talk and talk are on macOS and Windows."""
    seen: dict[str, str] = {}
    for key, _ in usable_keys(recordings):
        other = seen.setdefault(unicodedata.normalize("NFD", key).casefold(), key)
        if other != key and _are_one_name(other, key, folder):
            raise OptionError(
                f"the keys {other!r} and {key!r} would be one file in {folder}, "
                "which ignores case: rename one, or write to an .npz or an .ark"
            )


def check_keys_differ(recordings: list[Recording], stored_as: Callable[[str], object]) -> None:
    """Refuse a run in which one result would replace another."""
    seen: dict[object, Recording] = {}
    for key, recording in usable_keys(recordings):
        if other := seen.get(name := stored_as(key)):
            if recording.segments:
                raise OptionError(f"two segments would both be saved as {key!r}: rename one")
            raise OptionError(
                f"{other.source} and {recording.source} would both be saved as {key!r}: give "
                "their folders as the input, or list them in a wav.scp under different keys"
            )
        seen[name] = recording


def usable_keys(recordings: list[Recording]) -> Iterator[tuple[str, Recording]]:
    for recording in recordings:
        if not isinstance(recording.source, AudioError):
            yield from ((key, recording) for key in recording.keys)


def _are_one_name(key: str, other: str, folder: Path) -> bool:
    """Tries it out, since this depends on the disk and not only on the system."""
    existing = next(filter(Path.is_dir, (folder, *folder.absolute().parents)))
    with tempfile.TemporaryDirectory(prefix=".streamfe-", dir=existing) as trial:
        for names in zip(PurePath(key).parts, PurePath(other).parts, strict=False):
            if names[0] != names[1]:
                Path(trial, names[0]).touch()
                if not Path(trial, names[1]).exists():
                    return False
    return True


class Output:
    """The destination of a run. `open` may be called from any thread, and `keep` from one."""

    def __init__(
        self, target: str, format: str | None, config: Config, *, many: bool, kaldi: bool = False
    ) -> None:
        """With `kaldi`, an .ark gets the tables of a data directory."""
        self._config = config
        self._kaldi = kaldi
        self._path = Path(target)
        self._stdout = target == STDOUT
        self._folder = not self._stdout and (
            target.endswith(("/", os.sep)) or self._path.is_dir() or not self._path.suffix
        )
        self._format = self._choose_format(format)
        self._add: Callable[[str, Writer], None] | None = None
        if many and not self._folder and self._format not in ARCHIVES:
            raise OptionError(
                f"the {self._format} format holds one recording: for several, write to a folder "
                f"(-o features/ --format {self._format}), an .npz or an .ark"
            )

    def _choose_format(self, asked: str | None) -> str:
        asked = asked and asked.lower().removeprefix(".")
        if asked is not None and asked not in FORMATS:
            raise OptionError(f"--format is one of {', '.join(FORMATS)}, not {asked!r}")
        if self._stdout:
            if asked == "npz":
                raise OptionError("npz cannot go to stdout: name a file, or use --format ark")
            if asked not in (None, "csv") and sys.stdout.isatty():
                raise OptionError(f"{asked} is binary: redirect stdout, or name a file")
            return asked or "csv"
        if self._folder:
            return asked or "npy"
        format = writers.format_of(self._path)
        if asked not in (None, format):
            raise OptionError(f"--format {asked} contradicts the extension of {self._path}")
        return format

    def check(self, recordings: list[Recording], arguments: list[str]) -> None:
        """Refuse a run in which one result would replace another, or an input."""
        check_keys_differ(recordings, writers.kaldi_key if self._format == "ark" else str)
        if self._folder:
            check_names_differ(recordings, self._path)
        for source in filter(Path.is_file, map(Path, arguments)):
            path = self._path / f"{source.stem}.{self._format}" if self._folder else self._path
            written = (
                [path, *writers.tables_of(path, self._kaldi)] if self._format == "ark" else [path]
            )
            if any(file.is_file() and file.samefile(source) for file in written):
                raise OptionError(f"{source} is an input and would be overwritten: change -o")

    @contextmanager
    def opened(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._stdout:
                self._add = self._print
                stack.enter_context(writing("stdout"))
            elif self._format in ARCHIVES and not self._folder:
                self._add = stack.enter_context(
                    writers.open_archive(self._path, kaldi_tables=self._kaldi)
                )
            yield

    def drafts(self) -> IO[bytes]:
        """A file in which one job's results wait until they are kept."""
        return writers.drafts(None if self._stdout else self._path.parent)

    def open(self, key: str, drafts: IO[bytes]) -> AbstractContextManager[Writer]:
        """A writer for one recording. If its block ends well, pass the writer to `keep`."""
        if self._add is not None:
            return self._draft(drafts)
        path = inside(self._path, key, self._format) if self._folder else self._path
        return writers.open_writer(path, self._config)

    def keep(self, key: str, matrix: Writer) -> None:
        if self._add is not None:
            self._add(key, matrix)

    @contextmanager
    def _draft(self, drafts: IO[bytes]) -> Iterator[Writer]:
        if self._stdout and self._format == "csv":  # no header, so rows can leave as they come
            yield Writer(sys.stdout.buffer, FORMATS["csv"], self._config)
        else:
            yield (matrix := Writer(drafts, FORMATS[self._format], self._config))
            matrix.finish()

    def _print(self, key: str, matrix: Writer) -> None:
        if self._format == "ark":
            sys.stdout.buffer.write(writers.kaldi_key(key) + b" ")
        if self._format != "csv":
            matrix.copy_to(sys.stdout.buffer)
        sys.stdout.buffer.flush()
