"""Times follow a recording's timestamps, from a file and from the live decoder."""

import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import correlate

from streamfe import FrontEnd
from streamfe.audio.files import open_audio
from streamfe.errors import AudioError
from tests.rigs import packets
from tests.rigs.packets import FAULT, disturbed, from_file, from_stream, retimed
from tests.rigs.recordings import SECONDS, decoded, needs_ffmpeg, pipe_of, recording

pytestmark = needs_ffmpeg

# Noise resembles itself at no other time, so each stretch shows where it came from.
NOISE = "-f lavfi -i anoisesrc=d=3:r=48000:c=pink:a=0.5:seed=1 -map 1"
CLUSTERS = "-cluster_time_limit 10 -f webm"
FRAGMENTS = "-movflags empty_moov+default_base_moof+skip_trailer -frag_duration 60000 -f mp4"
CONTAINERS = {  # ffmpeg's arguments, how to cut it up, and whether it can be live
    "WebM Opus": (f"-c:a libopus {CLUSTERS}", packets.webm_units, True),
    "WebM Vorbis": (f"-c:a libvorbis {CLUSTERS}", packets.webm_units, True),
    "MP4 AAC": (f"-ar 44100 -c:a aac -aac_pns 0 {FRAGMENTS}", packets.mp4_units, True),
    "MP4 Opus": (f"-c:a libopus {FRAGMENTS}", packets.mp4_units, True),
    "Ogg Opus": ("-ar 16000 -c:a libopus -page_duration 20000 -f ogg", packets.ogg_units, True),
    "Ogg Vorbis": ("-c:a libvorbis -page_duration 100000 -f ogg", packets.ogg_units, True),
    "FLV AAC": ("-c:a aac -aac_pns 0 -f flv", packets.flv_units, False),
    "MPEG-TS AAC": ("-c:a aac -aac_pns 0 -pes_payload_size 600 -f mpegts", packets.ts_units, False),
}
OPUS = f"{NOISE} -c:a libopus -f webm"
PICTURE = "-f lavfi -i testsrc=size=64x48:rate=25:duration=5"


def cut_up(kind):
    arguments, units_of, _ = CONTAINERS[kind]
    return units_of(recording(f"{NOISE} {arguments}", piped=True))


def errors_of_time(found, whole, rate):
    """For each 40 ms that is clearly a stretch of `whole`: how far from its place it is, in s."""
    size, reach, errors = rate // 25, rate // 2, []
    found, whole = np.diff(found), np.diff(whole)  # whiter, for a sharper peak
    for at in range(0, len(found) - size, 2 * size):
        stretch, first = found[at : at + size], max(at - reach, 0)
        around = whole[first : at + size + reach]
        match = correlate(around, stretch, "valid", "fft")
        best = int(match.argmax())
        if (
            match[best]
            > 0.8 * np.linalg.norm(stretch) * np.linalg.norm(around[best : best + size])
            > 0
        ):
            errors.append((first + best - at) / rate)
    return np.array(errors)


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(FAULT, min_size=1, max_size=4))
def test_audio_keeps_its_time_whatever_befalls_its_packets(kind, faults):
    header, units = cut_up(kind)
    whole, rate, notices = from_file(header + b"".join(units))
    assert not notices
    # Timestamps may be rounded to milliseconds. Vorbis has packets too short to be missed.
    tolerance_s = 0.008 if kind == "WebM Vorbis" else 0.0025
    order = disturbed(units, faults)
    data = header + b"".join(units[number] for number in order)
    for read in (from_file, from_stream)[: 1 + CONTAINERS[kind][2]]:
        found, _, notices = read(data)
        errors = errors_of_time(found, whole, rate)
        assert len(errors) > 20
        assert np.abs(errors).max() < tolerance_s
        if kind != "WebM Vorbis":
            assert notices or len(set(order)) == len(units)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_packet_that_is_sent_twice_changes_no_sample(kind):
    header, units = cut_up(kind)
    twice = header + b"".join(units[:9] + units[6:] + units[-1:])
    for read in (from_file, from_stream)[: 1 + CONTAINERS[kind][2]]:
        found, _, notices = read(twice)
        np.testing.assert_array_equal(found, from_file(header + b"".join(units))[0])
        assert "come twice" in notices[0]


@pytest.mark.parametrize("muxer", ["webm", "ogg", "mp4", "nut", "mpegts"])
def test_a_pause_that_was_not_sent_becomes_muted_frames(muxer):
    data = retimed(recording(OPUS), muxer, lambda s: s + 2 * (s > 1.005))
    with pipe_of(data) as pipe:
        for source in (data, pipe):
            samples, rate, notices = from_file(source)
            assert len(samples) / rate == pytest.approx(SECONDS + 2, abs=0.03)
            assert len(notices) == 1
            assert "has no audio for 2.00 s" in notices[0]
    muted = np.flatnonzero(FrontEnd("kaldi-mfcc", rate).push(samples).muted)
    assert (muted[0], muted[-1]) == pytest.approx((101, 298), abs=3)


def test_many_short_holes_are_summed_up():
    data = retimed(recording(OPUS), "matroska", lambda s: None if round(50 * s) % 10 == 5 else s)
    samples, _, notices = from_file(data)
    assert len(samples) == 48000 * SECONDS
    assert notices[1:] == ["the input has 15 such holes, of 0.30 s in all"]


@pytest.mark.parametrize(
    "arguments",
    [
        "-c:v mpeg4 -c:a aac -f mp4",
        "-c:v libvpx -c:a libopus -f webm",
        "-c:v mpeg4 -c:a aac -f mpegts",
    ],
)
def test_sound_that_starts_after_the_picture_starts_late(arguments):
    on_time, rate, _ = from_file(recording(f"{PICTURE} {arguments}"))
    late, _, notices = from_file(recording(f"{PICTURE} -af asetpts=PTS+1.8/TB {arguments}"))
    assert (len(late) - len(on_time)) / rate == pytest.approx(1.8, abs=0.07)  # AAC's delay
    assert not late[: int(1.7 * rate)].any()
    assert "at 0.00 s: silence keeps the time" in notices[0]


def test_a_piece_of_a_longer_recording_starts_at_its_first_sound():
    data = retimed(recording(OPUS), "webm", lambda s: s + 500)
    for read in (from_file, from_stream):
        samples, _, notices = read(data)
        assert len(samples) == 48000 * SECONDS
        assert "begin at 500.0 s" in notices[0]


@pytest.mark.parametrize(
    "new_time",
    [
        lambda s: s + 0.009 * np.sin(1000 * s) + 0.02,
        lambda s: np.ceil(10 * s + 0.01) / 10 + s / 100 - 0.1,
        lambda s: 1.27 + (s - 1) / 10 if 1 < s < 1.3 else s,
        lambda s: 1.02 * s,
    ],
    ids=["jitter", "bursts", "a stall that catches up", "drift"],
)
def test_uneven_timestamps_with_no_hole_change_no_sample(new_time):
    even = from_file(retimed(recording(OPUS), "webm", lambda s: s))[0]
    found, _, notices = from_file(retimed(recording(OPUS), "webm", new_time))
    np.testing.assert_array_equal(found, even)
    assert not notices


def test_a_drift_that_matters_is_told():
    samples, _, notices = from_file(retimed(recording(OPUS), "webm", lambda s: 1.2 * s))
    assert len(samples) == 48000 * SECONDS
    assert "drift" in notices[0]


@pytest.mark.parametrize("muxer", ["webm", "ogg"])
def test_a_jump_past_the_limit_is_told_and_not_filled(muxer):
    data = retimed(recording(OPUS), muxer, lambda s: s + 36000 * (s > 1.005))
    for read in (from_file, from_stream):
        samples, rate, notices = read(data)
        assert len(samples) / rate == pytest.approx(SECONDS, abs=0.03)
        assert "jump by 36000.00 s" in notices[0]


def test_long_holes_take_no_memory_and_together_have_a_limit():
    data = retimed(recording(OPUS), "webm", lambda s: s + 500 * int(5 * s))
    tracemalloc.start()
    try:
        with open_audio(io.BytesIO(data), log=False) as audio:
            seconds = sum(map(len, audio.blocks())) / audio.sample_rate
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()
    assert seconds == pytest.approx(2 * 500 + SECONDS, abs=0.1)
    assert "past the limit" in audio.notices[1]


def test_new_audio_with_old_timestamps_is_kept():
    header, first = cut_up("WebM Opus")
    second = packets.webm_units(recording(f"-ar 48000 -c:a libopus {CLUSTERS}", piped=True))[1]
    samples, rate, notices = from_stream(header + b"".join(first + second))
    assert len(samples) / rate == pytest.approx(2 * SECONDS, abs=0.05)
    assert "go back by 3.0" in notices[0]


def test_timestamps_that_are_set_back_into_an_old_hole_lose_no_audio():
    paused = retimed(recording(OPUS), "webm", lambda s: s + 60 * (s > 1.005))
    again = retimed(recording("opus.webm"), "webm", lambda s: s + 20)
    header, clusters = packets.webm_units(paused)
    samples, rate, _ = from_stream(header + b"".join(clusters + packets.webm_units(again)[1]))
    assert len(samples) / rate == pytest.approx(60 + 2 * SECONDS, abs=0.05)


def test_ogg_whose_first_granule_position_is_1_as_pion_writes_it():
    header, pages = cut_up("Ogg Opus")
    stamped = (packets.with_granule(page, 1 + 960 * n) for n, page in enumerate(pages))
    data, whole = header + b"".join(stamped), from_file(header + b"".join(pages))[0]
    found, _, notices = from_stream(data)
    np.testing.assert_array_equal(found[: len(whole)], whole)
    assert not notices
    found, rate, notices = from_file(data)
    assert (len(found) / rate, notices) == (pytest.approx(SECONDS, abs=0.03), [])


def test_ogg_packets_that_span_pages_are_whole_live_and_after_a_loss():
    tags = "-metadata comment=" + "x" * 100_000
    data = recording(f"{NOISE} {tags} -ac 2 -c:a libopus -b:a 500k -f ogg", piped=True)
    whole, rate, _ = from_file(data)
    np.testing.assert_array_equal(from_stream(data)[0], whole)
    pages = [b"OggS" + page for page in data.split(b"OggS")[1:]]
    found, _, notices = from_file(b"".join(pages[:-3] + pages[-2:]))
    assert len(found) == len(whole)
    np.testing.assert_allclose(found[-rate // 2 :], whole[-rate // 2 :], atol=1e-3)
    assert "has no audio" in notices[0]


@pytest.mark.parametrize("header", [slice(None), slice(28, None)], ids=["ftyp", "only moov"])
def test_a_second_mp4_header_in_a_live_stream_is_refused(header):
    data = recording(f"-c:a aac {FRAGMENTS}", piped=True)
    with pytest.raises(AudioError, match="starts again with a new header"):
        from_stream(data + data[header])


@pytest.mark.parametrize(
    ("magic", "speech_bytes", "noise_type", "rate"),
    [(b"#!AMR\n", 12, 8, 8000), (b"#!AMR-WB\n", 17, 9, 16000)],
)
def test_amr_frames_of_comfort_noise_keep_their_time(magic, speech_bytes, noise_type, rate):
    """The frames are those of RFC 4867, section 5. Any bits will do for speech."""
    random = np.random.default_rng(0)
    speech = b"".join(b"\x04" + random.bytes(speech_bytes) for _ in range(25))
    pause = 5 * (bytes([noise_type << 3 | 4]) + bytes(5) + 9 * b"\x7c")
    samples, found_rate, notices = from_file(magic + speech + pause + speech + pause)
    assert (len(samples), found_rate) == (3 * rate, rate)
    np.testing.assert_allclose(samples[: rate // 2], decoded(magic + speech), atol=1e-3)
    assert samples[3 * rate // 2 : 2 * rate].any()
    assert [("comfort noise" in notice) for notice in notices] == [True]
