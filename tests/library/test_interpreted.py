"""STREAMFE_INTERPRET=1: kernels as plain Python."""

import os
import subprocess
import sys

import numpy as np
import pytest

from streamfe import PRESETS, extract

pytestmark = pytest.mark.slow

INTERPRET = {**os.environ, "STREAMFE_INTERPRET": "1"}
EVERY_PRESET = """
import sys, numpy as np
from streamfe import PRESETS, extract
audio = np.load(sys.argv[1])
results = {name: extract(audio, 16000, name) for name in PRESETS}
np.savez(sys.argv[2], **results, resampled=extract(audio, 44100, "kaldi-mfcc"))
"""


@pytest.fixture(scope="module")
def audio(speech):
    return speech[12000:14000]


@pytest.fixture(scope="module")
def interpreted(audio, tmp_path_factory):
    folder = tmp_path_factory.mktemp("interpreted")
    np.save(folder / "in.npy", audio)
    command = [sys.executable, "-c", EVERY_PRESET, folder / "in.npy", folder / "out.npz"]
    subprocess.run(command, env=INTERPRET | {"NUMBA_CACHE_DIR": str(folder / "cache")}, check=True)
    assert not (folder / "cache").exists()
    return np.load(folder / "out.npz")


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_agrees_with_its_compiled_form_to_rounding(preset, interpreted, audio):
    np.testing.assert_allclose(interpreted[preset], extract(audio, 16000, preset), atol=2e-3)


def test_so_does_the_resampler(interpreted, audio):
    expected = extract(audio, 44100, "kaldi-mfcc")
    np.testing.assert_allclose(interpreted["resampled"], expected, atol=2e-3)


def test_a_breakpoint_in_a_step_stops(tmp_path):
    script = tmp_path / "job.py"
    script.write_text("from streamfe import extract\nextract([0.25] * 400, 16000, 'kaldi-mfcc')")
    orders = (
        "import streamfe.features.mel as m\nb m.Logarithm.step\nc\np frame.samples[0], self.dim\nq"
    )
    command = [sys.executable, "-m", "pdb", script]
    output = subprocess.check_output(command, input=orders, env=INTERPRET, text=True)
    assert "(np.float32(8192.0), 23)" in output
