"""The spectrum that the measures work on: the 80 mel bands of the preset `voice`."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfe.config import Config
from streamfe.engine.lanes import Floats
from streamfe.features.banks import band_edges, filter_bank
from streamfe.presets import resolve

CONFIG: Config = resolve("voice", {"detector": "learned-2"})
RATE = CONFIG.analysis_rate
ROWS = round(CONFIG.frame_rate)  # in a second
TINY = 1e-14

_EDGES_HZ = band_edges(CONFIG)
HZ = _EDGES_HZ[1:-1]
WIDTHS_HZ = (_EDGES_HZ[2:] - _EDGES_HZ[:-2]) / 2
LOWEST_HZ = 100  # rumble below this is neither speech nor in its way
_HANN_POWER = 3 / 8 * CONFIG.window_samples
_TO_POWER = np.float32(WIDTHS_HZ / (RATE / 2) / _HANN_POWER / filter_bank(CONFIG).sum(axis=1))
_FIRST = int(np.searchsorted(HZ, LOWEST_HZ))


def powers(features: Floats) -> Floats:
    """Each band's share of the mean square of the samples, from rows of log10 mel energies."""
    return np.asarray(np.exp(features * np.float32(np.log(10))) * _TO_POWER)


def above_rumble(bands: Floats) -> Floats:
    """The sum over the bands, which are the last axis."""
    return np.asarray(bands[..., _FIRST:].sum(axis=-1))


def decibels(power: ArrayLike) -> NDArray[np.floating]:
    return np.asarray(10 * np.log10(np.maximum(power, TINY)))
