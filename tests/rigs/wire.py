"""A bare client, written from docs/protocol.md alone: it shares no code with the product."""

import json
import socket
import struct
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from urllib.parse import urlencode

import numpy as np
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.rigs.server import PATIENCE_S

ROW_MARKS = np.dtype([("flags", "u1"), ("environment", "u1"), ("snr", "i1"), ("level", "i1")])


def parse_frames(message):
    version, dtype, dim, rows, start = struct.unpack_from("<BBHIQ", message)
    assert version == 1
    features = np.frombuffer(message, ["<f4", "<f2"][dtype], rows * dim, 16).reshape(rows, dim)
    marks = np.frombuffer(message, ROW_MARKS, offset=16 + features.nbytes)
    assert len(marks) == rows
    return start, features, marks


@dataclass
class Heard:
    """All that a socket received up to some message."""

    frames: list = field(default_factory=list)
    texts: list = field(default_factory=list)

    @property
    def features(self):
        return np.concatenate([features for _, features, _ in self.frames])

    @property
    def marks(self):
        return np.concatenate([marks for _, _, marks in self.frames])

    @property
    def indices(self):
        return [start + i for start, features, _ in self.frames for i in range(len(features))]

    @property
    def last(self):
        return self.texts[-1]

    def of(self, *kinds):
        return [text for text in self.texts if text["type"] in kinds]


class Wire:
    def __init__(self, connection):
        self.socket = connection
        self.send = connection.send
        self.ready = json.loads(connection.recv(PATIENCE_S))

    def say(self, kind, **fields):
        self.send(json.dumps({"type": kind, **fields}))

    def until(self, kind):
        heard = Heard()
        while not heard.texts or heard.last["type"] != kind:
            message = self.socket.recv(PATIENCE_S)
            if isinstance(message, bytes):
                heard.frames.append(parse_frames(message))
            else:
                heard.texts.append(json.loads(message))
                assert kind == "error" or heard.last["type"] != "error", heard.last
        return heard

    def finish(self):
        self.say("end")
        return self.until("done")

    def refusal(self):
        """The error's code, its message, and the close code that follows."""
        error = self.ready if self.ready["type"] == "error" else self.until("error").last
        return error["code"], error["message"], self.close_code()

    def close_code(self):
        try:
            while True:
                self.socket.recv(PATIENCE_S)
        except ConnectionClosed as closed:
            return closed.rcvd and closed.rcvd.code

    def vanish(self):
        """What the server sees of a client that was killed."""
        with suppress(OSError):  # after `end`, the server may have hung up first
            self.socket.socket.shutdown(socket.SHUT_RDWR)


@contextmanager
def wire(server, path="/v1/stream", *, socket_options=None, **query):
    if path == "/v1/stream":
        query = {"sample_rate": 16000, **query}
    query = urlencode({name: value for name, value in query.items() if value is not None})
    options = {"proxy": None, "max_queue": None, "close_timeout": 0.2, **(socket_options or {})}
    with connect(f"{server.ws_url}{path}?{query}", open_timeout=PATIENCE_S, **options) as opened:
        yield Wire(opened)


def stalling(server):
    """Socket options for a client that stops reading as soon as its user does."""
    small = socket.socket()
    small.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
    small.connect(("127.0.0.1", server.port))
    return {"sock": small, "max_queue": 1, "ping_interval": None}


def cut(data, seed, longest=3000):
    """`data` in pieces of random lengths, most of them odd and some empty."""
    rng, at = np.random.default_rng(seed), 0
    while at < len(data):
        length = int(rng.choice([0, 1, 7, rng.integers(longest)]))
        yield data[at : at + length]
        at += length
