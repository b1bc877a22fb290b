"""`serve --mic`, on a real PulseAudio device, and the state file."""

import numpy as np
import pytest
import soundfile

from streamfe import FrontEnd, extract
from streamfe.errors import SnapshotError
from streamfe.formats.atomic import OutputError
from streamfe.frames import Frames
from streamfe_clients.client import BlockingSubscription, Notice
from streamfe_server.core.state import StateFile
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import features_of, serve


def take(subscription, frames):
    items = []
    for item in subscription:
        items.append(item)
        frames -= len(item) if isinstance(item, Frames) else 0
        if frames <= 0:
            return items
    raise AssertionError("the stream ended early")


def next_notice(subscription, kind):
    return next(i for i in subscription if isinstance(i, Notice) and i.type == kind).fields


def best_match(part, whole):
    windows = (whole[i : i + len(part)] for i in range(len(whole) - len(part)))
    return max(np.corrcoef(w.ravel(), part.ravel())[0, 1] for w in windows if w.std() > 0)


def test_the_microphone_is_published_survives_unplugging_and_keeps_its_state(tmp_path, speech):
    said, state = speech[:64000], tmp_path / "state"
    soundfile.write(tmp_path / "said.wav", said, 16000)
    flags = ["--mic", "--preset", "kaldi-fbank", "--state", state]
    with pulse_microphone() as rig, serve(*flags, env=rig.env) as server:
        rig.wait_for_recorder()
        with BlockingSubscription(server.ws_url, "mic") as subscription:
            take(subscription, 1)
            player, items = rig.play(tmp_path / "said.wav"), []
            while player.poll() is None:
                items += take(subscription, 20)
            heard = features_of(items + take(subscription, 100))

            rig.unplug()
            assert next_notice(subscription, "source")["state"] == "lost"
            rig.plug_in()
            assert next_notice(subscription, "source")["state"] == "back"
            assert next_notice(subscription, "gap")["cause"] == "audio_lost"
            assert take(subscription, 1)[-1].lost[0]
        assert server.stop() == 0

    # The recording's frames may start anywhere within a hop of the file's. They are compared half
    # a second at a time, because on a busy machine the player may stutter.
    grids = [extract(said[shift:], 16000, "kaldi-fbank")[40:390] for shift in (0, 40, 80, 120)]
    matches = [[best_match(p.clip(5), heard.clip(5)) for p in np.split(g, 7)] for g in grids]
    assert np.median(np.max(matches, axis=0)) > 0.95
    restored = FrontEnd("kaldi-fbank", subscription.ready["sample_rate"])
    restored.restore(state.read_bytes())
    assert restored.frame_count > len(heard)


def test_the_next_run_starts_from_the_saved_adaptation(tmp_path, speech):
    first, second = FrontEnd(), FrontEnd()
    state = StateFile(first, tmp_path / "state")
    first.push(speech[:100_001])
    state.save()
    first.flush()
    StateFile(second, tmp_path / "state")
    np.testing.assert_array_equal(second.push(speech).features, first.push(speech).features)


def test_a_file_that_is_not_this_front_ends_state_is_left_alone(tmp_path):
    path = tmp_path / "state"
    for content in (b"my notes", FrontEnd("sphinx").snapshot()):
        path.write_bytes(content)
        with pytest.raises(SnapshotError, match="delete it"):
            StateFile(FrontEnd(), path)
        assert path.read_bytes() == content
    with pytest.raises(OutputError):  # before any audio is taken
        StateFile(FrontEnd(), path / "below a file")
