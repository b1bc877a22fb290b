"""What a recogniser hears of streams that come over the network: one, or all that are published."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from queue import Queue
from typing import Any

from streamfe.config import Config
from streamfe.errors import OptionError, StreamfeError
from streamfe.frames import Event, Frames
from streamfe_clients.client import BlockingAnnouncements, BlockingSubscription, Item, Notice
from streamfe_clients.following import tell
from streamfe_clients.recognizers.transcriber import Recognizer, Transcriber, Utterance

MAX_STREAMS = 64  # each has a thread, and with PocketSphinx about 100 MB
_BACKLOG = 60_000  # items that wait while the recogniser thinks

_log = logging.getLogger("streamfe.stream")


def config_of(ready: Mapping[str, Any]) -> Config:
    """A stream's options, without any that only a newer server knows."""
    return Config(**{k: v for k, v in ready["config"].items() if k in Config.model_fields})


def frames_among(
    items: Iterable[Item], *, live: bool, name: str | None = None
) -> Iterator[Frames | None]:
    """With None where a `live` stream's utterance ends after its last frame, as in a stall."""
    received = 0
    for item in items:
        if isinstance(item, Frames):
            received = item.start + len(item)
            yield item
        elif isinstance(item, Event):
            if live and item.type == "utterance_end" and item.frame == received:
                yield None
        elif item.type == "flushed":
            yield None
        else:
            tell(item, name)


class EveryStream:
    """Iterate for (name, utterance) until `stop`. Recognition runs in the iterating thread.

    A thread for each stream reads its frames, so a slow recogniser falls behind and loses nothing.
    """

    def __init__(self, url: str, token: str | None, build: Callable[[Config], Recognizer]) -> None:
        self._url, self._token, self._build = url, token, build
        self._announcements = BlockingAnnouncements(url, token=token)
        self._following: set[BlockingSubscription] = set()
        # A subscription's frames, an end of its utterance, or its end; or the end of all.
        self._queue: Queue[tuple[Any, Any]] = Queue(_BACKLOG)

    def __enter__(self) -> "EveryStream":
        self._announcements.__enter__()
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        for subscription in list(self._following):
            subscription.close()

    def stop(self) -> None:
        self._announcements.close()

    def __iter__(self) -> Iterator[tuple[str, Utterance]]:
        heard: dict[BlockingSubscription, tuple[str, Transcriber | None]] = {}
        while True:
            source, item = self._queue.get()
            if source is None:
                break
            if isinstance(item, dict):
                heard[source] = item["name"], self._transcriber(source, item)
                continue
            name, transcriber = heard.pop(source) if item is StopIteration else heard[source]
            if transcriber:
                said = transcriber.push(item) if isinstance(item, Frames) else transcriber.finish()
                yield from ((name, utterance) for utterance in said)
        for name, transcriber in heard.values():
            yield from ((name, said) for said in (transcriber.finish() if transcriber else ()))
        if item:
            raise item

    def _transcriber(
        self, source: BlockingSubscription, ready: dict[str, Any]
    ) -> Transcriber | None:
        try:
            config = config_of(ready)
            return Transcriber(self._build(config), config)
        except StreamfeError as error:
            _log.warning("%s is not transcribed: %s", ready["name"], error)
            source.close()
            return None

    def _watch(self) -> None:
        failure = None
        try:
            for notice in self._announcements:
                if isinstance(notice, Notice) and notice.type == "opened":
                    threading.Thread(target=self._read, args=[notice.fields], daemon=True).start()
                elif isinstance(notice, Notice) and notice.type == "reconnecting":
                    _log.warning("%s; short streams may be missed", notice.fields["message"])
        except Exception as error:
            failure = error
        self._queue.put((None, failure))

    def _read(self, opened: dict[str, Any]) -> None:
        name, stream_id = opened["name"], opened["stream_id"]
        source = BlockingSubscription(self._url, name, token=self._token, stream_id=stream_id)
        self._following.add(source)
        try:
            if len(self._following) > MAX_STREAMS:
                raise OptionError(f"one command follows at most {MAX_STREAMS} streams at once")
            with source:
                self._queue.put((source, source.ready))
                try:
                    for item in frames_among(source, live=True, name=name):
                        self._queue.put((source, item))
                finally:
                    self._queue.put((source, StopIteration))
        except StreamfeError as error:
            _log.warning("%s is not transcribed any further: %s", name, error)
        finally:
            with suppress(KeyError):
                self._following.remove(source)
