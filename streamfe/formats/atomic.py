"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamfe.errors import StreamfeError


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
            raise  # about something else that the caller does meanwhile
        raise _failure(path, error) from None


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends without an error.

    Missing folders are made. An error, a full disk included, leaves what was at `path` untouched.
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
    try:
        with writing(path), file:
            yield file
        with suppress(OSError):
            shutil.copymode(target, draft)
        try:
            draft.replace(target)
        except OSError as error:
            raise _failure(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def _failure(path: str | os.PathLike[str], error: OSError) -> OutputError:
    return OutputError(f"cannot write {path}: {error.strerror or error}")
