"""Writers of feature files. They stream, and their files appear whole or not at all."""

import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

from streamfe.formats import matrices
from streamfe.formats.atomic import OutputError, atomic_write, writing
from streamfe.formats.matrices import Features, Layout, Shape

if TYPE_CHECKING:
    from streamfe.config import Config

FORMATS = {
    "npy": matrices.NPY,
    "npz": matrices.NPY,
    "ark": matrices.KALDI,
    "htk": matrices.HTK,
    "mfc": matrices.SPHINX,
    "csv": matrices.CSV,
}
ARCHIVES = ("npz", "ark")  # these hold many matrices, each under a key
_DRAFT_MEMORY_BYTES = 1 << 20


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a file's extension stands for."""
    name = Path(path).suffix.lower().removeprefix(".")
    if name not in FORMATS:
        choices = ", ".join(f".{known}" for known in FORMATS)
        raise OutputError(f"cannot tell the format of {path}: end its name with one of {choices}")
    return name


class Writer:
    """One matrix, written as its rows arrive, from where the file stands."""

    def __init__(self, file: IO[bytes], layout: Layout, config: "Config") -> None:
        self.file = file
        self._layout = layout
        deltas = config.deltas if config.stack_frames == 1 else 0  # as HTK would lay them out
        self._shape = Shape(0, 0, 1000 / config.frame_rate, deltas)
        self._start = self._end = file.tell() if file.seekable() else 0
        file.write(layout.header(self._shape))

    @property
    def rows(self) -> int:
        return self._shape.rows

    def write(self, features: Features) -> None:
        """Append an array of (frames, dim)."""
        if features.ndim != 2 or (self.rows and features.shape[1] != self._shape.dim):
            raise OutputError(f"features of shape {features.shape} do not fit this file's rows")
        self.file.write(self._layout.rows(features))
        self._shape = replace(self._shape, rows=self.rows + len(features), dim=features.shape[1])

    def finish(self) -> None:
        """Fill in the header. Another matrix may follow in the same file."""
        self._end = self.file.tell()
        self.file.seek(self._start)
        self.file.write(self._layout.header(self._shape))
        self.file.seek(self._end)

    def copy_to(self, file: IO[bytes]) -> None:
        """Append the finished matrix to another file."""
        self.file.seek(self._start)
        for at in range(self._start, self._end, _DRAFT_MEMORY_BYTES):
            file.write(self.file.read(min(self._end - at, _DRAFT_MEMORY_BYTES)))


def drafts(folder: Path | None = None) -> IO[bytes]:
    """A file for matrices that await their turn: in memory while small, then in `folder`."""
    return tempfile.SpooledTemporaryFile(_DRAFT_MEMORY_BYTES, dir=str(folder) if folder else None)


def kaldi_key(key: str) -> bytes:
    """Kaldi ends a key at whitespace, so that and control characters become underscores."""
    return os.fsencode(re.sub(r"[\s\x00-\x1f\x7f]", "_", key))


@contextmanager
def open_archive(
    path: str | os.PathLike[str], *, kaldi_tables: bool = False
) -> Iterator[Callable[[str, Writer], None]]:
    """An .npz, or an .ark with its .scp, as a function that adds a key's finished matrix.

    With `kaldi_tables`, an .ark gets feats.scp and utt2num_frames in place of its .scp. They are
    in byte order, and leave out what has no rows, since Kaldi's checks refuse that.
    """
    entries: list[tuple[bytes, bytes, int]] = []  # the key, the place and the rows
    with ExitStack() as stack:
        if format_of(path) == "npz":
            file = stack.enter_context(atomic_write(path))
            bundle = stack.enter_context(zipfile.ZipFile(file, "w"))

            def add(key: str, matrix: Writer) -> None:
                name = os.fsencode(key).decode(errors="backslashreplace")  # zip wants UTF-8
                with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                    matrix.copy_to(member)

        else:
            tables = [stack.enter_context(atomic_write(p)) for p in tables_of(path, kaldi_tables)]
            file = stack.enter_context(atomic_write(path))
            location = os.fsencode(Path(path).absolute())

            def add(key: str, matrix: Writer) -> None:
                file.write(kaldi_key(key) + b" ")
                entries.append((kaldi_key(key), b"%s:%d" % (location, file.tell()), matrix.rows))
                matrix.copy_to(file)

        with writing(path):
            yield add
            if kaldi_tables:
                entries = sorted(entry for entry in entries if entry[2])
            for key, place, rows in entries:
                for table, value in zip(tables, (place, b"%d" % rows), strict=False):
                    table.write(b"%s %s\n" % (key, value))
            for table in tables if entries else ():
                table.flush()  # a full disk must show before any file takes its place


def tables_of(ark: str | os.PathLike[str], kaldi_tables: bool) -> list[Path]:
    """The files that are written beside an .ark."""
    if kaldi_tables:
        return [Path(ark).with_name(name) for name in ("feats.scp", "utt2num_frames")]
    return [Path(ark).with_suffix(".scp")]


@contextmanager
def open_writer(path: str | os.PathLike[str], config: "Config") -> Iterator[Writer]:
    """A file for one matrix, in the format of its extension. An archive's key is its own name."""
    format = format_of(path)
    if format in ARCHIVES:
        with open_archive(path) as add, drafts(Path(path).parent) as file:
            matrix = Writer(file, FORMATS[format], config)
            yield matrix
            matrix.finish()
            add(Path(path).stem, matrix)
    else:
        with atomic_write(path) as file:
            matrix = Writer(file, FORMATS[format], config)
            yield matrix
            matrix.finish()
