"""The examples of voice agents, on a sound card whose microphone hears its loudspeaker."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import COMPILE_S

EXAMPLES = Path(__file__).parents[2] / "examples"
OFFLINE = """
import runpy, sys
from tests.rigs.agents import no_network
with no_network():
    runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.mark.parametrize("framework", ["pipecat", "livekit.agents"])
def test_a_talker_interrupts_the_example_and_its_own_voice_does_not(
    framework, real_speech, tmp_path
):
    pytest.importorskip(framework)
    example = EXAMPLES / f"{framework.partition('.')[0]}_agent.py"
    soundfile.write(tmp_path / "talker.wav", np.concatenate(real_speech), 16000)
    command = [sys.executable, "-c", OFFLINE, example]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with (
        pulse_microphone() as rig,
        subprocess.Popen(command, cwd=EXAMPLES.parent, env=rig.env, **pipes) as agent,
    ):
        try:
            assert agent.stdout.readline() == "Speak to interrupt me.\n", agent.stderr.read()
            with pytest.raises(subprocess.TimeoutExpired):
                agent.wait(5)
            rig.play(tmp_path / "talker.wav")
            said, errors = agent.communicate(timeout=COMPILE_S)
        finally:
            agent.kill()
    assert (said, agent.returncode) == ("You interrupted me.\n", 0), errors
    assert "Traceback" not in errors, errors
