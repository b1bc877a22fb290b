"""A subscriber's connection, from its query to `done`."""

import asyncio
from collections.abc import AsyncIterator, Awaitable

from streamfe.protocol import VERSION, ServiceError, decode_text
from streamfe_server.core.conversation import Client
from streamfe_server.core.query import SubscriptionQuery, is_stream_name
from streamfe_server.core.service import Service
from streamfe_server.core.session import SHORT_TEXT
from streamfe_server.publishing.hub import no_such_stream


async def follow(service: Service, name: str, query: SubscriptionQuery, client: Client) -> None:
    with service.subscribers.occupy():
        if not is_stream_name(name):
            raise no_such_stream(name)
        async with service.hub.subscribe(name, query.stream_id, query.trace) as channel:
            returning = query.stream_id == channel.ready["stream_id"]
            is_as_asked = returning or query.stream_id is None
            start, sample = (query.start, query.sample) if is_as_asked else (None, None)
            place, messages = channel.follow(
                start, query.epoch, sample, returning=returning, trace=query.trace
            )
            await client.send_ready(channel.ready | {"frames": place.frame, "epoch": place.epoch})
            with service.told_of_draining(client.send):
                await _first_of(_forward(messages, client), _expect_keepalives(client))


async def announce(service: Service, client: Client) -> None:
    """Tell a client of every published stream, until it leaves."""
    with service.subscribers.occupy():
        async with service.hub.directory() as directory:
            with directory.watch() as announcements:
                await client.send_ready({"version": VERSION, "streams": len(directory.live)})
                with service.told_of_draining(client.send):
                    await _first_of(_forward(announcements, client), _expect_keepalives(client))


async def _forward(messages: AsyncIterator[bytes | str], client: Client) -> None:
    async for message in messages:
        await client.send(message)


async def _expect_keepalives(client: Client) -> None:
    """Somebody must read: while a message lies unread, a close behind it goes unnoticed."""
    while True:
        text = await client.receive()
        is_short_text = isinstance(text, str) and 0 < len(text) <= SHORT_TEXT
        if not is_short_text or decode_text(str(text))["type"] != "keepalive":
            raise ServiceError("bad_message", "a subscriber may send only keepalive")
        await asyncio.sleep(0)


async def _first_of(*jobs: Awaitable[None]) -> None:
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for error in [task.exception() for task in done]:
            if error:
                raise error
    finally:
        for task in tasks:
            task.cancel()
