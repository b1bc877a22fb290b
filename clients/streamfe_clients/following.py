"""What every command does with a server's streams: wait for one, and tell the user its news."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from streamfe.protocol import ServiceError
from streamfe_clients.client import BlockingAnnouncements, BlockingSubscription, Notice

_log = logging.getLogger("streamfe.stream")


def tell(notice: Notice, name: str | None = None) -> None:
    """Log a message from a server or a client, if it concerns the user. `name` is the stream's."""
    if words := _in_words(notice):
        _log.warning("%s", f"{name}: {words}" if name else words)


def _in_words(notice: Notice) -> str | None:
    field = notice.fields.get
    match notice.type:
        case "gap" if field("frames") and not field("frame"):
            return f"its first {field('frames')} frames are no longer on the server"
        case "gap":
            return f"warning: at frame {field('frame')}: {field('message', 'audio was lost')}"
        case "warning" | "source":
            return f"warning: {field('message')}"
        case "draining":
            return "the server is shutting down"
        case "reconnecting":
            return f"{field('message')}; reconnecting"
        case "reconnected":
            return "reconnected"
        case "done" if field("complete") is False:
            return "its publisher left without ending it, so its last words may be missing"
    return None


@contextmanager
def subscription_to(
    url: str, name: str, token: str | None, *, from_start: bool, **arguments: Any
) -> Iterator[BlockingSubscription]:
    """Waits for a stream that has not begun. With `from_start`, none of such a one is missed."""
    with ExitStack() as stack:
        while True:
            try:
                subscription = BlockingSubscription(url, name, token=token, **arguments)
                stack.enter_context(subscription)
                break
            except ServiceError as error:
                if error.code != "no_such_stream":
                    raise
            _log.warning("no stream is named %r yet; waiting for it. Ctrl-C stops", name)
            stream_id = _announced(url, name, token)
            arguments["stream_id"] = stream_id if from_start else None
        yield subscription


def _announced(url: str, name: str, token: str | None) -> str:
    with BlockingAnnouncements(url, token=token) as announcements:
        for notice in announcements:
            if isinstance(notice, Notice):
                if notice.type == "opened" and notice.fields["name"] == name:
                    return str(notice.fields["stream_id"])
                tell(notice)
    raise ServiceError("closed", "the server stopped announcing its streams")
