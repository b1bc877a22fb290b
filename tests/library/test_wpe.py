"""Dereverberation, against a NumPy transcription of its equations and in simulated rooms."""

import numpy as np
import pytest
from scipy import signal

from streamfe import FrontEnd, extract
from streamfe.errors import OptionError
from streamfe.features.banks import filter_bank

RATE = 16000


def in_a_room(samples, seed, decay_s=0.5):
    """With echoes that are as strong as the direct sound, over a faint hiss."""
    random, time = np.random.default_rng(seed), np.arange(int(decay_s * RATE)) / RATE
    tail = random.standard_normal(len(time)) * 10 ** (-3 * time / decay_s) * (time > 0.02)
    response = np.r_[1, tail[1:] / np.linalg.norm(tail)]
    heard = signal.fftconvolve(samples / 32768, response)[: len(samples)]
    return 0.5 * heard + 1e-4 * random.standard_normal(len(heard))


def distance_db(samples, clean, **options):
    """The RMS difference of the log mel spectra in the last ten seconds, apart from a gain."""
    ours, theirs = extract(samples, RATE, "whisper", **options), extract(clean, RATE, "whisper")
    floor = theirs.max() - 5
    difference = np.maximum(ours, floor) - np.maximum(theirs, floor)
    return 10 * difference[-1000:].std()


@pytest.fixture(scope="module")
def talk(real_speech):
    return np.concatenate(real_speech)


def test_the_kernel_solves_the_equations(talk):
    samples = in_a_room(talk[: 3 * RATE], seed=0)
    options = {"remove_dc": False, "preemphasis": 0, "window": "hann", "bands": 40}
    front_end = FrontEnd("kaldi-fbank", dereverb="wpe", **options)
    ours = front_end.push(samples)
    counted = ours.marks[:, 0].astype(int) & 16 == 0  # not PAUSED

    windows = np.lib.stride_tricks.sliding_window_view(32768 * samples, 400)[::160]
    x = np.pad(np.fft.rfft(windows * np.hanning(400), 512), ((25, 0), (0, 0)))
    bins = np.arange(257)
    turn = np.minimum(bins % 32, 32 - bins % 32) % 16  # of each bin's group
    g, sums = np.zeros((257, 24), complex), np.zeros((257, 25, 25), complex)
    recent, echo, pending, powers = np.zeros(257), np.zeros(257), np.zeros_like(sums), []
    for t in range(len(ours)):
        z = x[t + 25 - np.r_[2:26, 0]].T
        predicted, heard = (g.conj() * z[:, :-1]).sum(axis=1), abs(z[:, -1]) ** 2
        left = np.minimum(abs(z[:, -1] - predicted) ** 2, 2 * heard)
        recent, echo = np.maximum(0.9 * recent, heard), 0.7 * echo + 0.3 * abs(predicted) ** 2
        powers.append(np.maximum(left - echo, left / 4))
        weight = counted[t] / (left + 0.01 * recent + 1)
        pending += weight[:, None, None] * z[:, :, None] * z[:, None].conj()
        due = turn == t % 16
        sums[due] = (
            sums[due] * (1 - 1 / 3000) ** counted[max(t - 15, 0) : t + 1].sum() + pending[due]
        )
        pending[due] = 0
        loaded = sums[due, :24, :24] * (1 + 1e-4 * np.eye(24)) + 80 * np.eye(24)
        g[due] = np.linalg.solve(loaded, sums[due, :24, 24:])[..., 0]
    expected = np.log(np.array(powers) @ filter_bank(front_end.config).T)
    np.testing.assert_allclose(ours.features, expected, atol=5e-3)


def test_it_brings_a_room_closer_to_the_talker_and_follows_one_who_moves(talk):
    clean = np.tile(talk, 3) / 65536
    for audio in (
        in_a_room(np.tile(talk, 3), seed=1),
        np.concatenate([in_a_room(talk, seed=2), in_a_room(np.tile(talk, 2), seed=1)]),
    ):
        assert distance_db(audio, clean, dereverb="wpe") < 0.9 * distance_db(audio, clean)


def test_close_speech_is_nearly_left_alone(talk):
    ours, theirs = (extract(talk, RATE, "kaldi-fbank", dereverb=d) for d in ("wpe", "none"))
    assert np.median(4.343 * np.abs(ours - theirs)) < 1


@pytest.mark.parametrize("kind", ["tone", "hiss", "zeros"])
def test_minutes_without_speech_do_not_undo_it(kind, talk):
    audio, time = in_a_room(talk, seed=1), np.arange(180 * RATE) / RATE
    interlude = {
        "tone": 0.5 * np.sin(2 * np.pi * 440 * time) * (time % 2 < 1.5),
        "hiss": 1e-4 * np.random.default_rng(0).standard_normal(len(time)),
        "zeros": 0 * time,
    }[kind]
    heard, clean = np.r_[audio, interlude, audio], np.r_[talk / 65536, 0 * time, talk / 65536]
    assert np.isfinite(extract(heard, RATE, "kaldi-mfcc", dereverb="wpe")).all()
    assert distance_db(heard, clean, dereverb="wpe") < 0.92 * distance_db(heard, clean)


def test_it_adds_no_look_ahead_and_is_refused_where_there_is_no_spectrum():
    assert FrontEnd("plp", dereverb="wpe").lookahead_frames == 0
    with pytest.raises(OptionError, match="dereverb is an option of mfcc, fbank, plp, pncc"):
        FrontEnd("lpcc", dereverb="wpe")
