"""A stream's spectrum as it was heard, and as its delivered features describe it.

Both are in dB on the same bands. CMN and RASTA remove the mean spectrum, and it is not put back:
a viewer only shifts the second picture as a whole, to the loudness of the first.
"""

import math
from functools import lru_cache

import numpy as np

from streamfe.config import Config
from streamfe.engine.framing import FULL_SCALE
from streamfe.engine.lanes import DB
from streamfe.features.banks import Table, band_edges, filter_bank
from streamfe.features.inversion import to_decibels
from streamfe.frames import MARKS, Frames

_TAPER_POWER = 0.4  # Hamming's mean square; the other tapers are within a decibel


class Spectra:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.bands_hz: list[int] = [round(hz) for hz in band_edges(config)[1:-1]]
        bank_db = DB * np.log(filter_bank(config).sum(axis=1)).mean()
        taper_power = 1 if config.window == "rectangular" else _TAPER_POWER
        self._full_scale_db = bank_db + DB * math.log(
            taper_power * config.window_samples * FULL_SCALE**2
        )
        self._inverse = to_decibels(config)

    def heard(self, frames: Frames) -> Table:
        """After pre-emphasis. Without that, white noise at L dBFS would read about L."""
        heard: Table = frames.marks[:, MARKS:] - self._full_scale_db
        return heard

    def delivered(self, frames: Frames) -> Table:
        config = self._config
        own_frame = config.stack_before * config.frame_dim
        static = frames.features[:, own_frame : own_frame + config.static_dim]
        spectrum: Table = static @ self._inverse
        if config.energy and config.feature != "fbank":  # c0 is then the log of the total power
            total = np.logaddexp.reduce(spectrum / DB, axis=1, keepdims=True)
            spectrum += DB * (static[:, :1] - total)
        spectrum -= self._full_scale_db
        return spectrum


@lru_cache(maxsize=64)
def spectra(config: Config) -> Spectra:
    return Spectra(config)
