"""Protocol version 1, spoken to a real server process."""

import base64
import io
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from websockets.exceptions import ConnectionClosed

from streamfe import FrontEnd, extract
from tests.rigs.server import wait_until
from tests.rigs.wire import cut, wire

EVENTS = ("utterance_start", "utterance_end", "environment")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preset": "kaldi-fbank", "deltas": 2, "delta_mode": "centered"},
        {"preset": "whisper", "sample_rate": 44100},
        {"cmn": "utterance", "sample_rate": 8000},
    ],
    ids=str,
)
def test_frames_equal_the_librarys_with_messages_cut_inside_samples(server, speech, options):
    front_end = FrontEnd(**options)
    expected = [front_end.push(speech), front_end.flush()]
    with wire(server, **options) as client:
        for piece in cut(speech.tobytes(), seed=1):
            client.send(piece)
        heard = client.finish()
        assert client.close_code() == 1000

    def joined(name):
        return np.concatenate([getattr(frames, name) for frames in expected])

    assert heard.features.tobytes() == joined("features").tobytes()
    assert heard.indices == list(range(heard.last["frames"]))
    np.testing.assert_array_equal(heard.marks["flags"], joined("speech") + 2 * joined("clipped"))
    np.testing.assert_array_equal(heard.marks["environment"], joined("environment"))
    np.testing.assert_array_equal(heard.marks["snr"], np.rint(joined("snr_db")).clip(-128, 127))
    np.testing.assert_array_equal(heard.marks["level"], np.rint(joined("level_db")).clip(-128, 127))
    events = [(e.type, e.frame, e.environment) for frames in expected for e in frames.events]
    assert [(e["type"], e["frame"], e.get("environment")) for e in heard.of(*EVENTS)] == events
    assert events


@pytest.mark.parametrize(
    ("encoding", "subtype"),
    {
        "s24le": "PCM_24",
        "s32le": "PCM_32",
        "f32le": "FLOAT",
        "mulaw": "ULAW",
        "alaw": "ALAW",
    }.items(),
)
def test_every_encoding_in_stereo(server, speech, encoding, subtype):
    file, form = io.BytesIO(), {"format": "RAW", "subtype": subtype, "endian": "LITTLE"}
    soundfile.write(file, np.stack([speech[:32000], speech[32000:64000]], 1) / 32768, 16000, **form)
    file.seek(0)
    decoded, _ = soundfile.read(file, dtype="float32", samplerate=16000, channels=2, **form)
    with wire(server, encoding=encoding, channels=2) as client:
        for piece in cut(file.getvalue(), seed=2):
            client.send(piece)
        np.testing.assert_array_equal(client.finish().features, extract(decoded, 16000))


def test_float16_is_the_rounded_float32(server, speech):
    with wire(server, dtype="float16") as client:
        client.send(speech.tobytes())
        features = client.finish().features
    assert features.tobytes() == extract(speech, 16000).astype("<f2").tobytes()


def test_ready_describes_the_front_end(server):
    front_end = FrontEnd(sample_rate=48000, delta_mode="centered")
    with wire(server, sample_rate="48000.0", delta_mode="centered") as client:
        assert (
            client.ready.items()
            >= {
                "type": "ready",
                "dim": 39,
                "frame_rate": 100,
                "sample_rate": 48000,
                "lookahead_frames": front_end.lookahead_frames,
                "fingerprint": front_end.fingerprint,
                "config": front_end.config.model_dump(mode="json"),
                "environments": list(front_end.environments),
            }.items()
        )
        assert "Sec-WebSocket-Extensions" not in client.socket.response.headers  # no deflate


def test_flush_keeps_the_adaptation_and_reset_forgets_it(server, speech):
    audio, front_end = speech[:48000], FrontEnd()
    with wire(server) as client:
        for _ in range(2):
            client.send(audio.tobytes())
            client.say("keepalive")
            client.say("flush")
            heard = client.until("flushed")
            expected = [front_end.push(audio).features, front_end.flush().features]
            np.testing.assert_array_equal(heard.features, np.concatenate(expected))
            assert heard.last["frames"] == front_end.frame_count == heard.indices[-1] + 1
        client.send(b"\x7f")
        client.say("reset")
        client.until("reset")
        client.send(audio.tobytes())
        heard = client.finish()
    assert heard.indices[0] == 0
    np.testing.assert_array_equal(heard.features, extract(audio, 16000))


def test_a_snapshot_taken_inside_a_sample_continues_here_and_in_the_library(server, speech):
    data = speech.tobytes()
    with wire(server) as client:
        client.send(data[:100_001])
        client.say("snapshot")
        first = client.until("snapshot")
    snapshot = first.last
    assert (snapshot["samples"], snapshot["frames"]) == (50_000, len(first.features))
    with wire(server) as client:
        client.say("restore", state=snapshot["state"])
        restored = client.until("restored").last
        client.send(data[2 * restored["samples"] :])
        rest = client.finish()
    expected = extract(speech, 16000)
    assert restored["frames"] == rest.indices[0] == snapshot["frames"]
    np.testing.assert_array_equal(np.concatenate([first.features, rest.features]), expected)
    local = FrontEnd()
    local.restore(base64.b64decode(snapshot["state"]))
    frames = local.push(speech[50_000:])
    np.testing.assert_array_equal(frames.features, expected[frames.start :][: len(frames)])


def test_a_gap_marks_the_next_frame(server, speech):
    with wire(server) as client:
        client.send(speech[:16000].tobytes())
        client.say("gap")
        client.send(speech[32000:48000].tobytes())
        heard = client.finish()
    [gap] = heard.of("gap")
    assert np.flatnonzero(heard.marks["flags"] & 4).tolist() == [gap["frame"]]


def test_a_trace_comes_just_before_its_frames(server, speech):
    with wire(server, trace=1) as client:
        client.send(speech[:48000].tobytes())
        heard = client.finish()
    assert [trace["start"] for trace in heard.of("trace")] == [f[0] for f in heard.frames]
    np.testing.assert_array_equal(heard.features, extract(speech[:48000], 16000))


def test_a_long_flush_comes_in_messages_that_any_client_takes(server, speech):
    options = {"preset": "kaldi-fbank", "cmn": "utterance", "deltas": 2}
    with wire(server, **options) as client:  # websockets refuses a message over 1 MiB
        client.send(speech.tobytes())
        features = client.finish().features
    assert features.nbytes > 2**20
    np.testing.assert_array_equal(features, extract(speech, 16000, **options))


def test_what_follows_the_end_is_ignored(server, speech):
    with wire(server) as client:
        client.send(speech.tobytes())
        client.say("end")
        with suppress(ConnectionClosed):  # the server may be quicker
            client.send(speech[:160].tobytes())
            client.say("end")
        np.testing.assert_array_equal(client.until("done").features, extract(speech, 16000))
        assert client.close_code() == 1000


def test_an_end_inside_a_sample_is_pointed_out(server):
    with wire(server) as client:
        client.send(bytes(3))
        heard = client.finish()
        assert client.close_code() == 1000
    assert [warning["code"] for warning in heard.of("warning")] == ["partial_sample"]


@pytest.mark.parametrize(
    ("query", "code", "advice"),
    [
        ({"sample_rate": None}, "bad_option", "sample_rate=16000"),
        ({"sample_rate": 16}, "bad_option", "8000"),
        ({"sample_rate": "16k"}, "bad_option", "sample_rate"),
        ({"preset": "robusto"}, "bad_option", "kaldi-mfcc"),
        ({"detlas": 0}, "bad_option", "deltas"),
        ({"self": 0}, "bad_option", "unknown option"),
        ({"encoding": "speex"}, "bad_option", "s16le"),
        ({"channels": 10**9}, "bad_option", "64"),
        ({"dtype": "int8"}, "bad_option", "float16"),
        ({"fft_size": 2**30}, "bad_option", "fft_size"),
        ({"cmn": "utterance", "max_held_frames": 360_000}, "bad_option", "12000"),
        ({"name": "a\nb"}, "bad_option", "printable"),
        ({"token": "secret"}, "bad_option", "Authorization"),
        ({"model": __file__}, "bad_model", "this server's models"),
        ({"model": "../data/default"}, "bad_model", "this server's models"),
        ({"fingerprint": "0123"}, "wrong_fingerprint", "differ"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_query_gets_a_named_error(server, query, code, advice):
    with wire(server, **query) as client:
        refusal = client.refusal()
    assert (refusal[0], refusal[2]) == (code, 1008)
    assert advice in refusal[1]


@pytest.mark.parametrize(
    ("message", "code", "advice"),
    [
        (b"RIFF\x24\0\0\0WAVEfmt ", "bad_audio", "WAV"),
        (b"OggS\0\2\0\0", "bad_audio", "Ogg"),
        (b"\x1a\x45\xdf\xa3\x9f\x42\x86\x81", "bad_audio", "WebM"),
        (np.float32([0, np.nan]).tobytes(), "bad_audio", "NaN"),
        (np.float32([0, 12000, -9000]).tobytes(), "bad_audio", "32768"),
        ("AAAA//8=", "bad_message", "binary"),
        ("[" * 100_000, "bad_message", "JSON"),
        ('{"type": ["end"]}', "bad_message", "JSON"),
        ('{"type": "stop"}', "bad_message", "keepalive, end"),
        ('{"type": "reset", "sample_rate": 8000}', "bad_message", "query"),
        ('{"type": "restore"}', "bad_snapshot", "base64"),
        ('{"type": "restore", "state": "AAAA"}', "bad_snapshot", "snapshot"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_message_ends_its_own_stream_and_no_other(server, speech, message, code, advice):
    with wire(server) as bystander, wire(server, encoding="f32le") as client:
        bystander.send(speech[:8000].tobytes())
        client.send(message)
        refusal = client.refusal()
        bystander.send(speech[8000:16000].tobytes())
        np.testing.assert_array_equal(bystander.finish().features, extract(speech[:16000], 16000))
    assert (refusal[0], refusal[2]) == (code, 1007)
    assert advice in refusal[1]


def test_after_abrupt_disconnects_the_counts_return_to_zero(server, speech):
    for i in range(12):
        with (
            wire(server, name=f"gone{i}") as client,
            wire(server, f"/v1/streams/gone{i}") as subscriber,
        ):
            assert server.metric("streamfe_streams") >= 1
            client.send(speech.tobytes()[: 10 ** (i % 7) + 1])
            if i % 2:
                client.say("end")
            subscriber.vanish()
            client.vanish()
    wait_until(lambda: server.metric("streamfe_streams") == 0)
    wait_until(lambda: server.metric("streamfe_subscribers") == 0)
    assert server.get("/v1/streams").json() == {"streams": []}
