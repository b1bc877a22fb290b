"""A stream's audio in a WAV file, with a JSON file beside it, in a folder of limited size."""

import json
import re
import shlex
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from streamfe.engine.lanes import Floats
from streamfe.formats.atomic import OutputError, atomic_write, writing
from streamfe.formats.sounds import sound_writer
from streamfe.presets import PRESETS

VERSION = 1
MAX_MARKS = 100  # of each kind, in a take's notes
_NOTES_BYTES = 8192  # set aside for a take's header and notes
_LONGEST_FILL_S = 60
_CLEANING = {"echo": "none", "denoise": "none"}


class FolderFullError(OutputError):
    pass


class Folder:
    """What is there already counts towards the limit. Nothing is ever deleted."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        if path.exists() and not path.is_dir():
            raise OutputError(f"cannot record into {path}: it is not a folder")
        path.mkdir(parents=True, exist_ok=True)
        self.path, self._max_bytes = path, max_bytes
        self._used = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        self.claim(0)

    def claim(self, size: int) -> None:
        if self._used + size >= self._max_bytes:
            raise FolderFullError(
                f"{self.path} has reached its limit of {self._max_bytes / 1e6:g} MB, so nothing "
                "more is recorded: move files away, or raise --max-mb"
            )
        self._used += size

    def new_path(self, name: str, now: datetime) -> Path:
        """The name is a client's, so only its letters and digits go into the path."""
        words = re.sub(r"[^\w-]+", "_", name).strip("_-")[:40] or "stream"
        stem = f"{words}-{now:%Y%m%d-%H%M%S}"
        paths = (self.path / f"{stem}{f'-{n}' * (n > 1)}.wav" for n in count(1))
        return next(path for path in paths if not path.exists())


class Take:
    """A stream from its sample `start` to its end or its next reset.

    The WAV file can be read at any moment, so a recorder that is killed loses next to nothing.
    """

    def __init__(self, folder: Folder, ready: Mapping[str, Any], start: int) -> None:
        folder.claim(_NOTES_BYTES)
        self._began = datetime.now(UTC)
        self.path = folder.new_path(ready["name"], self._began)
        self._folder, self._ready, self._rate = folder, ready, int(ready["audio_rate"])
        self._start = self._end = start
        self._length = 0
        self._marks: dict[str, list[int]] = {"flushed": [], "audio_lost": [], "missed": []}
        self._open = ExitStack()
        self._open.enter_context(writing(self.path))
        self._file = self._open.enter_context(self.path.open("xb"))
        self._write = self._open.enter_context(sound_writer(self._file, "wav", self._rate))
        self._write_notes(complete=False)

    @property
    def seconds(self) -> float:
        return self._length / self._rate

    def add(self, audio: Floats, start: int) -> None:
        """Silence takes the place of up to a minute that was missed."""
        missed = min(start - self._end, _LONGEST_FILL_S * self._rate)
        self._end = start + len(audio)
        if missed > 0:
            self.mark("missed")
            audio = np.concatenate([np.zeros(missed, np.float32), audio])
        self._folder.claim(2 * len(audio))
        with writing(self.path):
            self._write(audio)
            self._file.flush()
        self._length += len(audio)

    def mark(self, kind: str) -> None:
        if len(self._marks[kind]) < MAX_MARKS:
            self._marks[kind].append(self._length)

    def close(self, *, complete: bool) -> None:
        self._open.close()
        self._write_notes(complete=complete)

    def differences(self) -> list[str]:
        """Why a replay will not give the stream's frames bit for bit."""
        ready, marks = self._ready, self._marks
        is_cleaned = any(ready["config"].get(k, off) != off for k, off in _CLEANING.items())
        is_plain = ready.get("encoding") in ("s16le", "mulaw", "alaw") and ready["channels"] == 1
        reasons = {
            "its beginning is not in the recording": self._start > 0,
            "parts did not reach the recorder": bool(marks["missed"]),
            "the publisher flushed it": any(at < self._length for at in marks["flushed"]),
            "the publisher lost audio": bool(marks["audio_lost"]),
            "it is the cleaned audio": is_cleaned,
            "it was resampled": ready["sample_rate"] != self._rate,
            "it may have been rounded to 16 bits": not is_plain,
        }
        return [reason for reason, holds in reasons.items() if holds]

    def replay(self) -> list[str]:
        """The command that sends it through the same front end, without cleaning it twice."""
        preset, config = self._ready["preset"], self._ready["config"]
        usual = PRESETS[preset].model_dump(mode="json") if preset in PRESETS else {}
        command = ["streamfe", "stream", self.path.name, "--preset", preset]
        for option, value in config.items():
            if option not in _CLEANING and value != usual.get(option):
                text = value if isinstance(value, str) else json.dumps(value)
                command += ["--set", f"{option}={text}"]
        return command

    def _write_notes(self, *, complete: bool) -> None:
        notes = {
            "version": VERSION,
            **{key: self._ready[key] for key in ("name", "stream_id", "preset")},
            "recorded": self._began.isoformat(timespec="seconds"),
            "sample_rate": self._rate,
            "first_sample": self._start,
            "seconds": round(self.seconds, 3),
            "complete": complete,
            **self._marks,
            "replay": shlex.join(self.replay()),
            "differences": self.differences(),
        }
        with atomic_write(self.path.with_suffix(".json")) as file:
            file.write(json.dumps(notes, indent=1).encode() + b"\n")
