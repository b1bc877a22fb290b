"""A real input device without hardware: the monitor of a private PulseAudio daemon's null sink.

PortAudio reads its environment once, so whatever records runs as a process with `rig.env`.
"""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.rigs.server import wait_until

PATIENCE_S = 60


class PulseMicrophone:
    def __init__(self, folder):
        self._daemon = None
        self._players = []
        self._folder = Path(folder)
        (self._folder / "client.conf").write_text("autospawn = no\n")
        self.env = {
            **os.environ,
            "XDG_RUNTIME_DIR": folder,
            "XDG_CONFIG_HOME": folder,
            "PULSE_SERVER": f"unix:{folder}/socket",
            "PULSE_CLIENTCONFIG": f"{folder}/client.conf",
        }

    def plug_in(self):
        modules = [
            f"module-native-protocol-unix socket={self._folder}/socket auth-anonymous=1",
            # Without norewinds an idle null sink sleeps for 2 s, and so does a new recording.
            "module-null-sink sink_name=mic rate=48000 channels=2 norewinds=1",
        ]
        self._daemon = subprocess.Popen(
            ["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"]
            + [f"--load={module}" for module in modules],
            env={**self.env, "HOME": str(self._folder)},
            stderr=subprocess.DEVNULL,
        )
        wait_until(
            lambda: self._pactl("set-default-source", "mic.monitor").returncode == 0, PATIENCE_S
        )

    def unplug(self):
        for process in filter(None, [*self._players, self._daemon]):
            process.terminate()
            process.wait(PATIENCE_S)
        self._daemon, self._players = None, []

    def wait_for_recorder(self):
        wait_until(lambda: "Corked: no" in self._pactl("list", "source-outputs").stdout, PATIENCE_S)

    def play(self, path):
        """Start speaking a file into the microphone. Returns the player's process."""
        self._players.append(subprocess.Popen(["paplay", "-d", "mic", path], env=self.env))
        return self._players[-1]

    def _pactl(self, *arguments):
        env = {**self.env, "LC_ALL": "C"}
        return subprocess.run(["pactl", *arguments], env=env, capture_output=True, text=True)


@contextmanager
def pulse_microphone(plugged_in=True):
    for program in ("pulseaudio", "pactl", "paplay"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    # Not pytest's tmp_path: a socket's path may have only about 100 characters.
    with tempfile.TemporaryDirectory(prefix="pulse") as folder:
        rig = PulseMicrophone(folder)
        try:
            if plugged_in:
                rig.plug_in()
            yield rig
        finally:
            rig.unplug()
