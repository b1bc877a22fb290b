"""CMN, RASTA and deltas against plain transcriptions of their equations."""

import numpy as np
import pytest
from scipy.signal import lfilter

from streamfe import FrontEnd, extract


@pytest.fixture(scope="module")
def sentence(speech):
    """Without a long pause, so that every frame counts."""
    return speech[6000:30000]


@pytest.fixture(scope="module")
def static(sentence):
    return extract(sentence, 16000, "kaldi-mfcc").astype(float)


def check(sentence, expected, **options):
    np.testing.assert_allclose(
        extract(sentence, 16000, "kaldi-mfcc", **options), expected, atol=2e-4
    )


def test_running_cmn_starts_from_the_prior_and_then_forgets(sentence, static):
    prior = np.arange(13.0)
    mean, expected = prior.copy(), []
    for t, row in enumerate(static):
        mean += (row - mean) / min(t + 1 + 25, 80)
        expected.append(row - mean)
    check(sentence, expected, cmn="running", cmn_prior=prior, cmn_prior_frames=25, cmn_frames=80)


def test_the_mean_can_be_exported_and_imported(sentence, static):
    front_end = FrontEnd("kaldi-mfcc", cmn="running")
    front_end.push(sentence)
    np.testing.assert_allclose(front_end.cmn_mean, static.mean(axis=0), atol=1e-6)
    warm = FrontEnd("kaldi-mfcc", cmn="running", cmn_prior=front_end.cmn_mean)
    np.testing.assert_allclose(warm.cmn_mean, front_end.cmn_mean)


def test_sliding_cmn_is_kaldis_online_window(sentence, static):
    prior, expected = np.arange(13.0), []
    for t, row in enumerate(static):
        window = static[max(t - 59, 0) : t + 1]
        assumed = min(60 - len(window), 20)
        expected.append(row - (window.sum(axis=0) + assumed * prior) / (len(window) + assumed))
    check(sentence, expected, cmn="sliding", cmn_window=60, cmn_prior=prior, cmn_prior_frames=20)


def test_sliding_variance(sentence, static):
    result = extract(sentence, 16000, "kaldi-mfcc", cmn="sliding", cmn_window=60, cmn_variance=True)
    window = static[-60:]
    np.testing.assert_allclose(result[-1], (static[-1] - window.mean(0)) / window.std(0), atol=1e-4)
    assert not result[0].any()


def test_utterance_cmn_waits_for_the_flush_and_starts_afresh(sentence, static):
    front_end = FrontEnd("kaldi-mfcc", cmn="utterance", cmn_variance=True)
    front_end.push(sentence[::-1] // 4)
    front_end.flush()
    assert len(front_end.push(sentence)) == 0
    expected = (static - static.mean(axis=0)) / static.std(axis=0)
    np.testing.assert_allclose(front_end.flush().features, expected, atol=1e-4)


def test_past_its_limit_utterance_cmn_loses_no_frame(sentence, static):
    expected = [row - static[: t + 51].mean(axis=0) for t, row in enumerate(static)]
    check(sentence, expected, cmn="utterance", max_held_frames=50)


def test_a_long_pause_does_not_drag_the_running_mean(speech):
    means = []
    for seconds in (2, 60):
        front_end = FrontEnd()
        front_end.push(speech)
        front_end.push(np.resize(speech[:7000], seconds * 16000))
        means.append(front_end.cmn_mean)
    np.testing.assert_array_equal(*means)


def test_rasta_highpass(sentence, static):
    check(sentence, lfilter([1, -1], [1, -0.97], static - static[0], axis=0), rasta="highpass")


@pytest.mark.parametrize("pole", [None, 0.98])
def test_rasta_bandpass(sentence, static, pole):
    slopes = lfilter([0.2, 0.1, 0, -0.1, -0.2], 1, static, axis=0)
    slopes[:4] = 0
    expected = lfilter([1], [1, -(pole or 0.94)], slopes, axis=0)
    check(sentence, expected, rasta="bandpass", rasta_pole=pole)


FIRST, SECOND = np.array([-2, -1, 0, 1, 2]) / 10, np.array([4, 4, 1, -4, -10, -4, 1, 4, 4]) / 100


@pytest.mark.parametrize(
    ("mode", "first", "second", "lookahead"),
    [
        ("centered", FIRST, SECOND, 4),
        ("causal", FIRST, SECOND, 0),
        ("difference", [-1, 0, 0, 0, 1], [1, 0, 0, 0, -2, 0, 0, 0, 1], 4),
    ],
)
def test_deltas(sentence, static, mode, first, second, lookahead):
    def apply(taps):
        past = len(taps) // 2 if lookahead else len(taps) - 1
        rows = np.arange(len(static))[:, None] + np.arange(len(taps)) - past
        return np.einsum("k,tkd->td", taps, static[np.clip(rows, 0, len(static) - 1)])

    check(sentence, np.hstack([static, apply(first), apply(second)]), deltas=2, delta_mode=mode)
    check(sentence, np.hstack([static, apply(first)]), deltas=1, delta_mode=mode)
    assert FrontEnd("kaldi-mfcc", deltas=2, delta_mode=mode).lookahead_frames == lookahead
