"""WebSocket frames, as another library writes them, however TCP cuts and joins them."""

import socket
import time

import numpy as np
import pytest
from websockets.frames import Frame, Opcode

from streamfe import extract
from tests.rigs.wire import cut, wire

OPTIONS = {"socket_options": {"compression": None, "ping_interval": None}, "preset": "kaldi-mfcc"}


@pytest.mark.parametrize("longest", [3, 2000, 200_000])
def test_whole_fragmented_and_long_messages_arrive_in_order(server, speech, longest):
    samples = speech[: 1600 if longest == 3 else 48000]
    pcm = samples.tobytes()
    frames = [
        Frame(Opcode.BINARY, pcm[:100]),
        Frame(Opcode.BINARY, b""),
        Frame(Opcode.BINARY, pcm[100:741], fin=False),
        Frame(Opcode.PING, b"\x82\x80"),
        Frame(Opcode.CONT, pcm[741:1000]),
        Frame(Opcode.TEXT, b'{"type": "keepalive"}'),
        Frame(Opcode.BINARY, pcm[1000:-640]),
        Frame(Opcode.BINARY, pcm[-640:]),
    ]
    with wire(server, **OPTIONS) as stream:
        raw = stream.socket.socket
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in cut(b"".join(frame.serialize(mask=True) for frame in frames), 0, longest):
            raw.sendall(piece)
            time.sleep(0.0002)  # so that most pieces are read by themselves
        heard = stream.finish()
    np.testing.assert_array_equal(heard.features, extract(samples, 16000, "kaldi-mfcc"))


@pytest.mark.parametrize(("unfinished", "mask"), [(False, False), (True, True)])
def test_an_unmasked_message_or_one_inside_another_is_a_protocol_error(server, unfinished, mask):
    with wire(server, **OPTIONS) as stream:
        first = Frame(Opcode.BINARY, bytes(640), fin=not unfinished).serialize(mask=True)
        stream.socket.socket.sendall(first + Frame(Opcode.BINARY, bytes(640)).serialize(mask=mask))
        assert stream.close_code() == 1002


def usual_messages(pcm):
    """20 ms each."""
    return [Frame(Opcode.BINARY, pcm[i : i + 640]) for i in range(0, len(pcm), 640)]


def send_together(stream, frames):
    stream.socket.socket.sendall(b"".join(frame.serialize(mask=True) for frame in frames))


def test_audio_never_overtakes_a_control_message_that_is_read_with_it(server, speech):
    parts = np.split(speech[:19200], 6)
    flush = Frame(Opcode.TEXT, b'{"type": "flush"}')
    with wire(server, **OPTIONS) as stream:
        for part in parts:
            send_together(stream, [*usual_messages(part.tobytes()), flush])
        heard = stream.finish()
    expected = np.concatenate([extract(part, 16000, "kaldi-mfcc") for part in parts])
    np.testing.assert_array_equal(heard.features, expected)


@pytest.mark.parametrize("subprotocols", [None, ["streamfe.full-flags"]])
def test_usual_and_fragmented_messages_get_the_same_answers(server, speech, subprotocols):
    def answers(split):
        with wire(server, socket_options={"subprotocols": subprotocols}) as stream:
            for message in usual_messages(speech.tobytes()):
                stream.send(split(message.data))
            heard = stream.finish()
        return heard.features.tobytes(), heard.marks.tobytes(), heard.of("utterance_start")[0]

    assert answers(lambda pcm: pcm) == answers(lambda pcm: [pcm[:1], pcm[1:]])


def test_a_bad_message_among_usual_ones_is_refused_after_the_frames_before_it(server, speech):
    samples = speech[:1600].astype(np.float32) / 32768
    messages = usual_messages(samples.tobytes())
    bad = Frame(Opcode.BINARY, np.full(160, np.nan, np.float32).tobytes())
    with wire(server, encoding="f32le", **OPTIONS) as stream:
        send_together(stream, [*messages, bad, *messages])
        heard = stream.until("error")
    assert heard.last["code"] == "bad_audio"
    np.testing.assert_array_equal(heard.features, extract(samples, 16000, "kaldi-mfcc"))


def test_every_usual_message_and_its_frames_are_counted_at_once(server, speech):
    def counts():
        names = "streamfe_frames_total", "streamfe_latency_seconds_count"
        return np.array([server.metric(name) for name in names])

    before = counts()
    with wire(server, **OPTIONS) as stream:
        send_together(stream, usual_messages(speech[:3200].tobytes()))
        rows = len(stream.finish().features)
    assert list(counts() - before) == [rows, 10]


def test_a_publisher_may_send_its_audio_its_end_and_a_close_at_once(server, speech):
    goodbye = [Frame(Opcode.TEXT, b'{"type": "end"}'), Frame(Opcode.CLOSE, (1000).to_bytes(2))]
    with (
        wire(server, name="hasty", **OPTIONS) as stream,
        wire(server, "/v1/streams/hasty") as subscriber,
    ):
        send_together(stream, usual_messages(speech[:96000].tobytes()) + goodbye)
        heard = subscriber.until("done")
    np.testing.assert_array_equal(heard.features, extract(speech[:96000], 16000, "kaldi-mfcc"))
    assert heard.last["complete"]


def test_text_that_is_not_utf8_is_a_protocol_error(server):
    with wire(server, **OPTIONS) as stream:
        send_together(stream, [Frame(Opcode.TEXT, b"\xff")])
        assert stream.close_code() == 1007
