"""A stream's spectrum as it was heard, and as its delivered features describe it.

Both are in dB on the same bands. CMN and RASTA remove the mean spectrum, and it is not put back:
a viewer only shifts the second picture as a whole, to the loudness of the first.

    fbank             the features themselves
    mfcc, qss-mfcc    the inverse DCT of the unliftered cepstra
    pncc              the same, which gives power ** (1/15) and is drawn on that scale
    all-pole          ln power = c[0] + 2 sum c[n] cos(n w), at each band's centre
"""

import math
from functools import lru_cache

import numpy as np

from streamfe.config import Config
from streamfe.engine.framing import FULL_SCALE
from streamfe.engine.lanes import DB
from streamfe.features.banks import Table, band_edges, dct, filter_bank, lifter_weights
from streamfe.frames import MARKS, Frames

_TAPER_POWER = 0.4  # Hamming's mean square; the other tapers are within a decibel
_PLP_EXPONENT = 0.33
# CMN takes PNCC's values below zero, where their power law has no inverse. This is its slope at
# the mean power of 40 bands, so the picture is in dB there, and flatter below as PNCC intends.
_PNCC_DB = 15 * DB / (1e10 / 40) ** (1 / 15)
# These model the autocorrelation, whose power spectrum is the square of the signal's.
_SQUARED = ("osalpc1", "osalpc2")
_SQUARED_GAIN = ("lsmywe", "lsywe")  # the signal's poles, but the autocorrelation's gain


class Spectra:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.bands_hz: list[int] = [round(hz) for hz in band_edges(config)[1:-1]]
        bank_db = DB * np.log(filter_bank(config).sum(axis=1)).mean()
        taper_power = 1 if config.window == "rectangular" else _TAPER_POWER
        self._full_scale_db = bank_db + DB * math.log(
            taper_power * config.window_samples * FULL_SCALE**2
        )
        self._inverse = _inverse(config)

    def heard(self, frames: Frames) -> Table:
        """After pre-emphasis. Without that, white noise at L dBFS would read about L."""
        heard: Table = frames.marks[:, MARKS:] - self._full_scale_db
        return heard

    def delivered(self, frames: Frames) -> Table:
        config = self._config
        static = frames.features[:, : config.static_dim]
        spectrum: Table = static @ self._inverse
        if config.energy and config.feature != "fbank":  # c0 is then the log of the total power
            total = np.logaddexp.reduce(spectrum / DB, axis=1, keepdims=True)
            spectrum += DB * (static[:, :1] - total)
        spectrum -= self._full_scale_db
        return spectrum


@lru_cache(maxsize=64)
def spectra(config: Config) -> Spectra:
    return Spectra(config)


def _inverse(config: Config) -> Table:
    """From static features to dB, of shape (features, bands)."""
    unit_db = 10 if config.log == "whisper" else DB
    match config.feature:
        case "fbank":
            return unit_db * np.eye(config.bands)
        case "mfcc" | "qss-mfcc":
            basis = unit_db * dct(config.cepstra, config.bands)
        case "pncc":
            basis = _PNCC_DB * dct(config.cepstra, config.bands)
        case "plp":  # its bands are evenly spaced over the model's axis
            basis = _all_pole(config, np.linspace(0, np.pi, config.bands)) / _PLP_EXPONENT
        case _:
            basis = _all_pole(config, 2 * np.pi * band_edges(config)[1:-1] / config.analysis_rate)
    # A short lifter can weigh a cepstrum by zero, which leaves nothing to restore.
    inverse: Table = np.linalg.pinv(np.diag(lifter_weights(config)), rcond=1e-6) @ basis
    return inverse


def _all_pole(config: Config, angles: Table) -> Table:
    basis: Table = 2 * DB * np.cos(np.outer(np.arange(config.cepstra), angles))
    basis[0] /= 4 if config.feature in _SQUARED_GAIN else 2
    return basis / 2 if config.feature in _SQUARED else basis
