import io

import numpy as np
import pytest
import soundfile

from streamfe.audio.pcm import PcmDecoder
from streamfe.errors import AudioError, OptionError

SUBTYPES = {
    "s16le": "PCM_16",
    "s24le": "PCM_24",
    "s32le": "PCM_32",
    "f32le": "FLOAT",
    "mulaw": "ULAW",
    "alaw": "ALAW",
}


def libsndfile(data, encoding, channels):
    form = {"format": "RAW", "subtype": SUBTYPES[encoding], "endian": "LITTLE", "samplerate": 8000}
    return soundfile.read(io.BytesIO(data), dtype="float32", channels=channels, **form)[0]


def as_float(samples):
    return samples / np.float32(32768) if samples.dtype == np.int16 else samples


def some_bytes(encoding):
    rng = np.random.default_rng(0)
    if encoding == "f32le":
        return rng.uniform(-1, 1, 192).astype("<f4").tobytes()
    return rng.permutation(np.arange(768) % 256).astype(np.uint8).tobytes()  # every G.711 code


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("encoding", SUBTYPES)
def test_bytes_cut_at_any_offset_decode_as_libsndfile_does(encoding, channels):
    data = some_bytes(encoding)
    for offset in range(20):
        decoder = PcmDecoder(encoding, channels)
        parts = [decoder.decode(piece) for piece in (data[:offset], b"", data[offset:])]
        np.testing.assert_array_equal(
            as_float(np.concatenate(parts)), libsndfile(data, encoding, channels)
        )
        assert decoder.pending_bytes == 0


def test_an_unfinished_sample_waits_for_its_other_bytes():
    decoder = PcmDecoder("s16le", 2)
    assert decoder.decode(b"\x01\x00\xff").shape == (0, 2)
    assert decoder.pending_bytes == 3
    assert decoder.decode(b"\xff").tolist() == [[1, -1]]


@pytest.mark.parametrize(
    ("container", "named"),
    [("WAV", "WAV"), ("OGG", "Ogg"), ("FLAC", "FLAC"), ("AIFF", "AIFF"), ("NIST", "SPHERE")],
)
def test_a_file_is_named_even_when_it_comes_byte_by_byte(container, named):
    file = io.BytesIO()
    soundfile.write(file, np.zeros(100), 16000, format=container)
    decoder = PcmDecoder()
    with pytest.raises(AudioError, match=named):
        for byte in file.getvalue():
            decoder.decode(bytes([byte]))


def test_a_header_later_in_the_stream_is_just_audio():
    decoder = PcmDecoder()
    decoder.decode(bytes(12))
    assert len(decoder.decode(b"RIFF\0\0\0\0WAVE")) == 6


@pytest.mark.parametrize("arguments", [("s16", 1), ("s16le", 0), ("s16le", 65)])
def test_a_bad_format_is_refused(arguments):
    with pytest.raises(OptionError):
        PcmDecoder(*arguments)
