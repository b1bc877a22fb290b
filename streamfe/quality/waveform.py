"""Faults that show in the samples themselves, and that resampling would blur."""

import numpy as np

from streamfe.engine.lanes import Floats

_LEAST_PEAK = 1e-3  # below this, 16-bit samples share few values whether or not they were clipped
# Edges of the zones in which samples are counted, as shares of the peak.
_ZONES = np.array([*np.linspace(0.04, 0.94, 16), 0.99, np.inf], np.float32)
_LEAST_FLAT, _LEAST_HEAP = 0.001, 0.01  # shares of the samples

_BLOCK_S = 0.0025
_BLOCKS = round(1 / _BLOCK_S)  # in a second, which is also the longest hole
_ROUNDING = 1e-10  # the power of 16-bit rounding
_DEPTH = 10**3  # no room lets sound fall so far within 5 ms
_PAUSE_BLOCKS, _EMPTY = 40, 1e-4  # a longer hole is a pause, unless it is emptier than a room
_AUDIBLE = 10**-1.8  # a gate cuts what is weaker than this share of the recent sound
_FADING = 0.8  # of the recent sound, in a second


def clipped_share(samples: Floats) -> float:
    """The share of the samples that were cut off, at full scale or at any level below it.

    Larger amplitudes are rarer in speech. Clipping piles them up at the peak, or in a heap just
    below it if a codec or a filter has since rippled the flat tops.
    """
    rising = np.sort(samples)
    middle = rising[len(rising) // 2]
    rising -= middle
    return (_piled_up(rising) + _piled_up(-rising[::-1])) / len(samples)


def _piled_up(rising: Floats) -> int:
    if rising[-1] < _LEAST_PEAK:
        return 0
    *zones, below, top = np.diff(np.searchsorted(rising, _ZONES * rising[-1])).tolist()
    if top >= max(_LEAST_FLAT * len(rising), 2 * below):
        return int(top)
    zones.append(below + top)
    heap = max(range(len(zones) // 2, len(zones)), key=zones.__getitem__)
    valley = min(zones[: heap + 1])
    # A tone heaps up at its peak too, but has no second heap near zero.
    is_heap = zones[heap] >= max(_LEAST_HEAP * len(rising), 2.5 * valley) and zones[0] > 2 * valley
    return sum(max(count - valley, 0) for count in zones[heap - 1 :]) if is_heap else 0


class Holes:
    """Finds where sound breaks off and comes back, each within 5 ms, as when a packet is lost."""

    def __init__(self, sample_rate: int) -> None:
        self._size = int(sample_rate * _BLOCK_S)
        self._before = np.empty(0, np.float32)
        self._recent = 0.0

    def find(self, samples: Floats) -> list[float]:
        """The length in seconds of each hole that ends in these samples."""
        blocks = samples[: len(samples) // self._size * self._size].reshape(-1, self._size)
        blocks = blocks - blocks[:, :1]  # a value that is held is as silent as zero
        new = np.einsum("ij,ij->i", blocks, blocks) / np.float32(self._size) + np.float32(_ROUNDING)
        power, first_new = np.concatenate([self._before, new]), len(self._before)
        self._before = power[-_BLOCKS:]
        if len(power) < 5:
            return []
        self._recent = max(float(power.mean()), _FADING * self._recent)
        audible = _AUDIBLE * self._recent
        edge = np.maximum(power[:-4], power[1:-3])
        inside = np.maximum(np.maximum(power[2:-2], power[3:-1]), power[4:])
        lengths, end = [], 0
        for start in np.flatnonzero((edge > audible) & (edge > _DEPTH * inside)).tolist():
            if start + 2 < end:
                continue
            back = np.flatnonzero(power[start + 5 :] > _DEPTH**0.5 * inside[start])
            if not len(back):
                break
            end = start + 5 + int(back[0])
            is_sudden = power[end : end + 2].max() > max(audible / 10, _DEPTH * inside[start] / 10)
            is_pause = end - start > _PAUSE_BLOCKS and inside[start] > _EMPTY * self._recent
            if is_sudden and not is_pause and end >= first_new and end - start <= _BLOCKS:
                lengths.append((end - start - 1) * _BLOCK_S)
        return lengths
