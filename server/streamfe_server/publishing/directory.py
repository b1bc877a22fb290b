"""Which streams are published, and the news of it for those who watch."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from streamfe.protocol import ServiceError, encode_text

SUMMARY = ("name", "stream_id", "preset", "sample_rate", "dim", "dtype", "fingerprint")
MAX_UNREAD = 10_000  # announcements, beyond those of the streams that were live at the start


class Directory:
    def __init__(self) -> None:
        self.live: dict[str, dict[str, Any]] = {}  # summaries, by stream_id
        self._watchers: list[deque[str]] = []
        self._changed = asyncio.Event()

    def opened(self, ready: Mapping[str, Any]) -> None:
        """A publisher that resumes its stream is no news."""
        is_news = ready["stream_id"] not in self.live
        summary = self.live[ready["stream_id"]] = {key: ready[key] for key in SUMMARY}
        if is_news:
            self._tell(encode_text("opened", **summary))

    def ended(self, stream_id: str) -> None:
        if summary := self.live.pop(stream_id, None):
            self._tell(encode_text("ended", name=summary["name"], stream_id=stream_id))

    @contextmanager
    def watch(self) -> Iterator[AsyncIterator[str]]:
        """The announcements of the live streams, and then of each change."""
        present = [encode_text("opened", **summary) for summary in self.live.values()]
        unread: deque[str] = deque(maxlen=MAX_UNREAD)

        async def read() -> AsyncIterator[str]:
            for text in present:
                yield text
            while len(unread) < MAX_UNREAD:
                if unread:
                    yield unread.popleft()
                else:
                    await self._changed.wait()
            raise ServiceError("too_large", f"{MAX_UNREAD} announcements lie unread: read faster")

        self._watchers.append(unread)
        try:
            yield read()
        finally:
            self._watchers = [other for other in self._watchers if other is not unread]

    def _tell(self, text: str) -> None:
        for unread in self._watchers:
            unread.append(text)
        self._changed.set()
        self._changed.clear()
