"""The speech is found wherever it lies: in a track, in a channel, or behind no header."""

import io
import subprocess

import numpy as np
import pytest
import soundfile

from streamfe.audio.channels import split_reference
from streamfe.audio.files import NoHeaderError, PcmLayout, find_audio, open_audio, raw_layout
from streamfe.audio.pcm import PcmDecoder
from streamfe.errors import AudioError, OptionError
from tests.rigs.packets import from_file, from_stream
from tests.rigs.recordings import decoded, needs_ffmpeg, pipe_of, recording

pytestmark = needs_ffmpeg

TWO_TRACKS = (
    "-f lavfi -i sine=d=3:r=16000 -map 1 -map 0 "
    "-metadata:s:a:0 language=zxx -metadata:s:a:1 language=eng"
)
TONES_HZ = (400, 600, 800, 60, 1000, 1200)  # in the order of 5.1, so the fourth is the subwoofer's
SURROUND = "-f lavfi -i aevalsrc={}:c=5.1:d=1:s=48000 -map 1".format(
    "|".join(f"0.1*sin(2*PI*{hz}*t)" for hz in TONES_HZ)
)


@pytest.mark.parametrize("track", [1, "1", "eng", "ENG"])
@pytest.mark.parametrize("arguments", ["-c:a flac -f matroska", "-c:a flac -f ogg"])
def test_a_track_is_chosen_by_number_or_by_language(arguments, track):
    data = recording(f"{TWO_TRACKS} {arguments}")
    found, _, notices = from_file(data, track=track)
    np.testing.assert_array_equal(found, decoded(data, "-map", "0:a:1"))
    assert not notices


def test_a_live_stream_has_tracks_too():
    data = recording(f"{TWO_TRACKS} -c:a flac -f matroska", piped=True)
    np.testing.assert_array_equal(from_stream(data, track="eng")[0], decoded(data, "-map", "0:a:1"))


def test_the_tracks_are_listed_when_none_or_a_wrong_one_is_chosen():
    data = recording(f"{TWO_TRACKS} -c:a flac -f matroska")
    assert "takes 0 (zxx), 1 (eng)" in from_file(data)[2][0]
    for track in (2, -1, "fra", ""):
        with pytest.raises(AudioError, match=r"no audio track .* 0 \(zxx\), 1 \(eng\)"):
            from_file(data, track=track)
    for kind in ("s16.wav", "s16.flac"):
        assert len(from_file(recording(kind), track=0)[0]) == 48000
        with pytest.raises(AudioError, match="has no audio track '1'"):
            from_file(recording(kind), track=1)


def tones(samples):
    """The strength of each channel's tone, over the centre's."""
    spectrum = np.abs(np.fft.rfft(samples[12000:36000]))
    return spectrum[np.array(TONES_HZ) // 2] / spectrum[TONES_HZ[2] // 2]


@pytest.mark.parametrize(
    "arguments",
    ["-f wav", "-f flac", "-f caf", "-f ac3", "-f ipod"]
    + [
        f"-c:a {codec} -f {muxer}"
        for codec in ("libopus", "libvorbis")
        for muxer in ("ogg", "webm")
    ],
)
def test_surround_is_mixed_as_ffmpeg_does_and_its_centre_is_channel_2(arguments):
    data = recording(f"{SURROUND} {arguments}")
    expected = tones(decoded(data, "-ac", "1"))
    for read in (from_file, from_stream)[: 1 + ("lib" in arguments)]:
        samples, _, notices = read(data)
        np.testing.assert_allclose(tones(samples.mean(axis=1)), expected, atol=0.02)
        assert not notices
        np.testing.assert_allclose(tones(read(data, channel=2)[0]), np.eye(6)[2], atol=0.02)
    unscaled = from_file(data, downmix=False)[0]
    np.testing.assert_allclose(tones(unscaled.mean(axis=1)), 1, atol=0.25)  # lossy


def test_channels_with_no_layout_are_averaged_and_a_talker_in_the_subwoofer_is_told_of(speech):
    channels = np.zeros((32000, 6), np.int16)
    channels[:, 3] = speech[16000:48000]
    soundfile.write(plain := io.BytesIO(), channels, 16000, format="WAV")
    found, _, notices = from_file(plain.getvalue())
    np.testing.assert_array_equal(found, channels / 32768)
    assert not notices
    soundfile.write(laid_out := io.BytesIO(), channels, 16000, format="FLAC")
    assert "marks channel 3 as a subwoofer's" in from_file(laid_out.getvalue())[2][0]


@pytest.mark.parametrize(("count", "channel"), [(2, None), (3, None), (3, 2)])
def test_a_reference_channel_is_kept_apart_from_the_microphones(speech, count, channel):
    played = speech[16000:48000]
    channels = np.stack([-played, played, -(played // 2)][:count], axis=1)  # an echo may cancel it
    microphones = [n for n in range(count) if n != 1] if channel is None else [channel]
    soundfile.write(file := io.BytesIO(), channels, 16000, format="WAV")
    from_wav, _, notices = from_file(file.getvalue(), channel=channel, reference_channel=1)
    decoder = PcmDecoder("s16le", count, channel, reference_channel=1)
    from_pcm = decoder.decode(channels.tobytes())
    for block in (from_wav, from_pcm / 32768 if from_pcm.dtype == np.int16 else from_pcm):
        microphone, reference = split_reference(block)
        np.testing.assert_array_equal(microphone, channels[:, microphones].mean(axis=1) / 32768)
        np.testing.assert_array_equal(reference, played / 32768)
    assert notices == decoder.take_warnings() == []


@pytest.mark.parametrize(
    ("channels", "channel", "reference", "cause"),
    [(1, None, 0, "none is left"), (2, None, 2, "no channel 2"), (2, 1, 1, "as both")],
)
def test_an_impossible_reference_channel_is_refused(channels, channel, reference, cause):
    with pytest.raises(OptionError, match=cause):
        PcmDecoder("s16le", channels, channel, reference)
    with pytest.raises(AudioError, match=cause):
        from_file(recording(f"-ac {channels} -f wav"), channel=channel, reference_channel=reference)


@pytest.mark.parametrize(
    ("suffix", "encoding", "rate", "arguments"),
    [
        (".gsm", "gsm", 8000, ""),
        (".g722", "g722", 16000, ""),
        (".g723", "g723_1", 8000, "-b:a 6300"),
        (".g726", "g726", 8000, ""),
        (".g726-32", "g726le", 8000, ""),
        (".ulaw", "mulaw", 8000, ""),
        (".AL", "alaw", 8000, ""),
        (".sln16", "s16le", 16000, ""),
    ],
)
def test_telephone_audio_is_known_by_its_suffix_or_its_encoding(
    suffix, encoding, rate, arguments, tmp_path
):
    data = recording(f"-ar {rate} {arguments} -f {encoding}")
    (path := tmp_path / f"call{suffix}").write_bytes(data)
    spoken = decoded(recording(f"-ar {rate} -f wav"))
    assert find_audio(tmp_path) == [path]
    with pipe_of(data) as pipe:
        raw = raw_layout(rate if encoding == "s16le" else None, encoding)
        for found, found_rate, notices in (from_file(path), from_file(pipe, raw=raw)):
            assert (found_rate, notices) == (rate, [])
            assert len(found) == pytest.approx(len(spoken), abs=240)
            assert likeness(found, spoken) > 0.8


def likeness(found, spoken):
    """The best correlation over a codec's delay."""
    return max(np.corrcoef(found[d : d + 20000], spoken[:20000])[0, 1] for d in range(80))


def test_vox_is_read_as_libsndfile_writes_it(speech, tmp_path):
    soundfile.write(tmp_path / "call.vox", speech[:48000], 8000, "VOX_ADPCM", format="RAW")
    found, rate, _ = from_file(tmp_path / "call.vox")
    assert (len(found), rate) == (48000, 8000)
    assert likeness(found, speech) > 0.9


def test_g729_is_read_as_ffmpeg_reads_it(tmp_path):
    (path := tmp_path / "call.g729").write_bytes(np.random.default_rng(0).bytes(1000))
    command = ["ffmpeg", "-v", "quiet", "-f", "g729", "-i", path, "-f", "f32le", "-"]
    np.testing.assert_array_equal(
        from_file(path)[0], np.frombuffer(subprocess.check_output(command), "<f4")
    )


def test_gsm_needs_no_name_and_quiet_alaw_is_not_taken_for_it(tmp_path):
    data = recording("-ar 8000 -f gsm")
    (path := tmp_path / "call.gsm").write_bytes(data)
    with pipe_of(data) as pipe:
        for found in (from_file(pipe), from_file(data), from_file(path, raw=PcmLayout(16000))):
            np.testing.assert_array_equal(found[0], from_file(path)[0])
    assert "cut off" in " ".join(from_file(data[:-5])[2])
    with pytest.raises(NoHeaderError), open_audio(io.BytesIO(b"\xd5" * 8000)):
        pass


def test_a_header_overrules_a_suffix_and_a_visual_studio_solution_is_no_audio(tmp_path):
    (tmp_path / "call.gsm").write_bytes(recording("s16.wav"))
    (tmp_path / "tools.sln").write_text("Microsoft Visual Studio Solution File")
    assert [from_file(path)[1] for path in find_audio(tmp_path)] == [16000]
