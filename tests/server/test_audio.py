"""Audio out and the reference in, over the wire. The truth is the library's own audio."""

import asyncio
import json
import struct
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import resample_poly

from streamfe import Frames, FrontEnd, extract
from streamfe.cleaning.model import CleanerModel, load_cleaner
from streamfe.config import FILE_OPTIONS
from streamfe.data import FOLDER, SAMPLE
from streamfe.errors import AudioError
from streamfe.frames import joined
from streamfe_clients.client import BlockingStream, BlockingSubscription, Notice
from streamfe_clients.client.encoding import Encoder
from streamfe_clients.microphone import Block
from streamfe_server.core.service import Service
from streamfe_server.ingest.microphone import MicrophoneStream
from streamfe_server.publishing.hub import Publication
from streamfe_server.settings import Settings
from streamfe_server.source import Source
from tests.rigs.cluster import redis_server
from tests.rigs.memory import Pipe
from tests.rigs.server import PATIENCE_S, serve
from tests.rigs.sounds import with_echo
from tests.rigs.wire import cut, wire

WITH_AUDIO = {"subprotocols": ["streamfe.audio"]}
HALF_A_STEP = 2**-16
CLEANING = {"echo": "cancel", "denoise": "learned"}


def frames_of(items):
    parts = [item for item in items if isinstance(item, Frames)]
    ends = np.cumsum([len(part.audio) for part in parts])
    assert [part.audio_start for part in parts] == [0, *ends[:-1]]
    return joined(parts)


def notices(items, kind):
    return [item.fields for item in items if isinstance(item, Notice) and item.type == kind]


def assert_same(frames, expected):
    np.testing.assert_array_equal(frames.features, expected.features)
    loudest = 1 - 2 * HALF_A_STEP
    np.testing.assert_allclose(frames.audio, expected.audio.clip(-1, loudest), 0, HALF_A_STEP)


def test_audio_has_the_documented_bytes_and_does_not_wait_for_rows(server, speech):
    pcm, audio, rows = speech[:16000].tobytes(), b"", []
    with wire(server, socket_options=WITH_AUDIO, preset="voice") as client:
        assert client.ready["audio_rate"] == 16000
        for piece in cut(pcm, seed=1, longest=600):
            client.send(piece)
        client.say("end")
        while '"done"' not in str(message := client.socket.recv(PATIENCE_S))[:20]:
            if isinstance(message, bytes):
                version, _, dim, count, _ = struct.unpack_from("<BBHIQ", message)
                at = 16 + count * (4 * dim + 4)
                assert (version, *struct.unpack_from("<Q", message, at)) == (2, len(audio) // 2)
                audio += message[at + 8 :]
                rows.append(count)
    assert audio == pcm
    assert (min(rows), sum(rows)) == (0, 100)


@pytest.mark.parametrize("offers", [None, ["streamfe.full-flags", "streamfe"]])
def test_a_client_of_an_earlier_release_gets_only_what_it_can_read(server, speech, offers):
    settings = {"socket_options": {"subprotocols": offers}}
    with (
        wire(server, name="older", preset="voice", audio=True, **settings) as publisher,
        wire(server, "/v1/streams/older", **settings) as subscriber,
    ):
        assert subscriber.ready["audio_rate"] is None
        assert subscriber.ready["config"].get("detector") in (None, "learned")
        for piece in cut(speech[:16000].tobytes(), seed=1, longest=600):
            publisher.send(piece)
        sent = publisher.finish()
        for heard in (sent, subscriber.until("done")):  # which parses version 1 alone
            assert all(len(features) for _, features, _ in heard.frames)
            np.testing.assert_array_equal(heard.features, extract(speech[:16000], 16000, "voice"))
    assert "streamfe.audio" in sent.of("warning")[0]["message"]


@pytest.mark.slow
def test_no_sample_is_lost_or_repeated_when_the_server_is_killed(speech):
    """Its publishers resume on a new server, and their subscribers on another replica go on."""
    options = {"preset": "voice", "timed_events": False, **CLEANING}
    with ExitStack() as stack:
        flags = "--redis", stack.enter_context(redis_server()).url
        doomed, other = (stack.enter_context(serve(*flags, ready=False)) for _ in range(2))
        cases = []
        for rate in (8000, 16000, 48000):
            played = resample_poly(speech[:64000] / 2, rate, 16000).astype(np.int16)
            heard, played = with_echo(played, rate)
            stream = BlockingStream(
                doomed.ws_url, rate, name=f"at {rate}", snapshot_seconds=1, **options
            )
            stack.enter_context(stream)
            subscription = stack.enter_context(BlockingSubscription(other.ws_url, f"at {rate}"))
            cuts = [5, rate + 1, 2 * rate + 7, 5 * rate // 2, 3 * rate + 3]
            blocks = list(zip(np.split(heard, cuts), np.split(played, cuts), strict=True))
            cases.append((rate, stream, subscription, blocks, []))
        for _, stream, _, blocks, items in cases:
            for block in blocks[:4]:
                stream.send(*block)
            for item in stream:
                items.append(item)
                if isinstance(item, Frames) and item.audio_start + len(item.audio) > 38000:
                    break
        for _, stream, _, blocks, _ in cases:
            stream.send(*blocks[4])  # on its way as the server dies
        doomed.kill()
        stack.enter_context(serve(*flags, port=doomed.port, ready=False))
        for rate, stream, subscription, blocks, items in cases:
            items += stream.process(blocks[5:])
            followed = list(subscription)
            front_end = FrontEnd("voice", rate, **CLEANING)
            expected = joined([*(front_end.push(*block) for block in blocks), front_end.flush()])
            assert notices(items, "reconnected")
            for received in (items, followed):
                assert not notices(received, "gap")
                assert_same(frames_of(received), expected)


def test_the_echo_goes_and_is_reported_and_a_bad_reference_does_no_harm(server, speech):
    heard, played = with_echo(speech[:128_000], 16000)
    with (
        BlockingStream(server.ws_url, 16000, preset="voice", echo="cancel", name="e") as stream,
        BlockingSubscription(server.ws_url, "e") as subscription,
    ):
        for wrong, words in [
            (played[::2], "64000 samples and the audio 128000"),
            (played[np.newaxis], "has 1 samples"),
            (played / 32768, "reference is refused: cannot send float64"),
            ("played.wav", "bytes or an array"),
        ]:
            with pytest.raises(AudioError, match=words):
                stream.send(heard, reference=wrong)
        items = list(stream.process([(heard, np.column_stack([played, played]))]))
        reports = notices(items, "echo")
        assert notices(list(subscription), "echo") == reports
    front_end = FrontEnd("voice", echo="cancel")
    assert_same(frames_of(items), joined([front_end.push(heard, played), front_end.flush()]))
    assert len(reports) == 8
    assert reports[-1]["delay_ms"] == pytest.approx(60, abs=15)
    assert reports[-1]["removed_db"] > 10


def test_samples_of_a_reference_that_are_not_audio_count_as_silence(server, speech):
    heard, played = (part / np.float32(32768) for part in with_echo(speech[:32000], 16000))
    played[20000:20003] = np.nan, np.inf, 9000
    query = {"encoding": "f32le", "channels": 2, "reference_channel": 0, "echo": "cancel"}
    with BlockingStream(server.ws_url, 16000, preset="voice", **query) as stream:
        items = list(stream.process([np.column_stack([played, heard])]))
    played[20000:20003] = 0
    front_end = FrontEnd("voice", echo="cancel")
    assert_same(frames_of(items), joined([front_end.push(heard, played), front_end.flush()]))
    assert [warning["code"] for warning in notices(items, "warning")] == ["bad_reference"]


def test_a_microphones_own_reference_is_used_by_the_server_and_by_the_client(server, speech):
    heard, played = (part / np.float32(32768) for part in with_echo(speech[:32000], 16000))
    blocks = [Block(heard, reference=played)]
    device = SimpleNamespace(
        name="card", sample_rate=16000, has_reference=True, blocks=blocks.__iter__
    )

    async def publish():
        service = Service(Settings())
        microphone = MicrophoneStream(Source(device, "voice", {"echo": "cancel"}), service)
        await microphone.claim()
        subscriber = Pipe(service, "/v1/streams/mic", start=0, epoch=0)
        await subscriber.until("ready")
        await microphone.run()
        await service.hub.claim(Publication.of("mic", microphone._stream.ready))  # ends the first
        return await subscriber.until("done")

    front_end = FrontEnd("voice", echo="cancel")
    expected = joined([front_end.push(heard, played), front_end.flush()])
    assert_same(frames_of(asyncio.run(publish())), expected)
    options = {"encoding": "f32le", "preset": "voice", "echo": "cancel"}
    with BlockingStream(server.ws_url, 16000, **options) as stream:
        assert_same(frames_of(stream.process(blocks)), expected)


def test_a_reference_that_nothing_uses_is_left_out_and_said_to_be(server, speech):
    heard, played = with_echo(speech[:16000], 16000)
    with wire(server, channels=2, reference_channel=1) as client:
        client.send(np.column_stack([heard, played]).tobytes())
        answer = client.finish()
    np.testing.assert_array_equal(answer.features, extract(heard, 16000))
    assert "echo=cancel" in json.dumps(answer.of("warning"))
    with BlockingStream(server.ws_url, 16000) as stream, pytest.raises(AudioError, match="echo="):
        stream.send(heard, reference=played)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"reference_channel": 0}, "none is left for the microphone"),
        ({"channels": 2, "reference_channel": 2}, "no channel 2"),
        ({"channels": 2, "reference_channel": 1, "channel": 1}, "both"),
    ],
)
def test_a_reference_channel_that_cannot_be_is_refused(server, query, words):
    with wire(server, **query) as client:
        code, message, _ = client.refusal()
    assert (code, words in message) == ("bad_option", True), message


def test_cleaning_networks_are_offered_by_name_and_never_by_path(tmp_path, speech):
    arrays = load_cleaner("denoise").arrays
    ours = tmp_path / "ours.sfc"
    halved = arrays | {"gain_weights": arrays["gain_weights"] / 2}
    ours.write_bytes(CleanerModel("denoise", halved).to_bytes())
    heard, played = with_echo(speech[:16000], 16000)
    with serve("--model", ours, "--model", f"car={FOLDER / 'echo.sfc'}", ready=False) as server:
        assert {"ours", "car"} <= set(server.get("/v1/presets").json()["models"])
        names = {"echo_model": "car", "denoise_model": "ours"}
        with BlockingStream(server.ws_url, 16000, preset="voice", **CLEANING, **names) as stream:
            received = frames_of(stream.process([(heard, played)]))
        assert names.items() <= stream.ready["config"].items()
        for option in FILE_OPTIONS:
            with wire(server, **CLEANING, **{option: ours}) as client:
                code, message, _ = client.refusal()
            assert (code, "this server's models are" in message) == ("bad_model", True)
            upload = {"params": {option: str(ours)}, "content": SAMPLE.read_bytes()}
            answer = server.request("POST", "/v1/extract", **upload)
            assert answer.json()["code"] == "bad_model"
        with wire(server, **CLEANING, echo_model="ours") as client:
            assert client.refusal()[1] == "ours is for denoise_model, and not for echo_model"
    front_end = FrontEnd("voice", **CLEANING, denoise_model=ours)
    assert_same(received, joined([front_end.push(heard, played), front_end.flush()]))
    assert front_end.fingerprint != FrontEnd("voice", **CLEANING).fingerprint


def test_the_client_adds_the_reference_as_a_last_channel_and_silence_in_its_place():
    encoder = Encoder("mulaw", channels=2, adds_reference=True)
    assert encoder.encode(b"abcd", reference=b"12") == b"ab1cd2"
    assert encoder.encode(b"efg") == b"ef\xff"
    with pytest.raises(AudioError, match="whole samples"):
        encoder.encode(b"h", reference=b"3")
    assert encoder.encode(b"h") == b"gh\xff"
