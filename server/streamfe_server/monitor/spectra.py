"""A stream's spectrum as it was heard, and as its delivered features describe it.

Both are in dB on the same bands. CMN and RASTA remove the mean spectrum, and it is not put back:
a viewer only shifts the second picture as a whole, to the loudness of the first.
"""

import math
from functools import lru_cache

import numpy as np

from streamfe.audio.samples import FULL_SCALE
from streamfe.config import Config
from streamfe.features.banks import Table, band_edges, cepstral_transform, filter_bank
from streamfe.frames import MARKS, Frames

_DB = 10 / math.log(10)  # decibels in one natural-log unit of power
_TAPER_POWER = 0.4  # Hamming's mean square; the other tapers are within a decibel


class Spectra:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.bands_hz: list[int] = [round(hz) for hz in band_edges(config)[1:-1]]
        bank_db = _DB * np.log(filter_bank(config).sum(axis=1)).mean()
        self._full_scale_db = bank_db + _DB * math.log(
            _TAPER_POWER * config.window_samples * FULL_SCALE**2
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
        if config.energy and config.feature == "mfcc":  # c0 is then the log of the total power
            spectrum += _DB * (static[:, :1] - _log_total(spectrum))
        return spectrum - self._full_scale_db


@lru_cache(maxsize=64)
def spectra(config: Config) -> Spectra:
    return Spectra(config)


def _inverse(config: Config) -> Table:
    """From static features to dB, of shape (features, bands)."""
    unit_db = 10 if config.log == "whisper" else _DB
    if config.feature == "fbank":
        return unit_db * np.eye(config.bands)
    return unit_db * np.linalg.pinv(cepstral_transform(config)).T


def _log_total(spectrum: Table) -> Table:
    total: Table = np.logaddexp.reduce(spectrum / _DB, axis=1, keepdims=True)
    return total
