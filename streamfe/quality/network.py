"""A small network that hears, second by second, how speech stands against noise and the room.

    patches   8 bands by 60 ms, in dB below each band's mean over the second
    runs      4 patches in a row, with the same weights at every frequency
    moments   the runs of all bands at one time
    summary   the moments' mean and maximum, with the second's mean spectrum
    outputs   from this summary, the mean of those before it, and how the level has moved

It sees only differences of decibels, so gain does not matter. `training/quality.py` trains it.
"""

from collections import deque
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.data import QUALITY
from streamfe.engine.archive import Format
from streamfe.engine.lanes import Floats
from streamfe.errors import ModelError
from streamfe.quality.bands import HZ, ROWS, above_rumble, decibels

QUALITY_FILE = Format("quality model", version=1, max_bytes=1 << 20, error=ModelError)

GROUP, PATCH_ROWS, PATCH_STEP, RUN, RUN_STEP = 8, 6, 4, 4, 2
GROUPS = len(HZ) // GROUP
PAST = 2  # seconds that are remembered
RANGE_DB = 64
# Each layer's inputs and outputs.
LAYERS = {
    "patches": (GROUP * PATCH_ROWS, 32),
    "runs": (RUN * 32, 32),
    "moments": (GROUPS * 32, 64),
    "summary": (2 * 64 + GROUPS, 64),
    "hidden": (2 * 64 + PAST + 1, 64),
    "outputs": (64, 3),
}
OUTPUT_SCALES = np.array([20, 10, 0.3], np.float32)


def _windows(length: int, size: int, step: int) -> Any:
    return np.arange(0, length - size + 1, step)[:, None] + np.arange(size)


PATCH_TIMES = _windows(ROWS, PATCH_ROWS, PATCH_STEP)
RUN_TIMES = _windows(len(PATCH_TIMES), RUN, RUN_STEP)


class Estimate(NamedTuple):
    """Of one second. The last two mean something only if it holds speech."""

    snr_db: float  # of the main voice, with its reverberation, against all else
    c50_db: float
    fidelity: float  # the correlation of the bands' levels with those of the speech as spoken


class View(NamedTuple):
    """One second as the network sees it."""

    contrast_db: Floats  # (rows, bands)
    shape_db: Floats  # (GROUPS,)
    level_db: float


def view(bands: Floats) -> View:
    level = float(above_rumble(bands.mean(axis=0)))
    # The floor hides what codecs and filters leave in bands that are as good as empty.
    bands = bands + np.float32(1e-9 * level + 1e-13)
    mean = bands.mean(axis=0)
    contrast_db = np.maximum(10 * np.log10(bands / mean), -RANGE_DB)
    level_db = float(decibels(level))
    shape_db = 10 * np.log10(mean.reshape(GROUPS, GROUP).sum(axis=1)) - np.float32(level_db)
    return View(contrast_db, shape_db, level_db)


@cache
def bundled_weights() -> Mapping[str, Floats]:
    _, arrays = QUALITY_FILE.unpack(QUALITY.read_bytes())
    return {name: array.astype(np.float32) for name, array in arrays.items()}


class Estimator:
    def __init__(self) -> None:
        self._weights = bundled_weights()
        self._past: deque[tuple[Floats, float]] = deque(maxlen=PAST)

    def hear(self, bands: Floats) -> Estimate:
        """Take the powers of the next second's rows."""
        contrast_db, shape_db, level_db = view(bands)
        groups = (contrast_db / 10 + 1).reshape(ROWS, GROUPS, GROUP).swapaxes(0, 1)
        patches = self._layer("patches", groups[:, PATCH_TIMES])
        runs = self._layer("runs", patches.reshape(GROUPS, len(PATCH_TIMES), -1)[:, RUN_TIMES])
        moments = self._layer("moments", runs.reshape(GROUPS, len(RUN_TIMES), -1).swapaxes(0, 1))
        pooled = [moments.mean(axis=0), moments.max(axis=0), shape_db / 20 + 1]
        summary = self._layer("summary", np.concatenate(pooled))[0]

        before, moves = np.zeros_like(summary), np.zeros(PAST + 1, np.float32)
        for age, (earlier, earlier_db) in enumerate(self._past):
            before += earlier / len(self._past)
            moves[age] = min(max((earlier_db - level_db) / 20, -2), 2)
        moves[PAST] = len(self._past) / PAST
        self._past.appendleft((summary, level_db))
        hidden = self._layer("hidden", np.concatenate([summary, before, moves]))[0]
        outputs = hidden @ self._weights["outputs_weights"] + self._weights["outputs_bias"]
        return Estimate(*(outputs * OUTPUT_SCALES).tolist())

    def _layer(self, name: str, inputs: NDArray[np.floating]) -> Floats:
        weights, bias = self._weights[f"{name}_weights"], self._weights[f"{name}_bias"]
        return np.asarray(np.maximum(inputs.reshape(-1, len(weights)) @ weights + bias, 0))
