"""A real PortAudio input, from the device through a server process to a subscriber."""

import signal
import subprocess

import httpx
import numpy as np
import pytest
import soundfile
from numpy.lib.stride_tricks import sliding_window_view

from streamfe import Frames, FrontEnd, extract
from streamfe_clients.client import BlockingSubscription, Notice
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import PATIENCE_S, STREAMFE, serve

SECONDS = 5
PIECE_FRAMES = 50


@pytest.fixture
def recording(speech, tmp_path):
    soundfile.write(tmp_path / "speech.wav", speech[: SECONDS * 16000], 16000)
    return tmp_path / "speech.wav"


def likeness(captured, samples):
    """The median, over half-second pieces of `samples`, of the best correlation of their cepstra
    with `captured`. The start is unknown to the sample, and a busy machine may drop some audio."""

    def units(pieces):
        pieces = (pieces - pieces.mean(axis=2, keepdims=True)).reshape(len(pieces), -1)
        return pieces / (np.linalg.norm(pieces, axis=1, keepdims=True) + 1e-9)

    heard = units(sliding_window_view(captured[:, 1:], PIECE_FRAMES, axis=0))
    best = []
    for offset in range(0, 160, 10):
        expected = extract(samples[offset:], 16000, "kaldi-mfcc")[:, 1:]
        pieces = sliding_window_view(expected, PIECE_FRAMES, axis=0)[:400:PIECE_FRAMES]
        best.append((units(pieces) @ heard.T).max(axis=1))
    return np.median(np.max(best, axis=0))


def until(items, wanted):
    """The items up to the first that is `wanted`, which comes last."""
    taken = []
    for item in items:
        taken.append(item)
        if wanted(item):
            return taken
    raise AssertionError("the stream ended")


def notice(kind):
    return lambda item: isinstance(item, Notice) and item.type == kind


def only_frames(items):
    return [item for item in items if isinstance(item, Frames)]


def test_devices_lists_the_input():
    with pulse_microphone() as rig:
        listing = subprocess.check_output([*STREAMFE, "devices"], env=rig.env, text=True)
    assert "pulse" in listing
    assert listing.count("(default)") == 1


def test_speech_into_the_microphone_arrives_as_its_features(speech, recording):
    flags = "--mic", "--device", "puls", "--preset", "kaldi-mfcc"
    with (
        pulse_microphone() as rig,
        serve(*flags, env=rig.env) as server,
        BlockingSubscription(server.ws_url, "mic") as stream,
    ):
        until(stream, lambda item: isinstance(item, Frames))
        player = rig.play(recording)
        items = until(stream, lambda _: player.poll() is not None)
        items += until(stream, lambda item: isinstance(item, Frames) and item.level_db[0] < -99)
    captured = np.concatenate([frames.features for frames in only_frames(items)])
    same, other = (likeness(captured, speech[start * 16000 :]) for start in (0, 2 * SECONDS))
    print(f"correlation with the speech played {same:.4f}, with other speech {other:.4f}")
    assert same > 0.98
    assert other < 0.8


def test_adaptation_outlives_unplugging_and_a_restart(recording, tmp_path):
    state = tmp_path / "mic.state"
    with pulse_microphone() as rig:
        with (
            serve("--mic", "--state", state, env=rig.env) as server,
            BlockingSubscription(server.ws_url, "mic", trace=True) as stream,
        ):
            until(stream, notice("trace"))
            player = rig.play(recording)
            until(stream, lambda _: player.poll() is not None)
            before = until(stream, lambda item: isinstance(item, Frames) and item.level_db[0] < -99)
            rig.unplug()
            before += until(stream, notice("source"))
            assert before[-1].fields["state"] == "lost"
            rig.plug_in()
            assert until(stream, notice("source"))[-1].fields["state"] == "back"
            after = until(stream, lambda item: isinstance(item, Frames))
            assert server.stop() == 0

        last, first = only_frames(before)[-1], after[-1]
        assert any(map(notice("gap"), after))
        assert first.lost[0]
        assert first.start == last.start + len(last)
        learned = next(filter(notice("trace"), reversed(before))).fields["distortions"]
        assert learned != pytest.approx(FrontEnd().distortions, abs=0.01)
        assert next(filter(notice("trace"), after)).fields["distortions"] == learned

        with (
            serve("--mic", "--state", state, env=rig.env, ready=False) as server,
            BlockingSubscription(server.ws_url, "mic", trace=True) as stream,
        ):
            assert until(stream, notice("trace"))[-1].fields["distortions"] == learned


@pytest.mark.parametrize(
    ("plugged_in", "words", "streams"),
    [(True, "Listening to", ["mic"]), (False, "Playing a synthesised sample", [])],
)
def test_monitor_serves_the_page_with_a_microphone_or_without(plugged_in, words, streams):
    command = [*STREAMFE, "monitor", "--port", "0", "--no-browser"]
    with (
        pulse_microphone(plugged_in) as rig,
        subprocess.Popen(command, env=rig.env, stderr=subprocess.PIPE, text=True) as process,
    ):
        try:
            said = "".join(until(process.stderr, lambda line: "The monitor is at" in line))
            url = said.partition("The monitor is at ")[2].split()[0]
            with httpx.Client(base_url=url, trust_env=False, timeout=PATIENCE_S) as client:
                page, listed = client.get("/").text, client.get("/v1/streams").json()["streams"]
            for name in streams:
                with BlockingSubscription(url, name) as subscription:
                    assert subscription.ready["config"]["detector"] == "learned-2"
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    assert words in said
    assert "<title>streamfe monitor</title>" in page
    assert [stream["name"] for stream in listed] == streams
