"""macOS and Windows, by substituting what their documents say they do. Neither was run."""

import asyncio
import ctypes
import os
import platform
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from streamfe.formats import atomic
from streamfe_clients.extraction import threads
from streamfe_clients.microphone import Microphone, devices, input_devices, silence
from streamfe_server.process import worker
from streamfe_server.settings import Settings
from tests.clients.test_microphone import portaudio  # noqa: F401
from tests.rigs.server import STREAMFE

ROOT = Path(__file__).parents[2]
LONG_NAME = "Microphone Array (Realtek High Definition Audio)"


@pytest.fixture
def audio(portaudio):  # noqa: F811
    return portaudio


def test_a_mac_without_permission_gives_zeros_and_is_told_where_to_allow_it(
    audio, monkeypatch, caplog
):
    monkeypatch.setattr(silence, "sys", SimpleNamespace(platform="darwin"))
    audio.plug_in("MacBook", 8000, 1)
    audio._initialize()
    audio.on_start = lambda stream: stream.deliver(np.zeros(24000))
    list(Microphone().blocks(3))
    assert "Privacy & Security > Microphone" in caplog.text


def test_a_name_that_mme_has_cut_is_listed_and_found_whole(audio):
    audio.plug_in(LONG_NAME[:31])
    audio._initialize()
    assert Microphone(LONG_NAME).name == LONG_NAME[:31]
    audio.plug_in(LONG_NAME, host_api=1)
    audio._initialize()
    assert [device.name for device in input_devices()] == [LONG_NAME] * 2


def test_com_is_set_up_on_every_thread_that_uses_wasapi(audio, monkeypatch):
    joined, used = set(), set()
    ole32 = SimpleNamespace(CoInitialize=lambda _: joined.add(threading.current_thread()))
    monkeypatch.setattr(devices, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(ole32=ole32), raising=False)
    audio.plug_in("Headset", 8000, 1, host_api=1)
    audio._initialize()
    audio.on_start = lambda stream: (used.add(threading.current_thread()), stream.deliver([1] * 80))
    opened = Microphone()
    audio.streams[0].close = lambda: used.add(threading.current_thread())
    reader = threading.Thread(target=lambda: list(opened.blocks(0.01)))
    reader.start()
    reader.join()
    assert len(used) == 2
    assert used <= joined


def test_a_channel_of_the_microphone_can_be_chosen_and_cancelling_ones_are_named(audio, caplog):
    audio.plug_in("Interface", 8000, 2)
    audio._initialize()
    voice = np.random.default_rng(0).uniform(-0.5, 0.5, 24000).astype(np.float32)
    audio.on_start = lambda stream: stream.deliver(np.column_stack([-voice, voice]))
    (block,) = Microphone(channel=1).blocks(3)
    np.testing.assert_array_equal(block.samples, voice)
    list(Microphone().blocks(3))
    assert "cancel" in caplog.text


def test_a_recording_whose_target_is_open_elsewhere_is_kept_beside_it(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(atomic, "_PAUSE_S", 0)
    (target := tmp_path / "take.csv").write_text("old")
    with (
        pytest.raises(atomic.OutputError, match=r"take-1\.csv"),
        atomic.atomic_write(target) as file,
    ):
        file.write(b"new")
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "take.csv": "old",
        "take-1.csv": "new",
    }


def test_keys_that_one_disk_takes_for_the_same_name_are_refused(run, tmp_path, speech, monkeypatch):
    soundfile.write("a.wav", speech[:8000], 16000)
    Path("wav.scp").write_text("Talk a.wav\ntalk a.wav")
    assert run("wav.scp", "-o", "apart/")[0] == 0
    touch = Path.touch
    monkeypatch.setattr(Path, "touch", lambda path: touch(path.with_name(path.name.lower())))
    status, message = run("wav.scp", "-o", "folded/")
    assert (status, "'Talk' and 'talk' would be one file" in message) == (1, True)
    assert not Path("folded").exists()


def test_no_wait_for_a_job_is_so_long_that_ctrl_c_could_not_end_it(monkeypatch):
    future, timeouts = Future(), []

    def wait(_futures, timeout):
        timeouts.append(timeout)
        future.set_result("done")

    monkeypatch.setattr(threads, "wait", wait)
    assert threads._result(future) == "done"
    assert max(timeouts) < 1


def test_several_workers_use_the_event_loop_that_can_share_a_socket(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    for count in (1, 2):
        with closing(worker.Worker(Settings(workers=count), None, print)._new_loop()) as loop:
            assert isinstance(loop, asyncio.SelectorEventLoop) == (count > 1)


def test_redirected_output_takes_any_character(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    command = [*STREAMFE, "presets", "--options"]
    assert "≤" in subprocess.check_output(command, env=environment).decode()


def test_ctrl_c_while_a_command_imports_prints_nothing(tmp_path):
    # In short naps, since Python misses a signal that comes just before one until it is over.
    slow_import = "import time\nprint('here', flush=True)\nfor _ in range(600): time.sleep(0.1)"
    (tmp_path / "typer.py").write_text(slow_import)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "PYTHONSAFEPATH": "1"}
    environment["PYTHONPATH"] += os.pathsep + os.environ.get("PYTHONPATH", "")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*STREAMFE, "presets"], env=environment, **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)


def test_make_names_a_python_that_is_too_old_and_leaves_no_environment(tmp_path):
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    pretend = "import sys; sys.version_info = (3, 9, 0); exec(sys.argv[2])"
    (old := tmp_path / "python3.9").write_text(f'#!/bin/sh\n{sys.executable} -c "{pretend}" "$@"')
    old.chmod(0o755)
    command = ["make", "run", f"PYTHON={old}", "VENV=.venv"]  # not that of a make that runs us
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert b"needs Python 3.11 or later" in done.stderr
    assert not (tmp_path / ".venv").exists()
