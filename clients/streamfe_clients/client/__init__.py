"""The client of the service. It needs neither numba nor the server's packages.

    with BlockingStream("ws://127.0.0.1:8000", sample_rate=16000) as stream:
        for item in stream.process(blocks):
            if isinstance(item, Frames):
                recogniser.accept(item.features)

A stream outlives its connection: after a crash or a deploy, its frames go on bit for bit.
"""

from streamfe_clients.client.announcements import Announcements
from streamfe_clients.client.blocking import (
    BlockingAnnouncements,
    BlockingStream,
    BlockingSubscription,
)
from streamfe_clients.client.link import Item, Notice
from streamfe_clients.client.stream import Stream
from streamfe_clients.client.subscription import Subscription

__all__ = [
    "Announcements",
    "BlockingAnnouncements",
    "BlockingStream",
    "BlockingSubscription",
    "Item",
    "Notice",
    "Stream",
    "Subscription",
]
