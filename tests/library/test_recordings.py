"""Every common container and codec, as the ffmpeg program writes and decodes it."""

import io
import random
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import soundfile

from streamfe.audio.files import NoHeaderError, PcmLayout, open_audio, read_audio
from streamfe.errors import AudioError
from tests.rigs.recordings import KINDS, SECONDS, decoded, needs_ffmpeg, pipe_of, recording

pytestmark = needs_ffmpeg
every_kind = pytest.mark.parametrize("kind", KINDS)

JUNK = random.Random(0).randbytes(5000)
ID3V1 = b"TAG" + b"title".ljust(125)
APE_TAG = b"picture\0" * 50 + struct.pack("<8sIIII8x", b"APETAGEX", 2000, 432, 1, 0)
# These have no header that marks a beginning, so joined files are simply one longer stream.
BARE_STREAMS = ["layer2.mp2", "adts.aac", "ac3.ac3", "eac3.eac3", "bare.mp3"]
BARE_STREAMS += ["video.ts", "video.m2ts", "video.mpg"]


def read(data, **options):
    """Interleaved floats, and the file."""
    with open_audio(io.BytesIO(data) if isinstance(data, bytes) else data, **options) as audio:
        blocks = [b / 32768 if b.dtype == np.int16 else b for b in audio.blocks()]
    return np.concatenate(blocks).ravel(), audio


def reference(kind, data):
    # libsndfile reads the byte that pads a GSM file as one more block, and always has.
    return soundfile.read(io.BytesIO(data))[0] if kind == "gsm.wav" else decoded(data)


def assert_same_sound(found, expected):
    assert len(found) == len(expected)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def snr_db(found, expected):
    return 10 * np.log10(np.sum(expected**2) / np.sum((found - expected) ** 2))


@every_kind
def test_a_whole_file_gives_what_ffmpeg_decodes_from_a_path_or_a_pipe(kind, tmp_path):
    data = recording(kind)
    (tmp_path / "nameless").write_bytes(data)
    expected = reference(kind, data)
    with pipe_of(data) as pipe:
        for source in (tmp_path / "nameless", pipe):
            found, audio = read(source, raw=PcmLayout(8000))  # a header overrules `raw`
            assert_same_sound(found, expected)
            assert audio.notices == []


@every_kind
def test_what_ffmpeg_writes_to_a_pipe_is_read_whole(kind):
    data = recording(kind, piped=True)
    if data is None:
        assert kind.endswith((".m4a", ".mp4", ".mov", ".3gp", "alac.caf"))  # these need to seek
        return
    with pipe_of(data) as pipe:
        found, audio = read(pipe)
    lossless = kind in ("rf64.wav", "pcm.w64", "pcm.aiff")  # ffmpeg cannot read these back
    assert_same_sound(found, reference(kind, recording(kind) if lossless else data))
    assert audio.notices == []


@every_kind
def test_joined_files_give_every_part(kind):
    parts = [recording(kind), recording(kind, 6), recording(kind)]
    if kind in BARE_STREAMS:
        expected = decoded(b"".join(parts))
    else:
        expected = np.concatenate([reference(kind, part) for part in parts])
    with pipe_of(b"".join(parts)) as pipe:
        for source in (b"".join(parts), pipe):
            found, audio = read(source)
            assert_same_sound(found, expected)
            assert audio.notices == []


@pytest.mark.parametrize("kind", ["s16.wav", "s16.flac", "pcm.au", "opus.webm", "fragments.mp4"])
def test_joined_files_that_state_no_length_give_every_part(kind):
    data = recording(kind, piped=True)
    with pipe_of(data * 2, piece=7) as pipe:
        for source in (data * 2, pipe):
            assert_same_sound(read(source)[0], np.tile(decoded(data), 2))


@every_kind
@pytest.mark.parametrize("kept", [0.6, 0.995])
def test_a_file_that_is_cut_off_gives_what_ffmpeg_decodes_or_is_called_truncated(kind, kept):
    data = recording(kind)
    data = data[: int(kept * len(data))]
    try:
        found, audio = read(data)
    except AudioError as error:
        assert "is truncated" in str(error)
        assert kept < 0.9 or not len(decoded(data)) or kind == "tta.tta"  # whose frames last 1 s
        return
    expected, second = decoded(data), audio.sample_rate * audio.channels
    # Decoders differ in what they make of the broken last packet.
    assert abs(len(found) - len(expected)) <= 0.15 * second
    sound = min(len(found), len(expected)) - int(0.15 * second)
    assert_same_sound(found[:sound], expected[:sound])
    assert audio.notices or kind in BARE_STREAMS or len(found) == len(decoded(recording(kind)))


@pytest.mark.parametrize("kind", ["opus.ogg", "vorbis.ogg", "opus.webm", "fragments.mp4"])
@pytest.mark.parametrize("kept", [0.5, 0.99])
def test_a_recorder_that_was_stopped_leaves_all_that_is_there_and_a_notice(kind, kept, caplog):
    data = recording(kind, piped=True)
    data = data[: int(kept * len(data))]
    found, audio = read(data)
    assert_same_sound(found, decoded(data))
    assert "breaks off" in audio.notices[0]
    assert caplog.messages == audio.notices
    assert read(data, log=False)[1].notices == caplog.messages


def test_a_header_that_promises_a_few_bytes_too_many_gives_a_notice():
    data = recording("s16.wav")[:-16]
    with pipe_of(data) as pipe:
        for source in (data, pipe):
            found, audio = read(source)
            assert_same_sound(found, decoded(data))
            assert "promises 48000 samples and holds 47992" in audio.notices[0]


def test_samples_beyond_the_length_in_a_header_are_told_of():
    data = recording("s16.wav").replace(b"data" + struct.pack("<I", 96000), b"data\0\x10\0\0")
    with pipe_of(data) as pipe:
        for source in (data, pipe):
            assert f"{96000 - 4096} bytes at its end" in read(source)[1].notices[0]


def test_a_flac_that_holds_more_than_it_states_is_read_whole():
    data = bytearray(recording("s16.flac"))
    data[22:26] = struct.pack(">I", 16000)
    found, audio = read(bytes(data))
    assert_same_sound(found, decoded(recording("s16.flac")))
    assert "does not end where its header says" in audio.notices[0]


@every_kind
def test_tags_and_zeros_at_the_end_are_passed_over_and_junk_is_told_of(kind):
    whole = read(recording(kind))[0]
    for tail in (ID3V1, APE_TAG + ID3V1):
        found, audio = read(recording(kind) + tail)
        np.testing.assert_array_equal(found, whole)
        assert audio.notices == []
    found, audio = read(recording(kind) + JUNK)
    assert_same_sound(found[: len(whole) * 9 // 10], whole[: len(whole) * 9 // 10])
    assert audio.notices


@pytest.mark.parametrize("kind", [k for k in KINDS if not k.startswith("pcm") and ".wav" not in k])
def test_damage_in_the_middle_never_shortens_a_recording_in_silence(kind):
    data = recording(kind)
    whole = read(data)[0]
    for at in (len(data) // 3, len(data) // 2):
        try:
            found, audio = read(data[:at] + JUNK[:800] + data[at + 800 :])
        except AudioError as error:
            assert "damaged" in str(error)
        else:
            assert audio.notices or len(found) == len(whole)


def test_decoding_goes_on_after_damage():
    data, whole = recording("bare.mp3"), decoded(recording("bare.mp3"))
    found, audio = read(data[:4000] + JUNK[:300] + data[4300:])
    assert_same_sound(found[-16000:], whole[-16000:])
    assert "is damaged at byte 4" in audio.notices[0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        *((f, f) for f in ("wav", "flac", "mp3", "ogg", "adts", "webm", "ipod")),
        ("wav", "mp3"),
        ("mp3", "flac"),
        ("flac", "ogg"),
        ("ogg", "ipod"),
        ("ipod", "wav"),
    ],
)
def test_a_later_part_takes_the_rate_and_channels_of_the_first(first, second):
    parts = [recording(f"-ar 48000 -f {first}"), recording(f"-ar 24000 -ac 2 -f {second}", 6)]
    opening = decoded(parts[0])
    rest = decoded(parts[1], "-ar", "48000").reshape(-1, 2).mean(axis=1)
    with pipe_of(b"".join(parts)) as pipe:
        for source in (b"".join(parts), pipe):
            found, audio = read(source)
            assert (audio.sample_rate, audio.channels) == (48000, 1)
            assert len(found) == len(opening) + len(rest)
            assert_same_sound(found[: len(opening)], opening)
            assert snr_db(found[len(opening) :], rest) > 30  # two resamplers differ
            assert "from 1 to 2 channels" in audio.notices[0]


def test_a_broadcast_may_change_its_rate_and_channels():
    parts = [recording(f"-c:a aac {form} -f mpegts") for form in ("-ac 2", "-ar 32000")]
    found, audio = read(b"".join(parts), channel=1)
    assert abs(len(found) / 16000 - 2 * SECONDS) < 0.2
    assert "from 16000 to 32000 Hz" in audio.notices[-1]


def test_an_mp3_is_read_whole_whatever_its_tags_say_and_wherever_it_begins():
    titled = recording("-write_xing 0 -metadata title=Info-Xing-RIFF -f mp3")
    assert_same_sound(read(titled)[0], decoded(titled))
    # A guess from the bit rate of the noisy first frames would be far too short.
    hiss = "-af aeval=if(lt(t\\,0.25)\\,random(0)-0.5\\,val(0))"
    variable = recording(f"{hiss} -q:a 9 -write_xing 0 -f mp3")
    assert soundfile.info(io.BytesIO(variable)).duration < 0.8 * SECONDS
    assert_same_sound(read(variable)[0], decoded(variable))
    for raw in (None, PcmLayout(16000)):
        found, audio = read(recording("bare.mp3")[1000:], raw=raw)
        assert len(found) > 2.7 * 16000
        assert_same_sound(found[-32000:], decoded(recording("bare.mp3"))[-32000:])
        assert "at its start that were not decoded" in audio.notices[0]


def test_of_several_audio_tracks_the_default_is_read_with_a_notice():
    tracks = "-f lavfi -i sine=d=3 -map 1 -map 0 -disposition:0 0 -disposition:1 default"
    data = recording(f"{tracks} -c:a flac -f matroska")
    found, audio = read(data)
    assert_same_sound(found, decoded(data, "-map", "0:a:1"))
    assert "2 audio tracks, and only track 1 was read" in audio.notices[0]


@pytest.mark.parametrize("muxer", ["matroska", "ipod", "avi"])
def test_tags_that_are_not_utf8_do_no_harm(muxer):
    data = recording(f"-metadata title=XXXX -metadata:s:a title=XXXX -c:a aac -f {muxer}")
    assert b"XXXX" in data
    assert_same_sound(read(data.replace(b"XXXX", b"\xff\xe9t\xc3"))[0], decoded(data))


def test_a_video_without_sound_is_named():
    with pytest.raises(AudioError, match="a video with no audio track"):
        read(recording("-f lavfi -i testsrc=size=64x48:duration=1 -an -c:v mpeg4 -f mp4"))


def test_a_member_of_an_archive_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("memo.m4a", recording("aac.m4a"))
    with zipfile.ZipFile(tmp_path / "all.zip") as archive, archive.open("memo.m4a") as member:
        assert_same_sound(read(member)[0], decoded(recording("aac.m4a")))


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile speech.ts\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\nspeech.ts\n#EXT-X-ENDLIST\n",
    ],
    ids=["concat", "hls"],
)
def test_a_playlist_is_not_followed(playlist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "speech.ts").write_bytes(recording("video.ts"))
    (tmp_path / "list.m3u8").write_text(playlist)
    with pytest.raises(NoHeaderError):
        read_audio("list.m3u8")


def test_an_index_that_would_fill_the_memory_is_refused():
    data = bytearray(recording("aac.m4a"))
    at = data.rindex(b"stsz")
    data[at + 8 : at + 16] = struct.pack(">II", 1, 40_000_000)
    with pytest.raises(AudioError, match="lists over 5000000 packets"):
        read(bytes(data))


def in_a_new_process(code, *arguments):
    return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split()


def test_ffmpeg_is_loaded_only_for_files_that_need_it(tmp_path):
    kinds = ["s16.wav", "s16.flac", "constant.mp3", "vorbis.ogg", "aac.m4a"]
    for kind in kinds:
        (tmp_path / kind).write_bytes(recording(kind))
    code = """if True:
        import sys
        from streamfe.audio.files import read_audio
        for path in sys.argv[1:]:
            read_audio(path)
            print("av" in sys.modules)
    """
    assert in_a_new_process(code, *(tmp_path / kind for kind in kinds)) == ["False"] * 4 + ["True"]


def test_memory_does_not_grow_with_the_length_of_compressed_audio(tmp_path):
    (tmp_path / "long.aac").write_bytes(recording("-ar 48000 -ac 2 -f adts") * 200)
    code = """if True:
        import sys, psutil
        from streamfe.audio.files import open_audio
        with open_audio(sys.argv[1]) as audio:
            for block in audio.blocks(48000 * 5):
                print(psutil.Process().memory_info().rss >> 20)
    """
    megabytes = list(map(int, in_a_new_process(code, tmp_path / "long.aac")))
    assert len(megabytes) >= 120  # ten minutes, or 230 MB of samples
    assert max(megabytes) - megabytes[5] < 20


@pytest.mark.parametrize("format", ["WAV", "FLAC"])
@pytest.mark.parametrize("lead_in", [0, 40000])
def test_an_inverted_channel_is_turned_over_with_a_notice(format, lead_in, speech):
    said = np.concatenate([np.zeros(lead_in, np.int16), speech[16000:64000]])
    soundfile.write(file := io.BytesIO(), np.stack([said, -said], 1), 16000, format=format)
    with pipe_of(file.getvalue()) as pipe:
        for source in (io.BytesIO(file.getvalue()), pipe):
            np.testing.assert_array_equal(read_audio(source)[0], said / 32768)
    assert "inverted channel" in read(file.getvalue())[1].notices[0]
    found, audio = read(file.getvalue(), channel=1)
    np.testing.assert_array_equal(found, -said / 32768)
    assert audio.notices == []


def test_two_talkers_on_two_channels_are_left_alone(speech):
    call = np.stack([speech[:160000], speech[160000:320000]], 1)
    soundfile.write(file := io.BytesIO(), call, 16000, format="WAV")
    found, audio = read(file.getvalue())
    np.testing.assert_array_equal(found, call.ravel() / 32768)
    assert audio.notices == []


def test_a_live_pipe_keeps_its_samples_and_warns_that_its_channels_cancel(speech):
    stereo = np.stack([speech[:48000], -speech[:48000]], 1)
    with pipe_of(stereo.tobytes()) as pipe:
        found, audio = read(pipe, raw=PcmLayout(16000, channels=2))
    np.testing.assert_array_equal(found, stereo.ravel() / 32768)
    assert len(audio.notices) == 1
    assert "channels cancel" in audio.notices[0]


def test_raw_floats_that_are_read_as_integers_are_told_of(speech):
    data = (speech / 32768).astype("<f4").tobytes()
    assert "f32le" in read(data, raw=PcmLayout(16000))[1].notices[0]
