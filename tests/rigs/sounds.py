"""Audio with a known fault, for the tests of both monitors."""

import numpy as np


def tone(hz, seconds, rate=16000, level_db=-20):
    wave = np.sqrt(2) * np.sin(2 * np.pi * hz * np.arange(seconds * rate) / rate)
    return (10 ** (level_db / 20) * wave).astype(np.float32)


def _spoken(level_db, snr_db):
    def make(speech):
        voice = speech[: 8 * 16000] / speech[: 8 * 16000].std()
        noise = np.random.default_rng(0).normal(0, 10 ** (-snr_db / 20), len(voice))
        return (10 ** (level_db / 20) * (voice + noise)).clip(-1, 1).astype(np.float32)

    return make


# The advice that each should get, and how to make it from the `speech` fixture.
CONDITIONS = {
    "The audio looks good.": _spoken(level_db=-26, snr_db=40),
    "The input is clipping.": _spoken(level_db=-3, snr_db=40),
    "Speech is too quiet.": _spoken(level_db=-55, snr_db=30),
    "It is noisy.": _spoken(level_db=-26, snr_db=5),
    "The input is muted.": lambda _: np.zeros(8 * 16000, np.float32),
}
