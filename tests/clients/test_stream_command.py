"""`streamfe stream`, as its users run it."""

import os
import signal
import subprocess

import numpy as np
import pytest
import soundfile

from streamfe import extract
from streamfe.data import SAMPLE
from tests.rigs.commands import streamfe
from tests.rigs.disk import with_room_for
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import PATIENCE_S, STREAMFE, free_port, serve, wait_until


def start(server, *arguments, **options):
    command = [*STREAMFE, "stream", "--url", server.ws_url, *map(str, arguments)]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen(command, **pipes, **options)


def finish(process):
    process.wait(PATIENCE_S)  # with stdin still open
    out, err = process.communicate()
    assert b"Traceback" not in err and b"Fatal" not in err, err.decode()
    return process.returncode, out.decode(), err.decode()


def wait_for_frames(server, count):
    target = server.metric("streamfe_frames_total") + count
    return lambda: wait_until(lambda: server.metric("streamfe_frames_total") >= target)


def test_a_file_gives_the_librarys_features(server, tmp_path, speech):
    stereo = np.stack([speech, speech[::-1]], 1)
    soundfile.write(tmp_path / "in.wav", stereo, 22050)
    arguments = [tmp_path / "in.wav", "-o", tmp_path / "out.npy", "--set", "deltas=1"]
    assert finish(start(server, *arguments))[0] == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), extract(stereo, 22050, deltas=1))


def test_the_audio_that_comes_back_is_saved(server, tmp_path, speech):
    arguments = [SAMPLE, "-p", "voice", "--save-audio", tmp_path / "back.flac"]
    assert finish(start(server, *arguments))[0] == 0
    np.testing.assert_array_equal(soundfile.read(tmp_path / "back.flac", dtype="int16")[0], speech)


def test_a_reference_channel_is_sent_and_its_echo_is_gone_from_the_audio(server, tmp_path, speech):
    played = speech[: 6 * 16000]
    heard = np.r_[np.zeros(800, np.int16), played[:-800] // 3]
    soundfile.write(tmp_path / "call.wav", np.c_[played, heard], 16000)
    arguments = ["-p", "voice", "--reference-channel", "0", "-o", tmp_path / "back.wav"]
    assert finish(start(server, tmp_path / "call.wav", *arguments))[0] == 0
    back = soundfile.read(tmp_path / "back.wav", dtype="int16")[0]
    assert len(back) == len(heard) and back[48000:].std() < heard[48000:].std() / 10


def test_the_client_does_without_numba(server, tmp_path):
    profiled = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
    command = ["stream", SAMPLE, "--url", server.ws_url, "-o", tmp_path / "out.npy"]
    imports = streamfe(*command, env=profiled).stderr
    assert "websockets" in imports
    assert "numba" not in imports


def test_without_an_output_it_shows_the_events(server):
    status, out, _ = finish(start(server, SAMPLE))
    assert status == 0
    assert {"utterance_start", "utterance_end"} <= {
        line.split("\t")[1] for line in out.splitlines()
    }


def test_ctrl_c_keeps_what_a_pipe_gave(server, tmp_path, speech):
    arrived = wait_for_frames(server, 198)
    process = start(server, "-", "--sample-rate", 16000, "-o", tmp_path / "out.npy")
    process.stdin.write(speech[:32000].tobytes())
    process.stdin.flush()
    arrived()
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), extract(speech[:32000], 16000))


def test_ctrl_c_leaves_no_part_of_a_file(server, tmp_path):
    arrived = wait_for_frames(server, 10)
    process = start(server, SAMPLE, "--realtime", "-o", tmp_path / "out.npy")
    arrived()
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == 130
    assert not list(tmp_path.iterdir())


def test_the_microphone_is_saved_even_if_the_server_goes_for_good(tmp_path):
    with pulse_microphone() as rig, serve(ready=False) as server:
        arrived = wait_for_frames(server, 100)
        process = start(server, "--mic", "--retry", 0.2, "-o", tmp_path / "out.npy", env=rig.env)
        arrived()
        server.kill()
        status, _, err = finish(process)
    assert (status, "gave up" in err) == (1, True)
    assert len(np.load(tmp_path / "out.npy")) >= 50


def test_a_full_disk_leaves_the_old_file(server, tmp_path):
    out = tmp_path / "out.npy"
    out.write_bytes(b"old")
    status, _, err = finish(start(server, SAMPLE, "-o", out, **with_room_for(100_000)))
    assert (status, f"cannot write {out}" in err) == (1, True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ([], "--mic"),
        (["missing.wav"], "missing.wav"),
        ([SAMPLE, "--url", f"ws://127.0.0.1:{free_port()}"], "streamfe serve"),
        ([SAMPLE, "--set", "cmn=on"], "running"),
        ([SAMPLE, "-o", "out.txt"], ".npy"),
    ],
    ids=["no input", "no file", "no server", "bad option", "bad format"],
)
def test_a_mistake_gets_one_message(server, tmp_path, arguments, advice):
    status, out, err = finish(start(server, *arguments, cwd=tmp_path))
    assert (status, out, len(err.splitlines())) == (1, "", 1)
    assert advice in err
