import asyncio
import base64
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from streamfe import Event, FrontEnd, extract
from streamfe.errors import AudioError, OptionError, SnapshotError
from streamfe.frames import Frames, joined
from streamfe.protocol import ServiceError
from streamfe_clients.client import (
    BlockingStream,
    BlockingSubscription,
    Notice,
    Stream,
    Subscription,
)
from tests.rigs.server import features_of, free_port, serve
from tests.rigs.wire import cut


def until(client, kind):
    items = []
    for item in client:
        items.append(item)
        if isinstance(item, Notice) and item.type == kind:
            return items
    raise AssertionError("the stream ended early")


def test_async_stream_and_subscription(server, speech):
    async def blocks():
        for piece in cut(speech.tobytes(), seed=3):
            yield piece

    async def collect(items):
        return [item async for item in items]

    async def scenario():
        async with (
            Stream(server.ws_url, 16000, name="a/b", deltas=0) as stream,
            Subscription(server.url, "a/b") as subscription,
        ):
            return await asyncio.gather(collect(stream.process(blocks())), collect(subscription))

    front_end = FrontEnd(deltas=0)
    expected = [front_end.push(speech), front_end.flush()]
    for items in asyncio.run(scenario()):
        np.testing.assert_array_equal(features_of(items), features_of(expected))
        assert [i for i in items if isinstance(i, Event)] == expected[0].events + expected[1].events


def test_muted_and_the_probability_reach_a_stream_and_its_subscribers(server, speech):
    audio = np.concatenate([speech[:32000], np.zeros(8000, np.int16), speech[32000:48000]])
    front_end = FrontEnd()
    expected = joined([front_end.push(audio), front_end.flush()])
    with (
        BlockingStream(server.ws_url, 16000, name="flags") as stream,
        BlockingSubscription(server.ws_url, "flags") as subscription,
    ):
        for items in (list(stream.process([audio])), list(subscription)):
            frames = joined([item for item in items if isinstance(item, Frames)])
            assert frames.muted.any()
            np.testing.assert_array_equal(frames.muted, expected.muted)
            np.testing.assert_allclose(
                frames.speech_probability, expected.speech_probability, atol=1 / 30 + 1e-6
            )


def test_a_long_file_at_full_speed_even_if_all_is_sent_before_any_is_read(server, speech):
    audio = np.tile(speech, 20)
    with BlockingStream(server.ws_url, 16000, encoding="f32le") as stream:
        stream.send(audio)
        stream.end()
        np.testing.assert_array_equal(features_of(stream), extract(audio, 16000))


def test_a_snapshot_starts_another_stream(server, speech):
    with BlockingStream(server.ws_url, 16000) as stream:
        stream.send(speech[:200_000])
        stream.snapshot()
        first = until(stream, "snapshot")
    text = first[-1].fields["state"]
    for state in (text, base64.b64decode(text)):
        with BlockingStream(server.ws_url, 16000, state=state) as stream:
            rest = list(stream.process([speech[200_000:]]))
        np.testing.assert_array_equal(features_of(first + rest), extract(speech, 16000))
    for state in ("saved.state", first[-1].fields):
        with pytest.raises(SnapshotError, match="base64"):
            BlockingStream(server.ws_url, 16000, state=state)


def test_outages(speech):
    """One restart serves three clients: a file, live audio, and one that gives up."""
    with ExitStack() as stack:
        old = stack.enter_context(serve(ready=False))
        patience = {"retry_seconds": 600}
        whole = stack.enter_context(BlockingStream(old.ws_url, 16000, name="n", **patience))
        live = stack.enter_context(
            BlockingStream(old.ws_url, 16000, live=True, buffer_seconds=2, **patience)
        )
        hasty = stack.enter_context(BlockingStream(old.ws_url, 16000, retry_seconds=0.2))
        whole.send(speech[:100_000])
        whole.flush()
        live.send(speech[:32000])
        live.flush()
        early, live_early = until(whole, "flushed"), until(live, "flushed")
        old.kill()
        until(live, "reconnecting")
        whole.send(speech[100_000:])
        live.send(speech[32000:160_000])
        with pytest.raises(ServiceError, match="gave up"):
            list(hasty)

        stack.enter_context(serve(port=old.port, ready=False))
        whole.end()
        live.end()
        items, live_items = early + list(whole), live_early + list(live)

    def utterances(*parts):
        front_end = FrontEnd()
        return features_of(f for part in parts for f in (front_end.push(part), front_end.flush()))

    np.testing.assert_array_equal(
        features_of(items), utterances(speech[:100_000], speech[100_000:])
    )
    assert [i.type for i in items if isinstance(i, Notice)].count("flushed") == 1
    kept = utterances(speech[:32000], speech[128_000:160_000])
    np.testing.assert_array_equal(features_of(live_items), kept)
    [gap] = [item for item in live_items if isinstance(item, Notice) and item.type == "gap"]
    lost = np.concatenate([item.lost for item in live_items if isinstance(item, Frames)])
    assert np.flatnonzero(lost).tolist() == [gap.fields["frame"]] == [len(features_of(live_early))]


def test_leaving_on_purpose_frees_the_name_and_tells_subscribers(server):
    with (
        BlockingStream(server.ws_url, 16000, name="brief") as stream,
        BlockingSubscription(server.ws_url, "brief") as subscription,
    ):
        stream.close()
        assert list(subscription) == [Notice("done", {"frames": 0, "complete": False})]


def test_closing_from_another_thread_ends_a_waiting_iteration(server):
    with (
        BlockingStream(server.ws_url, 16000, name="silent"),
        BlockingSubscription(server.ws_url, "silent") as subscription,
    ):
        threading.Timer(0.1, subscription.close).start()
        assert list(subscription) == []


def test_closing_from_another_thread_ends_a_handshake_that_gets_no_answer():
    with socket.create_server(("127.0.0.1", 0)) as mute, ThreadPoolExecutor(1) as pool:
        subscription = BlockingSubscription(f"ws://127.0.0.1:{mute.getsockname()[1]}", "mic")
        opening = pool.submit(subscription.__enter__)
        with mute.accept()[0]:
            subscription.close()
            assert opening.exception().code == "closed"


@pytest.mark.parametrize(
    ("encoding", "block", "error", "advice"),
    [
        ("s16le", np.zeros(10), AudioError, "f32le"),
        ("s16le", np.zeros((10, 2), np.int16), AudioError, "channels"),
        ("s16le", "audio.wav", AudioError, "bytes or an array"),
        ("f32le", np.full(10, 9000.0), ServiceError, "32768"),
    ],
    ids=lambda value: str(value)[:10],
)
def test_wrong_audio_raises_in_the_reader(server, encoding, block, error, advice):
    with (
        BlockingStream(server.ws_url, 16000, encoding=encoding) as stream,
        pytest.raises(error, match=advice),
    ):
        list(stream.process([block]))


def test_mistakes_in_connecting_say_what_to_change(server):
    for url, options, advice in [
        (f"ws://127.0.0.1:{free_port()}", {}, "streamfe serve"),
        (f"{server.ws_url}/elsewhere", {}, "is it a streamfe server"),
        (server.ws_url.replace("ws", "wss"), {}, "wss://"),
        (server.ws_url, {"cmn": "yes"}, "running"),
    ]:
        with pytest.raises(ServiceError, match=advice), BlockingStream(url, 16000, **options):
            pass
    for url in ("ftp://127.0.0.1", "", "ws://127.0.0.1:port"):
        with pytest.raises(OptionError):
            BlockingStream(url, 16000)
    with BlockingStream(f"127.0.0.1:{server.port}/v1/stream?deltas=0", 16000) as stream:
        assert stream.ready["dim"] == 13
        stream.end()
        with pytest.raises(ServiceError, match="before `end`"):
            stream.send(b"")


def test_the_client_needs_neither_numba_nor_the_server():
    code = (
        "import sys, streamfe_clients.client; sys.exit(bool({'numba', 'fastapi'} & {*sys.modules}))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
