"""Cheap clients that load a server on loopback, and the means to measure its process."""

import asyncio
import json
import os
import struct
import time
from collections import deque
from functools import cache
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import psutil
import soundfile

from streamfe import FrontEnd
from streamfe.data import SAMPLE
from tests.rigs.sounds import with_echo

MESSAGE_S, MESSAGE_ROWS = 0.02, 2
SPEECH = soundfile.read(SAMPLE, dtype="int16")[0]
STREAM = "/v1/stream?sample_rate=16000"
CORES = sorted(os.sched_getaffinity(0))


def masked(opcode, payload):
    """A client's WebSocket frame (RFC 6455, section 5.2) with a mask of zeros."""
    size = len(payload)
    length = bytes([0x80 | size]) if size < 126 else struct.pack("!BH", 0x80 | 126, size)
    return bytes([0x80 | opcode]) + length + bytes(4) + payload


MESSAGES = [masked(2, SPEECH[i : i + 320].tobytes()) for i in range(0, len(SPEECH) - 319, 320)]
BOTH = np.column_stack(with_echo(SPEECH, 16000))  # a microphone and its reference
STEREO = [masked(2, BOTH[i : i + 320].tobytes()) for i in range(0, len(BOTH) - 319, 320)]


class Client(asyncio.Protocol):
    """Just enough WebSocket, because a library's client would cost more than the server does.

    A message is answered once its rows have come, but for the `held_rows` that await more audio.
    """

    def __init__(self, path, held_rows):
        self.path, self.held_rows, self.ready = path, held_rows, asyncio.Event()
        self.buffer, self.sent, self.rows, self.in_order = b"", 0, 0, True
        self.due, self.latencies = deque(), []
        self.upgraded = self.eager = self.is_echoed = self.found_echo = False
        self.messages = STEREO if "reference_channel" in path else MESSAGES

    def connection_made(self, transport):
        self.transport = transport
        transport.write(
            f"GET {self.path} HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\n"
            "Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
            "Sec-WebSocket-Protocol: streamfe.audio\r\n"
            f"Sec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode()
        )

    def speak(self, offset=0):
        self.transport.write(self.messages[(self.sent + offset) % len(self.messages)])
        self.sent += 1
        if self.rows_due > 0:
            self.due.append((self.rows_due, time.perf_counter()))

    def data_received(self, data):
        data = self.buffer + data
        if not self.upgraded:
            self.upgraded, data = True, data.partition(b"\r\n\r\n")[2]
        at = 0
        while len(data) >= at + 4:
            opcode, size, start = data[at] & 15, data[at + 1], at + 2
            if size == 126:
                size, start = int.from_bytes(data[at + 2 : at + 4]), at + 4
            if len(data) < start + size:
                break
            at = start + size
            if opcode == 2 and self.is_echoed:
                self.frames(MESSAGE_ROWS, self.rows)
            elif opcode == 2:
                self.frames(*struct.unpack_from("<IQ", data, start + 4))
            elif opcode == 1:
                self.text(json.loads(data[start:at]))
            elif opcode == 9:
                self.transport.write(masked(10, data[start:at]))
        self.buffer = data[at:]

    def text(self, fields):
        if fields["type"] == "echoing":
            self.is_echoed, self.held_rows = True, 0
        self.found_echo |= fields.get("delay_ms") is not None
        self.ready.set()

    def frames(self, rows, first):
        self.in_order &= first == self.rows
        self.rows += rows
        while self.due and self.due[0][0] <= self.rows:
            self.latencies.append(time.perf_counter() - self.due.popleft()[1])
        if self.eager:
            self.speak()

    @property
    def rows_due(self):
        return MESSAGE_ROWS * self.sent - self.held_rows

    @property
    def whole(self):
        """Every frame has come, once and in order."""
        return self.in_order and self.rows == self.rows_due


@cache
def held_rows(path):
    """How far the library's own rows are behind the audio, with the options of this query."""
    query = dict(parse_qsl(urlsplit(path).query))
    options = {name: query[name] for name in query.keys() & {"preset", "echo", "denoise"}}
    return 100 - len(FrontEnd(**options).push(SPEECH[:16000]))


async def connect(port, path=STREAM, waits=True):
    client = Client(path, held_rows(path))
    await asyncio.get_running_loop().create_connection(lambda: client, "127.0.0.1", port)
    await asyncio.wait_for(client.ready.wait(), 60) if waits else await asyncio.sleep(0.01)
    return client


async def talk(clients, seconds):
    """Every client sends 20 ms each 20 ms, their moments spread evenly. Returns how many."""
    began, total, done = time.perf_counter(), round(seconds / MESSAGE_S) * len(clients), 0
    while done < total:
        due = min(total, int((time.perf_counter() - began) / MESSAGE_S * len(clients)) + 1)
        for turn in range(done, due):
            clients[turn % len(clients)].speak(offset=37 * (turn % len(clients)))
        done = due
        await asyncio.sleep(0.001)
    deadline = time.perf_counter() + 60
    while any(client.due for client in clients) and time.perf_counter() < deadline:
        await asyncio.sleep(0.01)
    return total


async def settle(clients):
    """After a wait, every stream has stopped at once and must start again."""
    await talk(clients, 1)
    for client in clients:
        client.latencies.clear()


def latency_ms(clients, percentiles):
    return 1e3 * np.percentile(np.concatenate([c.latencies for c in clients]), percentiles)


def delays(clients):
    p50, p99 = latency_ms(clients, [50, 99])
    broken = sum(not client.whole for client in clients)
    return f"p50 {p50:5.1f} ms  p99 {p99:5.1f} ms  streams that lost a frame: {broken}"


def pinned(pid):
    process = psutil.Process(pid)
    for thread in process.threads():
        os.sched_setaffinity(thread.id, CORES[-1:])
    return process


def cpu_seconds(process):
    return time.clock_gettime((~process.pid << 3) | 2)  # its CPU clock, finer than /proc's ticks


def megabytes(process):
    return process.memory_info().rss / 1e6
