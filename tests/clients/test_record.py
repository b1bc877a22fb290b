"""`streamfe record` against a real server that asks for a token."""

import json
import shlex
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile

from streamfe_clients.client import BlockingStream
from tests.rigs.commands import refusal, streamfe
from tests.rigs.server import PATIENCE_S, STREAMFE, features_of, serve, wait_until

TOKEN = "a-token-for-the-recorder"


@pytest.fixture(scope="module")
def server():
    with serve("--token", TOKEN) as running:
        yield running


@contextmanager
def recorder(server, folder, *flags):
    command = [*STREAMFE, "record", "--url", server.ws_url, "--token", TOKEN, "-o", folder, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "Ctrl-C" in process.stderr.readline()
            yield process
        finally:
            process.kill()


def publisher(server, name, **options):
    return BlockingStream(server.ws_url, 16000, name=name, token=TOKEN, **options)


def test_a_recorded_stream_replays_to_the_same_frames(server, speech, tmp_path):
    with recorder(server, tmp_path, "--name", "desk") as process:
        with publisher(server, "desk", preset="robust", audio=True, deltas=1) as stream:
            live = features_of(stream.process(np.array_split(speech[:100_001], 50)))
        assert process.wait(PATIENCE_S) == 0
    [sound] = tmp_path.glob("*.wav")
    notes = json.loads(sound.with_suffix(".json").read_text())
    assert (notes["name"], notes["complete"], notes["differences"]) == ("desk", True, [])
    np.testing.assert_array_equal(soundfile.read(sound, dtype="int16")[0], speech[:100_001])
    replay = shlex.split(notes["replay"])[1:]
    streamfe(*replay, "--url", server.ws_url, "--token", TOKEN, "-o", "again.npy", cwd=tmp_path)
    np.testing.assert_array_equal(np.load(tmp_path / "again.npy"), live)


def test_only_offered_audio_is_kept_and_names_stay_in_the_folder(server, speech, tmp_path):
    with recorder(server, folder := tmp_path / "takes", "--all") as process:
        for name, audio in ("private", False), ("../up", True):
            with publisher(server, name, audio=audio, denoise="learned") as stream:
                list(stream.process([speech[:32000]]))
        wait_until(lambda: any('"complete": true' in p.read_text() for p in folder.glob("*.json")))
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=PATIENCE_S)[1]
    assert process.returncode == 0
    assert [path.relative_to(folder).name[:3] for path in tmp_path.rglob("*.wav")] == ["up-"]
    assert "private: the stream does not offer its audio" in said
    assert "may differ, as it is the cleaned audio" in said


def test_the_folder_stays_within_its_limit_and_what_was_kept_opens(server, speech, tmp_path):
    (tmp_path / "earlier").write_bytes(bytes(50_000))
    with recorder(server, tmp_path, "--all", "--max-mb", "0.15") as process:
        with publisher(server, "long", audio=True) as stream:
            list(stream.process(np.array_split(speech[:128_000], 80)))
        assert "limit of 0.15 MB" in process.communicate(timeout=PATIENCE_S)[1]
    assert process.returncode == 1
    assert 130_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 150_000
    kept = soundfile.read(next(tmp_path.glob("*.wav")), dtype="int16")[0]
    np.testing.assert_array_equal(kept, speech[: len(kept)])


def test_it_needs_the_token_and_so_does_the_list_of_problems(server, tmp_path):
    assert "token" in refusal("check", "--url", server.ws_url)
    assert "0 of 0" in streamfe("check", "--url", server.ws_url, "--token", TOKEN).stderr
    assert "token" in refusal("record", "--url", server.ws_url, "--all", "-o", tmp_path)
