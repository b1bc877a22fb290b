"""The resampler against sinusoids, whose values are known at every time."""

import numpy as np
import pytest

from streamfe import FrontEnd, extract
from streamfe.audio.resampler import Resampler
from streamfe.training.recordings import resample

RATES = [8000, 11025, 22050, 44100, 47999, 48000, 96000, 192000]


def tone(hz, rate):
    return np.sin(2 * np.pi * hz * np.arange(rate // 2) / rate).astype(np.float32)


@pytest.mark.parametrize("rate", RATES)
def test_tones_in_the_band_keep_their_level_and_time(rate):
    for hz in (100, 1000, min(rate, 16000) / 2 - 600):
        result = resample(tone(hz, rate), rate, 16000)
        assert len(result) == -(-(rate // 2) * 16000 // rate)
        np.testing.assert_allclose(result[80:7900], tone(hz, 16000)[80:7900], atol=5e-4)


@pytest.mark.parametrize("rate", RATES[2:])
def test_tones_above_the_band_do_not_fold_into_it(rate):
    for hz in (8050, 10000, rate / 2 - 50):
        assert np.abs(resample(tone(hz, rate), rate, 16000)[80:-80]).max() < 10 ** (-75 / 20)


@pytest.mark.parametrize("rate", RATES)
def test_it_holds_back_under_five_milliseconds(rate):
    assert 16000 - len(Resampler(rate, 16000).push(np.zeros(rate, np.float32))) < 80


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("hop_ms", [10, 7.3125])
def test_a_resampled_push_of_any_length_has_room_for_all_its_frames(rate, hop_ms):
    audio, options = tone(440, rate)[: rate // 4], {"hop_ms": hop_ms}
    expected = extract(audio, rate, "kaldi-mfcc", **options)
    hop = int(rate * hop_ms / 1000)
    for length in 1, hop - 1, hop, hop + 1, 2 * hop:
        front_end = FrontEnd("kaldi-mfcc", rate, **options)
        parts = [front_end.push(audio[i : i + length]) for i in range(0, len(audio), length)]
        rows = np.concatenate([part.features for part in (*parts, front_end.flush())])
        np.testing.assert_array_equal(rows, expected)
