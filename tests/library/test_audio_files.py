import io
import struct
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
import soundfile

from streamfe.audio.files import PcmLayout, find_audio, open_audio, read_audio
from streamfe.errors import AudioError
from tests.rigs.recordings import needs_ffmpeg, pipe_of

STEREO = np.random.default_rng(0).integers(-9000, 9000, (40000, 2), dtype=np.int16)


def encoded(format, subtype=None):
    file = io.BytesIO()
    soundfile.write(file, STEREO / 32768, 16000, subtype, format=format)
    return file.getvalue()


def samples_of(source, size=999, **options):
    with open_audio(source, **options) as audio:
        blocks = list(audio.blocks(size))
    assert max(map(len, blocks)) <= size
    return np.concatenate([b / 32768 if b.dtype == np.int16 else b for b in blocks])


@pytest.fixture
def pipe():
    with ExitStack() as stack:
        yield lambda data: stack.enter_context(pipe_of(data))


@pytest.mark.parametrize(
    "kind",
    [
        *(("WAV", s) for s in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        *(("WAV", s) for s in ("ULAW", "ALAW", "IMA_ADPCM")),
        *((f, None) for f in ("WAVEX", "RF64", "W64", "FLAC", "AIFF", "AU", "CAF", "NIST", "OGG")),
        ("OGG", "OPUS"),
        ("MP3", None),
    ],
    ids=str,
)
def test_paths_files_and_pipes_give_what_soundfile_reads_whole(kind, tmp_path, pipe):
    data = encoded(*kind)
    path = tmp_path / "déjà vu.raw"  # the content decides, not the name
    path.write_bytes(data)
    expected, _ = soundfile.read(io.BytesIO(data))
    for source in (path, io.BytesIO(data), pipe(data)):
        np.testing.assert_allclose(samples_of(source), expected, atol=1e-6)


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF, 0x7FFFF000, 0x80000000])
def test_a_placeholder_length_means_to_the_end(size, pipe):
    data = bytearray(encoded("WAV"))
    data[4:8] = data[40:44] = struct.pack("<I", size)
    for source in (io.BytesIO(data), pipe(data)):
        np.testing.assert_array_equal(samples_of(source), STEREO / 32768)


def test_tags_after_the_samples_are_not_taken_for_audio(pipe):
    data = encoded("WAV") + b"LIST\x04\0\0\0INFO"
    np.testing.assert_array_equal(samples_of(pipe(data)), STEREO / 32768)


@needs_ffmpeg
@pytest.mark.parametrize("format", ["wav", "flac", "au", "aiff"])
def test_what_ffmpeg_writes_to_a_pipe_is_read_whole(format, pipe):
    command = ["ffmpeg", "-v", "error", "-i", "-", "-f", format, "-"]
    data = subprocess.run(command, input=encoded("WAV"), capture_output=True, check=True).stdout
    np.testing.assert_array_equal(samples_of(pipe(data)), STEREO / 32768)


def test_raw_audio_is_read_as_described_and_a_header_overrides_that(pipe):
    for data, raw in (
        (STEREO.tobytes(), PcmLayout(16000, "s16le", 2)),
        (encoded("WAV"), PcmLayout(8000, "mulaw")),
    ):
        np.testing.assert_array_equal(samples_of(pipe(data), 2, raw=raw), STEREO / 32768)


def test_a_channel_can_be_chosen_and_read_audio_takes_their_mean():
    data = encoded("FLAC")
    np.testing.assert_array_equal(samples_of(io.BytesIO(data), channel=1), STEREO[:, 1] / 32768)
    np.testing.assert_array_equal(read_audio(io.BytesIO(data))[0], STEREO.mean(axis=1) / 32768)
    with pytest.raises(AudioError, match="no channel 2: it has 2"):
        samples_of(io.BytesIO(data), channel=2)


@pytest.mark.parametrize(
    "format", ["WAV", "RF64", "W64", "FLAC", "AIFF", "AU", "CAF", "NIST", "OGG", "MP3"]
)
@pytest.mark.parametrize("kept", [0.7, 30], ids=["in the audio", "in the header"])
def test_truncation_is_named(format, kept, pipe, caplog):
    data = encoded(format)
    data = data[: int(kept * len(data)) if kept < 1 else kept]
    for source in (io.BytesIO(data), pipe(data)):
        if (format, kept) == ("OGG", 0.7):  # it states no length, so what is there is read
            assert 0 < len(samples_of(source)) < 0.7 * len(STEREO)
            assert "breaks off" in caplog.messages.pop()
            continue
        with pytest.raises(AudioError, match="truncated"):
            samples_of(source)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (encoded("WAV")[:40] + bytes(4), "holds no samples"),
        (b"not audio at all\n" * 20, "unsupported format"),
        (b"\0\0\0\x20ftypM4A " + bytes(100), "M4A.*ffmpeg"),
    ],
    ids=["no bytes", "no samples", "text", "m4a"],
)
def test_a_bad_file_is_named_with_its_cause(data, cause, tmp_path):
    (tmp_path / "bad.wav").write_bytes(data)
    with pytest.raises(AudioError, match=f"bad.wav.*{cause}"):
        read_audio(tmp_path / "bad.wav")


@pytest.mark.parametrize("shift", [0, 8], ids=["as ALSA does", "as the standard says"])
def test_24_bit_samples_in_four_bytes_are_found_at_either_end(shift):
    values = np.array([0, 0, -96, 23052, 8388607, -8360672])
    data = bytearray(encoded("WAV", "PCM_32")[:44])
    data[34:36], data[40:44] = struct.pack("<H", 24), struct.pack("<I", 24)
    data += (values << shift).astype("<i4").tobytes()
    np.testing.assert_array_equal(samples_of(io.BytesIO(data), 1).ravel(), values / 2**23)


def test_folders_are_searched_in_order_without_hidden_files_or_loops(tmp_path):
    for name in ("b/2.WAV", "b/._2.wav", "a.flac", "notes.txt", ".cache/3.wav"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b/loop").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / "a.flac", tmp_path / "b/2.WAV"]


@needs_ffmpeg
def test_files_of_other_programs_read_as_ffmpeg_or_their_bytes_say(corpus):
    paths = find_audio(corpus / "formats")
    assert len(paths) == 24
    for path in paths:
        found = samples_of(path, 65536).ravel()
        if "24bit-4byte" in path.name:  # ffmpeg and libsndfile both misread these two
            expected = np.array([-96, 23052, 8388607, -8360672]) / 2**23
        elif "adpcm" in path.name:  # ffmpeg rounds ADPCM differently; libsndfile drops a part block
            expected = soundfile.read(path)[0]
        else:
            command = ["ffmpeg", "-v", "error", "-i", path, "-f", "f32le", "-"]
            expected = np.frombuffer(subprocess.check_output(command), "<f4")
        np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=path.name)
