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
