"""Mains hum: lines at the multiples of 50 or 60 Hz that stay from one second to the next."""

import numpy as np

from streamfe.engine.lanes import Floats
from streamfe.quality.bands import RATE

MAINS_HZ = (50, 60)
_HARMONICS = np.arange(1, 21)
_TAPER = np.hanning(RATE + 1)[:-1].astype(np.float32)
_TO_POWER = np.float32(2 / RATE / np.sum(_TAPER**2))
# A bin is 1 Hz wide. These are the bins around each harmonic, of shape (mains, harmonics, bins).
_AROUND = np.outer(MAINS_HZ, _HARMONICS)[:, :, None] + np.arange(-16, 17)
_LINE = slice(14, 19)
_PROMINENCE = 20  # of a line over the median beside it


class Hum:
    def __init__(self) -> None:
        self._samples = np.zeros(RATE, np.float32)
        self._before = np.zeros(_AROUND.shape, np.float32)

    def hear(self, samples: Floats) -> Floats:
        """The power of the hum at each of `MAINS_HZ`, given the next samples at 16 kHz."""
        self._samples = np.concatenate([self._samples, samples])[-RATE:]
        now = np.abs(np.fft.rfft(self._samples * _TAPER)[_AROUND]) ** 2 * _TO_POWER
        # The harmonics of a voice move on, so the lesser of two seconds holds few of them.
        steady, self._before = np.minimum(now, self._before), now
        lines = steady[..., _LINE].mean(axis=2)
        beside = np.sort(steady, axis=2)[..., steady.shape[2] // 2]
        found = np.where(lines > _PROMINENCE * beside, steady[..., _LINE].sum(axis=2), 0)
        # Above the third harmonic, a line that stands alone is more likely a note or a voice.
        counts = (found[:, :3].any(axis=1)) | (np.count_nonzero(found, axis=1) >= 3)
        return np.asarray(found.sum(axis=1) * counts, np.float32)
