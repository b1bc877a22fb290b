"""The encodings `container` and `opus`, from ffmpeg and from real Chromium."""

import base64
import io
import json
import re
import struct
from contextlib import suppress
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from websockets.exceptions import ConnectionClosed

from streamfe import FrontEnd, extract
from streamfe.audio.files import open_audio
from tests.rigs.browser import chromium, monitor_page
from tests.rigs.recordings import needs_ffmpeg, recording
from tests.rigs.server import serve, wait_until
from tests.rigs.wire import cut, parse_frames, wire

pytestmark = needs_ffmpeg

FRAGMENTS = "-movflags empty_moov+default_base_moof -frag_duration 1000000 -f mp4"
KINDS = {
    "Ogg Opus": "-c:a libopus -page_duration 100000 -f ogg",
    "Ogg Opus, 48 kHz stereo": "-ar 48000 -ac 2 -c:a libopus -page_duration 100000 -f ogg",
    "Ogg Vorbis": "-ar 44100 -c:a libvorbis -page_duration 100000 -f ogg",
    "WebM Opus": "-c:a libopus -f webm",
    "WebM with video": "-f lavfi -i testsrc=size=64x48:duration=3 -c:v libvpx -c:a libopus -f webm",
    "MP4 AAC": f"-ar 44100 -c:a aac {FRAGMENTS}",
    "MP4 Opus": f"-ar 48000 -c:a libopus {FRAGMENTS}",
}
CONTAINER = {"encoding": "container", "sample_rate": None, "preset": "kaldi-mfcc"}


def made(kind):
    return recording(KINDS[kind], piped=True)


def as_a_file(data, preset="kaldi-mfcc"):
    with open_audio(io.BytesIO(data), log=False) as audio:
        return extract(np.concatenate(list(audio.blocks())), audio.sample_rate, preset)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stream_cut_anywhere_equals_the_same_bytes_as_a_file(server, kind):
    data = made(kind)
    one_by_one = [data[i : i + 1] for i in range(1500)] + [data[1500:]]
    for pieces in ([data], cut(data, seed=1, longest=700), one_by_one):
        with wire(server, **CONTAINER) as client:
            for piece in pieces:
                client.send(piece)
            heard = client.finish()
        np.testing.assert_array_equal(heard.features, as_a_file(data))
        assert not heard.of("warning", "gap")


@pytest.mark.parametrize("kind", KINDS)
def test_frames_leave_as_soon_as_their_bytes_have_come(server, kind):
    data = made(kind)
    end = data.rindex(b"moof") - 4 if "MP4" in kind else 2 * len(data) // 3
    with wire(server, **CONTAINER) as client:
        client.send(data[:end])
        client.say("snapshot")  # its answer follows the frames of all that was sent
        rows = len(client.until("snapshot").indices)
    with av.open(io.BytesIO(data)) as whole:
        packets = [p for p in whole.demux(audio=0) if p.size and p.pos + p.size <= end]
    sent_s = float(sum(packet.duration * packet.time_base for packet in packets))
    assert rows > 100 * (sent_s - 0.2) > 100


def test_the_header_corrects_the_rate_and_a_snapshot_starts_another_recording(server):
    data = made("MP4 AAC")
    with wire(server, **CONTAINER) as client:
        client.send(data)
        client.say("snapshot")
        heard = client.until("snapshot")
    fingerprint = FrontEnd("kaldi-mfcc", 44100).fingerprint
    assert heard.of("format") == [
        {"type": "format", "sample_rate": 44100, "fingerprint": fingerprint}
    ]
    with wire(server, **CONTAINER | {"sample_rate": 44100}) as client:
        client.say("restore", state=heard.last["state"])
        client.send(data)
        assert client.finish().indices[0] == heard.last["frames"]


def test_chained_ogg_gives_both_parts(server):
    data = made("Ogg Opus") + recording(KINDS["Ogg Opus"], 5, piped=True)
    with wire(server, **CONTAINER) as client:
        client.send(data)
        np.testing.assert_array_equal(client.finish().features, as_a_file(data))


@pytest.mark.parametrize("muxer", ["webm", "ogg -page_duration 20000"])
@pytest.mark.parametrize(("hole_s", "filled_s"), [(1, 1), (120, 120), (36000, 0)])
def test_a_hole_in_the_timestamps_is_a_gap_and_muted_frames(server, muxer, hole_s, filled_s):
    holed = f"-af asetpts=PTS+{hole_s}*gte(T\\,1)/TB -c:a libopus -b:a 12k -f {muxer}"
    data, full_flags = recording(holed, piped=True), {"subprotocols": ["streamfe.full-flags"]}
    with wire(server, socket_options=full_flags, **CONTAINER) as client:
        client.send(data)
        heard = client.finish()
    (gap,) = heard.of("gap")
    assert gap["frame"] == pytest.approx(100, abs=30)
    assert ("past the limit" in gap["message"]) == (not filled_s)
    assert len(heard.indices) == pytest.approx(100 * (3 + filled_s), abs=4)
    assert (heard.marks["flags"][gap["frame"] + 5 :][: max(100 * filled_s - 10, 0)] & 8).all()
    np.testing.assert_array_equal(heard.features, as_a_file(data))


def test_a_track_is_chosen_live_and_in_an_upload(server):
    tracks = "-f lavfi -i sine=d=3 -map 1 -map 0 -metadata:s:a:1 language=eng"
    data = recording(f"{tracks} -c:a libopus -f webm", piped=True)
    expected = as_a_file(made("WebM Opus"))
    with wire(server, track="eng", **CONTAINER) as client:
        client.send(data)
        np.testing.assert_array_equal(client.finish().features, expected)
    answer = server.request("POST", "/v1/extract?preset=kaldi-mfcc&track=1", content=data)
    np.testing.assert_array_equal(np.load(io.BytesIO(answer.content)), expected)
    with wire(server, track=1) as client:
        assert "track needs encoding=container" in client.refusal()[1]


def test_an_upload_with_no_header_needs_its_encoding(server):
    data = recording("-f g722")
    answers = [
        server.request("POST", f"/v1/extract?preset=kaldi-mfcc{query}", content=data)
        for query in ("&encoding=g722", "", "&encoding=mp3")
    ]
    np.testing.assert_array_equal(
        np.load(io.BytesIO(answers[0].content)), as_a_file(recording("g722.wav"))
    )
    assert [answer.json()["code"] for answer in answers[1:]] == ["bad_audio", "bad_option"]


@pytest.mark.parametrize("kind", ["Ogg Opus", "WebM Opus", "MP4 AAC"])
def test_a_stream_that_is_cut_off_gives_what_there_is_and_a_warning(server, kind):
    data = made(kind)
    with wire(server, **CONTAINER) as client:
        client.send(data[: 3 * len(data) // 4])
        heard = client.finish()
    assert "breaks off" in heard.of("warning")[0]["message"]
    np.testing.assert_array_equal(heard.features[:150], as_a_file(data)[:150])


def send_until_refused(client, *messages):
    with suppress(ConnectionClosed):
        for message in messages:
            client.send(message)


def damaged(kind):
    data = made(kind)
    at = data.rindex(b"moof") - 4 if "MP4" in kind else len(data) // 2
    return data[:at] + np.random.default_rng(0).bytes(3000) + data[at:]


def listing_a_billion_packets():
    data = bytearray(made("MP4 AAC"))
    struct.pack_into(">II", data, data.index(b"trun") + 4, 0, 10**9)
    return bytes(data)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: damaged("Ogg Opus"), "checksum"),
        (lambda: damaged("WebM Opus"), "damaged"),
        (lambda: damaged("MP4 AAC"), "damaged"),
        (lambda: made("WebM Opus")[3000:], "first slice"),
        (lambda: 2 * made("WebM Opus"), "starts again"),
        (lambda: 2 * made("MP4 AAC"), "starts again"),
        (lambda: recording("aac.m4a"), "not fragmented"),
        (lambda: recording("s16.wav"), "does not start as WebM"),
        (lambda: made("WebM Opus")[:200], "before any of its audio"),
        (listing_a_billion_packets, "lists over"),
    ],
)
def test_bad_bytes_end_their_own_stream_by_name_and_no_other(server, speech, make, cause):
    with wire(server) as bystander, wire(server, **CONTAINER) as client:
        bystander.send(speech[:8000].tobytes())
        send_until_refused(client, make(), '{"type": "end"}')
        code, message, _ = client.refusal()
        assert (code, cause in message) == ("bad_audio", True), message
        assert len(bystander.finish().indices) == 49


def test_endless_and_stalled_streams_are_ended_and_leave_no_thread():
    psutil = pytest.importorskip("psutil")
    header = made("WebM Opus").partition(b"\x1f\x43\xb6\x75")[0]
    void = b"\xec\x10\x10\0\0" + bytes(1 << 20)
    with serve("--idle-seconds", 2, ready=False) as server:
        with wire(server, **CONTAINER) as client:
            send_until_refused(client, header, *[void] * 18)
            assert client.refusal()[:2] == ("bad_audio", "the stream has had no audio for 16 MiB")
        with wire(server, encoding="opus", preset="kaldi-mfcc") as client:
            send_until_refused(client, *[b"\x19"] * 300)  # 120 ms in each byte
            assert client.refusal()[0] == "too_long"
        server.wait_for("ready")
        threads = psutil.Process(server.process.pid).num_threads
        before = threads()
        with wire(server, **CONTAINER) as client:
            client.send(header)
            assert client.refusal()[0] == "idle_timeout"
        wait_until(lambda: threads() <= before)


@pytest.mark.parametrize("channels", [1, 2])
def test_bare_opus_packets_give_what_ffmpeg_decodes_but_for_its_pre_skip(server, channels):
    data = recording(f"-ar 48000 -ac {channels} -c:a libopus -f ogg")
    with av.open(io.BytesIO(data)) as container:
        packets = [bytes(packet) for packet in container.demux() if packet.size]
    with wire(server, encoding="opus", sample_rate=None, channels=channels, preset="mfb") as client:
        for packet in (*packets[:9], b"", *packets[9:]):
            client.send(packet)
        ours = client.finish().features
    samples = soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True)[0]
    theirs = extract(np.pad(samples, ((312, 0), (0, 0))), 48000, "mfb")
    assert np.median(np.abs(ours[5:290] - theirs[5:290])) < 0.05
    for bad in (data[:100], b"\x03\x00"):
        with wire(server, encoding="opus") as client:
            client.send(bad)
            assert client.refusal()[0] == "bad_audio"


RECORD = """async (seconds) => {
    const audio = { autoGainControl: false, noiseSuppression: false, echoCancellation: false };
    const recorder = new MediaRecorder(await navigator.mediaDevices.getUserMedia({ audio }));
    const socket = new WebSocket(`ws://${location.host}/v1/stream?encoding=container`);
    socket.binaryType = "arraybuffer";
    await new Promise((resolve) => (socket.onmessage = resolve));
    const [slices, arrivals] = [[], []];
    const encode = async (parts) => (await new Promise((resolve) => {
        const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result) });
        reader.readAsDataURL(new Blob(parts));
    })).split(",")[1];
    recorder.ondataavailable = ({ data }) => (slices.push(data), socket.send(data));
    recorder.onstop = () => socket.send(JSON.stringify({ type: "end" }));
    socket.onmessage = ({ data }) => data.byteLength && arrivals.push([performance.now(), data]);
    const began = performance.now();
    recorder.start(100);
    setTimeout(() => recorder.stop(), 1000 * seconds);
    await new Promise((resolve) => (socket.onclose = resolve));
    const frames = arrivals.map(async ([time, data]) => [time - began, await encode([data])]);
    return JSON.stringify([await encode(slices), await Promise.all(frames)]);
}"""


def record_in_chromium(server, microphone, seconds):
    """The recorder's bytes, and for each frames message its milliseconds and its bytes."""
    fake = ["--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream"]
    with (
        chromium(*fake, f"--use-file-for-fake-audio-capture={microphone}") as browser,
        monitor_page(browser, f"{server.url}/healthz", ["404"]) as page,
    ):
        data, messages = json.loads(page.evaluate(RECORD, seconds))
    return base64.b64decode(data), [(ms, base64.b64decode(text)) for ms, text in messages]


def test_chromiums_recorder_gives_the_frames_of_its_file_while_it_records(server, speech, tmp_path):
    soundfile.write(tmp_path / "microphone.wav", speech, 16000)
    data, messages = record_in_chromium(server, tmp_path / "microphone.wav", seconds=3)
    assert re.search(rb"webm.*Chrome", data[:400], re.DOTALL)
    rows = [parse_frames(message)[1] for _, message in messages]
    np.testing.assert_array_equal(np.concatenate(rows), as_a_file(data, "robust"))
    assert len(rows) > 10


@pytest.mark.slow
def test_the_docs_recorder_example_records(server):
    text = (Path(__file__).parents[2] / "docs" / "carriers.md").read_text()
    example = re.search(r"```js\n(.*?)```", text, re.DOTALL)[1]
    until_frames = """
        await new Promise((resolve, reject) => {
            socket.onmessage = ({ data }) => data instanceof Blob && resolve();
            setTimeout(() => reject(new Error("no frames came")), 30000);
        });
        recorder.stop();
        return await new Promise((resolve) => (socket.onclose = ({ code }) => resolve(code)));
    """
    script = example.replace("ws://127.0.0.1:8000", server.ws_url) + until_frames
    with (
        chromium("--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream") as browser,
        monitor_page(browser, f"{server.url}/healthz", ["404"]) as page,
    ):
        assert page.evaluate(f"async () => {{ {script} }}") == 1000
