"""The trace message, and the two spectra in it."""

import base64
import json

import numpy as np
import pytest
from scipy import fft

from streamfe import PRESETS, FrontEnd
from streamfe_server.core.trace import Tracer

# These are meant to flatten the spectrum, or its course in time.
FLATTENING = ("rasta-plp", "jrasta-plp", "acw", "pfl1")


def trace(samples, preset, **options):
    front_end = FrontEnd(preset, trace=True, **options)
    frames = front_end.push(samples) or front_end.flush()
    message = json.loads(Tracer(front_end.config).message(front_end, frames))
    for key in ("heard", "delivered"):
        tenths = np.frombuffer(base64.b64decode(message[key]), "<i2")
        message[key] = tenths.reshape(len(frames), len(message["bands_hz"])) / 10
    return message


@pytest.mark.parametrize("preset", ["kaldi-fbank", "whisper"])
def test_a_filter_bank_is_its_own_spectrum_but_for_a_constant(speech, preset):
    message = trace(speech[:48000], preset)
    above_floor = message["heard"] > -80
    assert np.ptp((message["delivered"] - message["heard"])[above_floor]) < 0.3


def test_cepstra_give_the_heard_spectrum_smoothed(speech):
    message = trace(speech[:48000], "kaldi-mfcc", energy=False)
    cepstra = fft.dct(message["heard"], norm="ortho")[:, :13]
    smoothed = fft.idct(cepstra, n=23, norm="ortho")
    np.testing.assert_allclose(message["delivered"], smoothed, atol=0.2)


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_gives_a_picture_in_decibels_that_follows_the_audio(speech, preset):
    message = trace(speech[16000:96000], preset)
    heard, delivered = (message[key] - message[key].mean(axis=0) for key in ("heard", "delivered"))
    correlation = np.corrcoef(heard.ravel(), delivered.ravel())[0, 1]
    assert correlation > (0.5 if preset in FLATTENING else 0.8)
    if preset not in (*FLATTENING, "w2v-bert"):  # whose variance is normalised
        assert 0.7 < delivered.std() / heard.std() < 1.4


def test_white_noise_reads_its_own_level():
    noise = np.random.default_rng(0).normal(0, 10 ** (-30 / 20), 16000)
    assert np.median(trace(noise, "sphinx", preemphasis=0)["heard"]) == pytest.approx(-30, abs=1.5)


def test_digital_silence_is_marked():
    assert trace(np.zeros(880), "kaldi-mfcc")["muted"] == [0, 1, 2, 3]
