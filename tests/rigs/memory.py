"""Connections made of queues, between the real client and the real core, with no sockets."""

import asyncio
import json
from contextlib import suppress
from urllib.parse import unquote

from streamfe.errors import StreamfeError
from streamfe.protocol import ServiceError, encode_text
from streamfe_clients.client.link import Link, parse
from streamfe_server.core.conversation import converse
from streamfe_server.core.query import StreamQuery, SubscriptionQuery
from streamfe_server.core.service import Disconnected
from streamfe_server.core.subscription import follow


class Pipe:
    """A client, as the core sees one. The core waits while `room` messages lie unread."""

    address = None

    def __init__(self, service, path="/v1/stream", room=0, **query):
        self.inbound, self.outbound = asyncio.Queue(), asyncio.Queue(room)
        pairs = [(name, str(value)) for name, value in query.items() if value is not None]
        if path == "/v1/stream":
            job = converse(service, StreamQuery.parse(pairs), self)
        else:
            name = unquote(path.rpartition("/")[2])
            job = follow(service, name, SubscriptionQuery.parse(pairs), self)
        self.task = asyncio.create_task(self._serve(job))

    async def receive(self):
        message = await self.inbound.get()
        if isinstance(message, Disconnected):
            raise message
        return message

    async def send_ready(self, fields):
        await self.send(encode_text("ready", **fields))

    async def send(self, message):
        await self.outbound.put(message)

    def put(self, *messages):
        """Samples, or the types of control messages."""
        for message in messages:
            self.inbound.put_nowait(
                encode_text(message) if isinstance(message, str) else message.tobytes()
            )

    def hang_up(self, on_purpose=False):
        self.inbound.put_nowait(Disconnected(on_purpose=on_purpose))

    async def until(self, kind):
        """What arrives, up to text of this type: text as dicts, and frames as Frames."""
        heard = []
        while not (heard and isinstance(heard[-1], dict) and heard[-1]["type"] == kind):
            message = await self.outbound.get()
            heard.append(
                parse(message, True) if isinstance(message, bytes) else json.loads(message)
            )
            assert (
                kind == "error" or not isinstance(heard[-1], dict) or heard[-1]["type"] != "error"
            )
        return heard

    async def _serve(self, job):
        with suppress(Disconnected):
            try:
                await job
            except StreamfeError as error:
                await self.send(encode_text("error", code=error.code, message=str(error)))


class Network:
    """Stands in for a client's Endpoint. It connects to `service`, and can `cut` the connection."""

    def __init__(self, service, room=0, withheld=()):
        self.service, self._room, self._withheld = service, room, withheld
        self.sockets = []

    async def open(self, path, query):
        query = {name: value for name, value in query.items() if name not in self._withheld}
        socket = _Socket(Pipe(self.service, path, self._room, **query))
        self.sockets.append(socket)
        ready = parse(await socket.recv()).fields
        socket.is_open = not socket.broken
        return Link(socket, ready)

    @property
    def is_connected(self):
        return self.sockets[-1].is_open

    def cut(self, noticed=True):
        """What is on its way to the client is lost. The server may go on unaware."""
        self.sockets[-1].abort(noticed)


class _Socket:
    def __init__(self, pipe):
        self.pipe, self.transport = pipe, self
        self.flowing = asyncio.Event()  # clear it to hold up what the server sends
        self.flowing.set()
        self.is_open = self.broken = False

    async def send(self, message):
        if not self.broken:
            self.pipe.inbound.put_nowait(message)
        await asyncio.sleep(0)

    async def recv(self):
        await self.flowing.wait()
        message = None if self.broken else await self.pipe.outbound.get()
        if self.broken:
            raise ServiceError("disconnected", "the connection was lost")
        return message

    async def close(self):
        self.pipe.hang_up(on_purpose=True)

    def abort(self, noticed=True):
        if not self.broken and noticed:
            self.pipe.hang_up()
        self.is_open, self.broken = False, True
        self.flowing.set()
        with suppress(asyncio.QueueFull):
            self.pipe.outbound.put_nowait("{}")  # wakes a reader
