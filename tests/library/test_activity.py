"""Level, SNR and endpoints on signals whose values are known."""

import numpy as np
import pytest

from streamfe import FrontEnd


def noise(seconds, level_db, seed=0):
    return np.random.default_rng(seed).standard_normal(int(seconds * 16000)) * 10 ** (level_db / 20)


def listen(*parts):
    return FrontEnd("kaldi-mfcc").push(np.concatenate(parts))


def test_level_is_rms_in_dbfs_whatever_the_offset():
    tone = 0.1 * np.sin(2 * np.pi * 1000 * np.arange(16000) / 16000)
    np.testing.assert_allclose(listen(tone + 0.5).level_db, 20 * np.log10(0.1 / 2**0.5), atol=0.01)


def test_snr_is_the_height_of_a_burst_above_steady_noise():
    frames = listen(noise(3, -50), noise(0.5, -30, seed=1))
    assert frames.snr_db[100:290].mean() == pytest.approx(0, abs=0.5)
    assert frames.snr_db[305:].mean() == pytest.approx(20, abs=1)
    assert frames.floor_db[-1] == pytest.approx(-50, abs=0.5)


def test_steady_noise_is_not_speech_and_the_floor_follows_it_up_and_down():
    frames = listen(noise(30, -60), noise(10, -30, seed=1), noise(5, -60, seed=2))
    assert not frames.speech[:2995].any()
    assert not frames.speech[3300:].any()
    assert frames.snr_db[3300:3990].mean() == pytest.approx(0, abs=0.5)
    assert frames.snr_db[4100:].mean() == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("noise_db", [-90, -45, -33])
def test_the_samples_five_sentences_are_five_utterances(speech, noise_db):
    clean = speech / 32768
    events = listen(clean + noise(2 + len(clean) / 16000, noise_db)[: len(clean)]).events
    assert [event.type for event in events] == ["utterance_start", "utterance_end"] * 5
    loud = np.flatnonzero(np.abs(clean) > 0.02) // 160
    starts = loud[np.diff(loud, prepend=-999) > 90]
    np.testing.assert_allclose([event.frame for event in events[::2]], starts, atol=20)


def test_flush_ends_an_open_utterance_once(speech):
    front_end = FrontEnd("kaldi-mfcc")
    frames = front_end.push(speech[:24000])
    assert frames.speech[-1]
    assert [(e.type, e.frame) for e in front_end.flush().events] == [("utterance_end", len(frames))]
    assert front_end.flush().events == front_end.push(speech[:4000]).events == []


def test_muting_ends_an_utterance_and_unmuting_starts_none():
    frames = listen(noise(2, -50), noise(0.5, -20), np.zeros(160000 + 77), noise(3, -50, seed=1))
    assert [event.type for event in frames.events] == ["utterance_start", "utterance_end"]
    assert frames.muted[250:1250].all()
    assert not frames.muted[:245].any()
    assert not frames.muted[1252:].any()


def test_clipping_is_flagged(speech):
    assert not listen(speech).clipped.any()
    assert listen(np.clip(speech / 2000, -1, 1)).clipped.mean() > 0.2
