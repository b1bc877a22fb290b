import numpy as np
import pytest

from streamfe.frames import CLIPPED, MUTED, SPEECH, Frames
from streamfe.protocol import (
    ServiceError,
    decode_frames,
    drop_rows,
    encode_frames,
    with_basic_flags,
)
from streamfe.warmup import compiled_write_marks

FRAMES = Frames(
    np.array([[1.0], [-1e6]], np.float32),
    2**32 + 5,
    np.float32([[SPEECH | MUTED, 3, 12.6, -20.2, -60, 0.98], [CLIPPED, 255, 300, -200, -60, 0.25]]),
    with_probability=True,
)
MARKS = "f9030dec" + "42ff7f80"


def test_frames_have_the_documented_bytes():
    header = "01 00 0100 02000000 0500000001000000"
    assert encode_frames(FRAMES) == bytes.fromhex(header + "0000803f 002474c9" + MARKS)


def test_the_servers_compiled_marks_are_the_same_bytes_even_halfway_between_two_values():
    marks = bytearray(8)
    assert not compiled_write_marks()(FRAMES.full_marks(), marks)
    assert marks.hex() == MARKS
    rows = np.zeros((600, 6), np.float32)
    rows[:, 2], rows[:, 3], rows[:, 5] = np.arange(-150, 150, 0.5), -0.5, np.linspace(0, 1, 600)
    frames, marks = Frames(rows[:, :1], 0, rows, with_probability=True), bytearray(2400)
    compiled_write_marks()(frames.full_marks(), marks)
    assert encode_frames(frames).endswith(marks)


def test_basic_flags_have_only_their_three_bits():
    message = encode_frames(FRAMES)
    assert with_basic_flags(message) == message[:-8] + bytes.fromhex("01030dec" + "02ff7f80")


def test_muted_and_the_probability_survive_decoding_and_dropping_rows():
    frames = decode_frames(encode_frames(FRAMES), with_probability=True)
    assert frames.muted.tolist() == [True, False]
    assert frames.speech_probability.tolist() == pytest.approx([1, 4 / 15])
    assert drop_rows(encode_frames(FRAMES), 1) == encode_frames(FRAMES[1:])


def test_without_a_probability_the_speech_flag_stands_in():
    assert decode_frames(encode_frames(FRAMES)).speech_probability.tolist() == [1, 0]


def test_float16_saturates_instead_of_becoming_infinite():
    header = "01 01 0100 02000000 0500000001000000"
    assert encode_frames(FRAMES, "float16") == bytes.fromhex(header + "003c fffb" + MARKS)


def test_decoded_frames_are_the_callers_to_change():
    frames = decode_frames(encode_frames(FRAMES))
    frames.features[0] = 2
    assert (frames.start, frames.features.tolist()) == (2**32 + 5, [[2], [-1e6]])
    assert (frames.speech.tolist(), frames.clipped.tolist()) == ([True, False], [False, True])
    assert (frames.snr_db.tolist(), frames.level_db.tolist()) == ([13, 127], [-20, -128])
    assert frames.environment.tolist() == [3, 255]


def test_a_message_of_another_length_or_version_is_refused():
    message = encode_frames(FRAMES)
    for wrong in [message[:i] for i in range(len(message))] + [
        message + b"\0",
        b"\2" + message[1:],
    ]:
        with pytest.raises(ServiceError):
            decode_frames(wrong)
