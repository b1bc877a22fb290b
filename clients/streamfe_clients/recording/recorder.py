"""Follows one published stream or all of them, and keeps their audio."""

import asyncio
import logging
import math
from typing import Any

from streamfe.errors import OptionError, StreamfeError
from streamfe.formats.atomic import OutputError
from streamfe.frames import Frames
from streamfe_clients.client import Announcements, Notice, Subscription
from streamfe_clients.following import tell
from streamfe_clients.recording.takes import Folder, Take

MAX_STREAMS = 100  # each has a socket and a file open

_log = logging.getLogger("streamfe.stream")


class Recorder:
    """Cancel `one` or `every` to stop. The takes that are open are then closed properly."""

    def __init__(self, url: str, token: str | None, folder: Folder) -> None:
        self._url, self._token, self._folder = url, token, folder
        self.takes = 0

    async def one(self, name: str) -> None:
        async with Announcements(self._url, token=self._token) as announcements:
            _log.warning("waiting for %s; Ctrl-C stops", name)
            async for notice in announcements:
                if (opened := _opened(notice)) and opened["name"] == name:
                    break
            else:
                return
        await self._record(name, opened["stream_id"])

    async def every(self) -> None:
        recording: set[asyncio.Task[None]] = set()
        async with Announcements(self._url, token=self._token, retry_seconds=math.inf) as news:
            _log.warning("recording every stream that offers its audio; Ctrl-C stops")
            try:
                async with asyncio.TaskGroup() as group:
                    async for notice in news:
                        if not (opened := _opened(notice)):
                            continue
                        if len(recording) == MAX_STREAMS:
                            limit = f"one command records at most {MAX_STREAMS} streams at once"
                            _log.warning("%s is not recorded: %s", opened["name"], limit)
                            continue
                        task = group.create_task(self._try(opened["name"], opened["stream_id"]))
                        recording.add(task)
                        task.add_done_callback(recording.discard)
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None

    async def _try(self, name: str, stream_id: str) -> None:
        """One stream's trouble does not stop the rest, but the disk's does."""
        try:
            await self._record(name, stream_id)
        except OutputError:
            raise
        except StreamfeError as error:
            _log.warning("%s: %s", name, error)

    async def _record(self, name: str, stream_id: str) -> None:
        take: Take | None = None
        complete = False
        async with Subscription(self._url, name, token=self._token, stream_id=stream_id) as stream:
            if not (ready := stream.ready).get("audio_rate"):
                raise OptionError(
                    "the stream does not offer its audio, so it is not recorded: publish it with "
                    "audio=true, or with the preset voice"
                )
            try:
                async for item in stream:
                    if isinstance(item, Frames) and item.audio is not None and len(item.audio):
                        take = take or Take(self._folder, ready, item.audio_start)
                        take.add(item.audio, item.audio_start)
                    elif isinstance(item, Notice):
                        tell(item, name)
                        if item.type == "format":
                            ready = ready | item.fields
                        elif item.type == "done":
                            complete = bool(item.fields.get("complete"))
                        elif take and item.type in ("reset", "restored"):  # samples count anew
                            ended, take = take, None
                            self._close(ended, complete=True)
                        elif take and item.type == "flushed":
                            take.mark("flushed")
                        elif take and item.fields.get("cause") == "audio_lost":
                            take.mark("audio_lost")
            finally:
                if take:
                    self._close(take, complete=complete)

    def _close(self, take: Take, *, complete: bool) -> None:
        take.close(complete=complete)
        self.takes += 1
        reasons = "; ".join(take.differences())
        caveat = f". A replay's frames may differ, as {reasons}" if reasons else ""
        _log.warning("wrote %.1f s to %s%s", take.seconds, take.path, caveat)


def _opened(item: object) -> dict[str, Any] | None:
    if not isinstance(item, Notice):
        return None
    tell(item)
    return item.fields if item.type == "opened" else None
