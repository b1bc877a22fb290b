"""What a stream costs the server on each carrier, and how late a browser's recorder makes frames.

    python -m benchmarks.carriers

Fifty real-time streams of `robust` send for some seconds, to a server that is pinned to one core.
"""

import asyncio
import base64
import io
import json
import os
import tempfile
import time
from pathlib import Path

import av
import numpy as np
import soundfile
import uvloop

from benchmarks.load import CORES, SPEECH, connect, cpu_seconds, masked, pinned
from tests.rigs.recordings import SECONDS, recording
from tests.rigs.server import serve
from tests.rigs.wire import parse_frames
from tests.server.test_compressed import KINDS, record_in_chromium

STREAMS = 50


def slices(data, count):
    return [masked(2, part.tobytes()) for part in np.array_split(np.frombuffer(data, "u1"), count)]


def twilio(event, **fields):
    return masked(1, json.dumps({"event": event, event: fields}).encode())


def carriers():
    """Each one's path, and its messages for the same length of speech."""
    with av.open(io.BytesIO(recording("-c:a libopus -b:a 32k -f ogg"))) as ogg:
        packets = [masked(2, bytes(packet)) for packet in ogg.demux() if packet.size]
    mulaw = recording("-ar 8000 -f mulaw")
    media = [
        twilio(
            "media", timestamp=str(at // 8), payload=base64.b64encode(mulaw[at : at + 160]).decode()
        )
        for at in range(0, len(mulaw), 160)
    ]
    pcm, container = "/v1/stream?sample_rate=", "/v1/stream?encoding=container"
    return {
        "PCM at 16 kHz, 20 ms": (pcm + "16000", slices(recording("-f s16le"), 50 * SECONDS)),
        "PCM at 48 kHz, 20 ms": (
            pcm + "48000",
            slices(recording("-ar 48000 -f s16le"), 50 * SECONDS),
        ),
        "Opus packets, 20 ms": ("/v1/stream?encoding=opus", packets),
        "WebM Opus, 100 ms": (
            container,
            slices(recording(KINDS["WebM Opus"], piped=True), 10 * SECONDS),
        ),
        "Ogg Opus, 100 ms": (
            container,
            slices(recording(KINDS["Ogg Opus"], piped=True), 10 * SECONDS),
        ),
        "MP4 AAC, 1 s": (container, slices(recording(KINDS["MP4 AAC"], piped=True), SECONDS)),
        "Twilio, one track": ("/v1/twilio", media),
    }


async def share_of_a_core(server, path, messages):
    """One stream's, after the first third of its messages, which pay for its start."""
    is_call = path == "/v1/twilio"
    clients = [await connect(server.port, path, waits=not is_call) for _ in range(STREAMS)]
    for number, client in enumerate(clients if is_call else ()):
        client.transport.write(twilio("start", callSid=str(number), tracks=["inbound"]))
    process, began, skipped = pinned(server.process.pid), time.perf_counter(), len(messages) // 3
    for turn in range(len(messages) * STREAMS):
        if turn == skipped * STREAMS:
            await asyncio.sleep(1)
            began, before = began + 1, cpu_seconds(process)
        due = began + SECONDS * turn / (len(messages) * STREAMS)
        if (wait := due - time.perf_counter()) > 0.001:
            await asyncio.sleep(wait)
        clients[turn % STREAMS].transport.write(messages[turn // STREAMS])
    await asyncio.sleep(0.1)
    cost = cpu_seconds(process) - before
    assert server.metric("streamfe_streams") == STREAMS
    for client in clients:
        client.transport.write(masked(8, b"\x03\xe8"))
    await asyncio.sleep(0.5)
    return cost / STREAMS / (SECONDS * (1 - skipped / len(messages)))


def recorder_delay(server):
    """From the end of a frame's audio, by the page's clock, to the frame's arrival."""
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(microphone := Path(folder, "microphone.wav"), SPEECH, 16000)
        _, messages = record_in_chromium(server, microphone, seconds=10)
    delays = []
    for milliseconds, message in messages:
        start, rows, _ = parse_frames(message)
        delays += [milliseconds - (10 * frame + 25) for frame in range(start, start + len(rows))]
    return np.percentile(delays, [50, 99, 100])


async def costs(server):
    print(f"{'carrier':24} % of a core a stream   streams that fill one core")
    for name, (path, messages) in carriers().items():
        share = await share_of_a_core(server, path, messages)
        print(f"{name:24} {100 * share:20.2f} {1 / share:28.0f}")


if __name__ == "__main__":
    with serve() as running:
        delays = "median {:.0f} ms, p99 {:.0f} ms, most {:.0f} ms".format(*recorder_delay(running))
        print(f"Chromium's MediaRecorder in 100 ms slices, audio to frame: {delays}")
        os.sched_setaffinity(0, CORES[:-1] or CORES)
        uvloop.run(costs(running))
