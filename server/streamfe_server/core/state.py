"""A microphone's adaptation, kept in a file between runs."""

import logging
import time
from pathlib import Path

from streamfe import FrontEnd, StreamfeError
from streamfe.errors import SnapshotError
from streamfe.formats.atomic import atomic_write

_SAVE_EVERY_S = 60.0
_MAX_STATE_BYTES = 2**28


class StateFile:
    """Starts `front_end` from the file, if there is one. With no `path` it does nothing."""

    def __init__(self, front_end: FrontEnd, path: Path | None) -> None:
        self._front_end, self._path = front_end, path
        if path is not None and path.exists():
            self._load(path)
        self.save()  # a file that cannot be written is found out now, not after an hour

    def save(self) -> None:
        self._due = time.monotonic() + _SAVE_EVERY_S
        if self._path is not None:
            with atomic_write(self._path) as file:
                file.write(self._front_end.snapshot())

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            try:
                self.save()
            except StreamfeError as error:  # a full disk is no reason to stop listening
                logging.getLogger("streamfe.server").warning("%s", error)

    def _load(self, path: Path) -> None:
        if not path.is_file() or path.stat().st_size > _MAX_STATE_BYTES:
            raise SnapshotError(f"{path} is not a state file")
        if not (state := path.read_bytes()):
            return
        try:
            self._front_end.restore(state)
        except SnapshotError as error:
            raise SnapshotError(
                f"cannot use the state in {path} ({error}). To start afresh, delete it or name "
                "another file"
            ) from None
        self._front_end.flush()  # the last run's audio does not run on into this one's
