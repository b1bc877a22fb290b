"""Files that appear whole or not at all."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from streamfe.errors import StreamfeError

_ATTEMPTS, _PAUSE_S = 5, 0.1
_unfinished: set[Path] = set()


class OutputError(StreamfeError):
    """A file that cannot be written."""

    code = "bad_output"


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Names `path` in the errors of writes, which name no file by themselves."""
    try:
        yield
    except OSError as error:
        if error.filename is not None or isinstance(error, ConnectionError | TimeoutError):
            raise  # it is about another file or a socket, which the caller uses meanwhile
        raise _failure(path, error) from None


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends without an error.

    Missing folders are made. An error, a full disk included, leaves what was at `path` untouched.
    If the finished file cannot take that place, it is kept beside it, and the error says where.
    """
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    draft = target.with_name(f".streamfe-{secrets.token_hex(6)}.part")
    try:
        if target.exists() and not target.is_file():
            raise OutputError(f"cannot write {path}: it is a folder or a device")
        target.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("xb")
    except FileExistsError as error:
        raise OutputError(f"cannot write {path}: {error.filename} is not a folder") from None
    except OSError as error:
        raise _failure(path, error) from None
    _unfinished.add(draft)
    try:
        with writing(path), file:
            yield file
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    finally:
        _unfinished.discard(draft)
    with suppress(OSError):
        shutil.copymode(target, draft)
    try:
        _replace(draft, target)
    except OSError as error:
        raise _keep_beside(draft, target, _failure(path, error)) from None


@contextmanager
def growing_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """For what other programs read as it is written, and cannot be had again: no draft is made."""
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        file = Path(path).open("wb")  # noqa: SIM115
    except OSError as error:
        raise _failure(path, error) from None
    with writing(path), file:
        yield file


def discard_unfinished() -> None:
    """Remove what every open `atomic_write` has written. For a process that is about to die."""
    for draft in list(_unfinished):
        with suppress(OSError):
            draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses while a program has either file open, as a virus scanner does briefly."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(_PAUSE_S)
    draft.replace(target)


def _keep_beside(draft: Path, target: Path, failure: OutputError) -> OutputError:
    names = (target.with_stem(f"{target.stem}-{number}") for number in count(1))
    with suppress(OSError):
        draft = draft.rename(next(name for name in names if not name.exists()))
    return OutputError(f"{failure}. Is it open in another program? The result is in {draft}")


def _failure(path: str | os.PathLike[str], error: OSError) -> OutputError:
    return OutputError(f"cannot write {path}: {error.strerror or error}")
