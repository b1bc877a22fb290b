"""Twilio's calls, the announcements of streams, and transcribing them all."""

import base64
import json
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from streamfe import Frames, extract
from streamfe.audio.pcm import PcmDecoder
from streamfe_clients.client import BlockingAnnouncements, BlockingStream, BlockingSubscription
from tests.rigs.cluster import nginx, redis_server
from tests.rigs.manual import ROOT, blocks
from tests.rigs.packets import FAULT, disturbed
from tests.rigs.server import COMPILE_S, PATIENCE_S, STREAMFE, features_of, serve, wait_until
from tests.rigs.wire import wire

NOISE = np.random.default_rng(0).bytes(8000)  # a second of mu-law
SILENT = b"\xff"


class Call:
    """Twilio's side, as its documents describe it."""

    def __init__(self, socket):
        self.socket = socket

    def say(self, event, **fields):
        self.socket.send(json.dumps({"event": event, "streamSid": "MZ1", event: fields}))

    def start(self, tracks=("inbound",), **parameters):
        self.socket.send('{"event": "connected", "protocol": "Call", "version": "1.0.0"}')
        form = {"encoding": "audio/x-mulaw", "sampleRate": 8000, "channels": 1}
        self.say(
            "start", callSid="CA1", tracks=tracks, customParameters=parameters, mediaFormat=form
        )

    def media(self, track, milliseconds, audio):
        payload = base64.b64encode(audio).decode()
        self.say("media", track=track, chunk="1", timestamp=str(milliseconds), payload=payload)

    def error(self):
        return json.loads(self.socket.recv(PATIENCE_S))


@contextmanager
def call(server, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    with connect(f"{server.ws_url}/v1/twilio", proxy=None, additional_headers=headers) as socket:
        yield Call(socket)


def next_of(announcements, kind, count=1):
    news = (notice.fields for notice in announcements if notice.type == kind)
    return [next(news) for _ in range(count)]


def test_both_tracks_are_published_with_their_options_and_a_jump_is_a_gap(server):
    with BlockingAnnouncements(server.ws_url) as announcements, call(server) as twilio:
        twilio.start(["inbound", "outbound"], preset="kaldi-mfcc", deltas="1", **{"x-mine": "1"})
        for at in range(0, 8000, 160):
            twilio.media("inbound", 5 + at // 8, NOISE[at : at + 160])
            twilio.media("outbound", at // 8 + 20 * (at >= 4000), NOISE[::-1][at : at + 160])
        twilio.say("dtmf", track="inbound_track", digit="1")
        twilio.say("stop", callSid="CA1")
        opened = {fields["name"]: fields for fields in next_of(announcements, "opened", 2)}
        assert len(next_of(announcements, "ended", 2)) == 2
    filled = NOISE[::-1][:4000] + 160 * SILENT + NOISE[::-1][4000:]
    for name, audio, gaps in (("CA1-inbound", NOISE, []), ("CA1-outbound", filled, [48])):
        with BlockingSubscription(
            server.ws_url, name, stream_id=opened[name]["stream_id"]
        ) as track:
            items = list(track)
        expected = extract(PcmDecoder("mulaw").decode(audio), 8000, "kaldi-mfcc", deltas=1)
        np.testing.assert_array_equal(features_of(items), expected)
        notices = [i for i in items if not isinstance(i, Frames) and i.type in ("gap", "done")]
        assert [notice.fields["frame"] for notice in notices[:-1]] == gaps
        assert notices[-1].fields["complete"]


def test_the_docs_twiml_starts_a_call_on_both_tracks(server):
    stream = ElementTree.fromstring(*blocks(ROOT / "docs" / "carriers.md", "xml")).find("*/Stream")
    assert stream.get("url").endswith("/v1/twilio") and stream.get("track") == "both_tracks"
    parameters = {parameter.get("name"): parameter.get("value") for parameter in stream}
    with BlockingAnnouncements(server.ws_url) as announcements, call(server) as twilio:
        twilio.start(["inbound", "outbound"], **parameters)
        opened = next_of(announcements, "opened", 2)
        twilio.say("stop", callSid="CA1")
        next_of(announcements, "ended", 2)
    assert [track["preset"] for track in opened] == ["neural-2", "neural-2"]


def published(server, act):
    """What subscribers get of each stream that `act` opens and ends. It returns their count."""
    with BlockingAnnouncements(server.ws_url) as announcements:
        ended = next_of(announcements, "ended", act())
    streams = {}
    for fields in ended:
        with BlockingSubscription(server.ws_url, **fields) as track:
            streams[fields["name"]] = list(track)
    return streams


def gaps_in(items):
    return [i.fields["frame"] for i in items if not isinstance(i, Frames) and i.type == "gap"]


def as_features(mulaw):
    return extract(PcmDecoder("mulaw").decode(mulaw), 8000, "kaldi-mfcc")


@settings(max_examples=10)
@given(st.lists(FAULT, min_size=1, max_size=4))
def test_a_call_keeps_its_time_whatever_befalls_its_packets(server, faults):
    packets = [NOISE[at : at + 160] for at in range(0, 8000, 160)]
    order = disturbed(packets, faults)

    def act():
        with call(server) as twilio:
            twilio.start(preset="kaldi-mfcc")
            for number in order:
                twilio.media("inbound", 20 * number, packets[number])
            twilio.say("stop")
        return 1

    (items,) = published(server, act).values()
    found, whole = features_of(items), as_features(NOISE)
    assert found.shape == whole.shape
    # Only frames beside a packet that was lost or late may differ, after a gap.
    astray = {n for n in range(50) if n not in order or max(order[: order.index(n) + 1]) > n}
    changed = np.flatnonzero((found != whole).any(axis=1))
    assert all({*range(row // 2 - 1, row // 2 + 3)} & astray for row in changed)
    assert bool(gaps_in(items)) == bool(len(changed))


def test_a_side_that_starts_late_or_pauses_is_muted_and_a_leap_is_only_a_gap(server):
    def act():
        with call(server) as twilio:
            twilio.start(["inbound", "outbound"], preset="kaldi-mfcc")
            twilio.media("inbound", 140, NOISE)
            twilio.media("outbound", 2140, NOISE)
            twilio.media("inbound", 36_000_000, NOISE)
            twilio.say("stop")
        return 2

    streams = published(server, act)
    late, leaping = streams["CA1-outbound"], streams["CA1-inbound"]
    np.testing.assert_array_equal(features_of(late), as_features(16000 * SILENT + NOISE))
    assert np.concatenate([i.muted for i in late if isinstance(i, Frames)])[:195].all()
    np.testing.assert_array_equal(features_of(leaping), as_features(2 * NOISE))
    assert (gaps_in(late), gaps_in(leaping)) == ([0], [98])
    assert "past the limit" in server.logs()


def test_a_calls_second_stream_gets_a_name_of_its_own(server):
    def act():
        with call(server) as first, call(server) as second:
            for count, twilio in enumerate((first, second), 1):
                twilio.start(preset="kaldi-mfcc")
                twilio.media("inbound", 0, NOISE)
                wait_until(
                    lambda count=count: len(server.get("/v1/streams").json()["streams"]) == count
                )
            first.say("stop")
            second.say("stop")
        return 2

    streams = published(server, act)
    assert streams.keys() == {"CA1-inbound", "CA1-MZ1-inbound"}
    assert [len(features_of(items)) for items in streams.values()] == [98, 98]


@pytest.mark.parametrize(
    ("misdeed", "code"),
    [
        (lambda twilio: twilio.socket.send("nonsense"), "bad_message"),
        (lambda twilio: twilio.media("inbound", 0, NOISE), "bad_message"),
        (lambda twilio: twilio.start(preset="none"), "bad_option"),
        (lambda twilio: twilio.start(sample_rate="16000"), "bad_option"),
        (lambda twilio: twilio.start(cmvn="/etc/hostname"), "bad_model"),
        (lambda twilio: (twilio.start(), twilio.media("outbound", 0, NOISE)), "bad_message"),
        (lambda twilio: (twilio.start(), twilio.media("inbound", "soon", NOISE)), "bad_message"),
        (
            lambda twilio: (twilio.start(), twilio.say("media", timestamp=0, payload="?")),
            "bad_audio",
        ),
    ],
)
def test_a_bad_call_gets_a_named_error_and_leaves_nothing(server, misdeed, code):
    with call(server) as twilio:
        misdeed(twilio)
        assert twilio.error()["code"] == code
    wait_until(lambda: server.metric("streamfe_streams") == 0)


@pytest.mark.slow
def test_a_call_with_no_audio_ends_and_a_silent_side_or_a_pause_does_not():
    with serve("--idle-seconds", 1, "--max-message-bytes", 4096, ready=False) as server:
        for begin in (lambda twilio: None, Call.start):
            with call(server) as twilio:
                begin(twilio)
                assert twilio.error()["code"] == "idle_timeout"
        with call(server) as twilio:
            twilio.start(["inbound", "outbound"])
            for turn in range(25):
                twilio.media("inbound", 100 * turn, NOISE[:800])
                with pytest.raises(TimeoutError):
                    twilio.socket.recv(0.1)
            with pytest.raises(TimeoutError):
                twilio.socket.recv(2)
            twilio.media("inbound", 4500, NOISE)
            assert twilio.error()["code"] == "too_large"


def is_taken(server, **headers):
    with call(server, **headers) as twilio:
        with suppress(ConnectionClosed):
            twilio.socket.send("nonsense")
        return {"bad_message": True, "unauthorized": False}[twilio.error()["code"]]


def test_only_signed_calls_are_taken_behind_a_proxy_too():
    validator = pytest.importorskip("twilio.request_validator").RequestValidator
    flags = [
        "--token",
        "ours",
        "--twilio-auth-token",
        "twilios-own-secret",
        "--allow-host",
        "example.com",
    ]

    def signed(url, token="twilios-own-secret"):
        return {"x_twilio_signature": validator(token).compute_signature(url, {})}

    with serve(*flags, ready=False) as server, nginx(["127.0.0.1"], server.port) as proxy:
        assert is_taken(proxy, **signed(f"wss://127.0.0.1:{proxy.port}/v1/twilio"))
        forwarded = {"x_forwarded_host": "example.com"}
        for url in ("example.com/v1/twilio", "example.com/v1/twilio/", "example.com:443/v1/twilio"):
            assert is_taken(server, **signed(f"wss://{url}"), **forwarded)
        assert not is_taken(
            server, **signed("wss://example.com/v1/twilio", "another-secret"), **forwarded
        )
        assert not is_taken(server, **signed("wss://example.org/v1/twilio"), **forwarded)
        assert not is_taken(server, authorization="Bearer ours")
        assert "twilios-own-secret" not in server.logs()
    with serve(*flags, "--public-url", "https://example.com/speech/", ready=False) as server:
        assert is_taken(server, **signed("wss://example.com/speech/v1/twilio"))
        assert not is_taken(server, **signed(f"{server.ws_url}/v1/twilio"))
    with serve("--token", "ours", ready=False) as server:
        assert not is_taken(server, authorization="Bearer ours")


def test_streams_are_announced_across_replicas_however_short(speech):
    with ExitStack() as stack:
        redis = stack.enter_context(redis_server())
        one, two = (stack.enter_context(serve("--redis", redis.url, ready=False)) for _ in range(2))
        stack.enter_context(wire(one, name="old"))
        announcements = stack.enter_context(BlockingAnnouncements(two.ws_url))
        assert next_of(announcements, "opened")[0]["name"] == "old"
        with BlockingStream(one.ws_url, 16000, name="brief") as stream:
            sent = features_of(list(stream.process([speech[:8000]])))
        (opened,), (ended,) = next_of(announcements, "opened"), next_of(announcements, "ended")
        assert (opened["name"], opened["dim"]) == ("brief", 39)
        assert ended == {"name": "brief", "stream_id": opened["stream_id"]}
        with BlockingSubscription(two.ws_url, "brief", stream_id=opened["stream_id"]) as late:
            np.testing.assert_array_equal(features_of(list(late)), sent)


def test_the_announcements_take_no_parameters_and_need_the_token():
    with serve("--token", "ours", ready=False) as server:
        with wire(server, "/v1/streams") as client:
            assert client.refusal()[0] == "unauthorized"
        headers = {"additional_headers": {"Authorization": "Bearer ours"}}
        with wire(server, "/v1/streams", socket_options=headers, start=0) as client:
            assert client.refusal()[0] == "bad_option"


def test_two_calls_at_once_are_both_transcribed(server, speech, tmp_path):
    pytest.importorskip("pocketsphinx")
    if not (caller := shutil.which("streamdouble", path=Path(sys.executable).parent)):
        pytest.skip("streamdouble is not installed")
    sentences = {"anna": speech[:56000], "ben": speech[56000:120_000]}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [*STREAMFE, "transcribe", "--url", server.url, "--all"], **pipes
    ) as heard:
        try:
            while "following" not in (line := heard.stderr.readline()):
                assert line, "the transcriber exited"
            calls = []
            for name, samples in sentences.items():
                audio = tmp_path / f"{name}.wav"
                soundfile.write(audio, resample_poly(samples / 32768, 1, 2), 8000)
                flags = ["--audio", audio, "--fork", "--param", f"name={name}"]
                flags += ["--param", "preset=neural"]
                calls.append(
                    subprocess.Popen([caller, "call", f"{server.ws_url}/v1/twilio", *flags])
                )
            assert [each.wait(COMPILE_S) for each in calls] == [0, 0]
            lines = dict(heard.stdout.readline().split("\t") for _ in sentences)
        finally:
            heard.send_signal(signal.SIGINT)
        assert heard.wait(PATIENCE_S) == 0
    assert "good morning" in lines["anna-inbound"]
    assert "the city" in lines["ben-inbound"]
