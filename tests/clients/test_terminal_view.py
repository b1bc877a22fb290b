"""The terminal view: its judgement, its picture, and the real command in a real terminal."""

import shlex
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import soundfile
from rich.console import Console

from streamfe import FrontEnd
from streamfe.protocol import decode_frames, decode_text, encode_frames
from streamfe_clients.client import BlockingStream, Notice
from streamfe_clients.terminal import drawing
from streamfe_clients.terminal.history import History
from streamfe_server.core.checkup import Checkup
from streamfe_server.core.trace import Tracer
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import PATIENCE_S, STREAMFE, serve, wait_until
from tests.rigs.sounds import CONDITIONS, piano, tone

pytest.importorskip("textual")


def history_of(samples):
    front_end = FrontEnd(trace=True)
    config = front_end.config.model_dump(mode="json")
    ready = {"preset": "robust", "config": config, "environments": front_end.environments}
    history = History(ready | {"frame_rate": 100})
    frames = front_end.push(samples)
    checkup = Checkup(16000)
    checkup.hear(samples)
    trace = Tracer(front_end.config).message(front_end, frames, checkup)
    history.take(Notice("trace", decode_text(trace)))
    history.take(decode_frames(encode_frames(frames), with_probability=True))
    return history


class Terminal:
    def __init__(self, socket):
        self._tmux = ["tmux", "-u", "-f", "/dev/null", "-S", socket]

    def tmux(self, *arguments, env=None):
        command = [*self._tmux, *arguments]
        return subprocess.check_output(command, env=env, encoding="utf-8", timeout=PATIENCE_S)

    def shows(self, *texts):
        wait_until(lambda: all(text in self.tmux("capture-pane", "-p") for text in texts))


@contextmanager
def monitor(*flags, env=None):
    if not shutil.which("tmux"):
        pytest.skip("tmux is not installed")
    command = shlex.join([*STREAMFE, "monitor", "--terminal", *map(str, flags)])
    with tempfile.TemporaryDirectory() as folder:
        terminal = Terminal(f"{folder}/socket")
        script = f'{command}; echo "status $?"; read end'
        terminal.tmux("new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", script, env=env)
        try:
            yield terminal
        finally:
            terminal.tmux("kill-session")


@pytest.mark.parametrize("title", CONDITIONS)
def test_advice_names_what_is_wrong(speech, title):
    assert history_of(CONDITIONS[title](speech)).advice().title == title


def test_the_probability_of_speech_is_drawn(speech):
    voice = speech[:32000] / np.float32(32768)
    bars = drawing.spectra(history_of(np.r_[piano(2), voice]), 57, 20).split()[0].plain
    assert bars.startswith("Speech")
    assert set(bars[12:30]) <= set(" ▁▂")
    assert set(bars[-12:]) <= set("▆▇█")


def test_a_rising_tone_rises_in_the_picture():
    history = history_of(np.concatenate([tone(hz, 1) for hz in (300, 1500, 5000)]))
    lines = drawing.spectra(history, 60, 20).split()[2:10]

    def brightest_line(column):
        styles = [line.get_style_at_offset(Console(), column) for line in lines]
        return np.argmax(
            [sum(style.color.triplet) + sum(style.bgcolor.triplet) for style in styles]
        )

    low, middle, high = (brightest_line(column) for column in (28, 41, 54))
    assert low == 7 > middle > high == 0


@pytest.mark.parametrize(("width", "height"), [(0, 0), (10, 3), (50, 18), (600, 200)])
def test_the_picture_fits_any_terminal(speech, width, height):
    lines = drawing.spectra(history_of(speech[:32000]), width, height).split()
    assert len(lines) <= max(height, 6)
    assert max(line.cell_len for line in lines) <= width


def test_names_cannot_steer_the_terminal(speech):
    history = history_of(speech[:16000])
    history.distortions = {"[red]\x1b[2Jx": 1.0}
    assert "[red]?[2Jx" in drawing.environments(history, 30, 5).plain


def test_a_remote_stream_is_watched_until_q(speech):
    with (
        serve("--token", "secret", ready=False) as server,
        BlockingStream(server.ws_url, 16000, name="[b]desk", token="secret") as stream,
        monitor("--url", server.url, "--name", "[b]desk", "--token", "secret") as terminal,
    ):
        terminal.shows("[b]desk", "Live")
        stream.send(speech[: 6 * 16000])
        terminal.shows("The audio looks good.", "▸", "clean", "kHz")
        terminal.tmux("send-keys", "Space")
        terminal.shows("Paused")
        terminal.tmux("send-keys", "q")
        terminal.shows("status 0")


def test_the_local_microphone_is_watched_and_its_state_kept(speech, tmp_path):
    soundfile.write(tmp_path / "speech.wav", speech, 16000)
    state = tmp_path / "mic.state"
    with pulse_microphone() as rig, monitor("--state", state, env=rig.env) as terminal:
        terminal.shows("The input is muted.")
        rig.play(tmp_path / "speech.wav")
        terminal.shows("utterance")
        rig.unplug()
        terminal.shows("No audio.", "Plug it in again")
        terminal.tmux("send-keys", "C-c")
        terminal.shows("status 0")
    front_end = FrontEnd()
    front_end.restore(state.read_bytes())
    assert front_end.frame_count > 150


def test_a_dropped_ssh_session_saves_the_state_and_leaves_nothing_running(tmp_path):
    state = tmp_path / "mic.state"
    with pulse_microphone() as rig:
        with monitor("--state", state, env=rig.env) as terminal:
            terminal.shows("The input is muted.")
            shell = psutil.Process(int(terminal.tmux("display-message", "-p", "#{pane_pid}")))
            [process] = shell.children()
        with suppress(psutil.NoSuchProcess):
            wait_until(lambda: process.status() == psutil.STATUS_ZOMBIE)
    front_end = FrontEnd()
    front_end.restore(state.read_bytes())
    assert front_end.frame_count >= 150


def test_without_a_microphone_the_sample_plays():
    with pulse_microphone(plugged_in=False) as rig, monitor(env=rig.env) as terminal:
        terminal.shows("no microphone", "utterance")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--terminal"], "needs a terminal"),
        (["--url", "ws://127.0.0.1:8000", "--preset", "plp"], "the publisher chooses"),
        (["--terminal", "--port", "1"], "watch a server with --url"),
        (["--preset", "robst"], "did you mean robust"),
    ],
)
def test_mistakes_get_one_clear_message(flags, message):
    command = [*STREAMFE, "monitor", *flags]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert message in result.stderr
