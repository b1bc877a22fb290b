"""A recording's waveform under its utterances, of bounded size however long the recording is."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe_clients.figures import figure_saved_as
from streamfe_clients.segmentation.times import Segmented

_MAX_COLUMNS = 4096


class Peaks:
    """The largest size of each run of values. The runs double in length as the values go on."""

    def __init__(self) -> None:
        self.columns = np.empty(0, np.float32)
        self._run = 1
        self._count = 0

    def add(self, values: NDArray[Any]) -> None:
        while self._count + len(values) > _MAX_COLUMNS * self._run:
            pairs = np.pad(self.columns, (0, len(self.columns) % 2)).reshape(-1, 2)
            self.columns, self._run = pairs.max(axis=1), 2 * self._run
        column = (self._count + np.arange(len(values))) // self._run
        self._count += len(values)
        self.columns = np.pad(self.columns, (0, -(-self._count // self._run) - len(self.columns)))
        np.maximum.at(self.columns, column, np.abs(values, dtype=np.float32))


def draw(
    path: Path, found: Segmented, waveform: Peaks, probability: Peaks, threshold: float
) -> None:
    with figure_saved_as(path, (11, 4)) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        peaks = waveform.columns
        above.fill_between(
            np.linspace(0, found.seconds, len(peaks)), -peaks, peaks, color="#33475b"
        )
        times = np.linspace(0, found.seconds, len(probability.columns))
        below.plot(times, probability.columns, color="#1b8a80", linewidth=1)
        below.axhline(threshold, color="#7d8590", linestyle=":", linewidth=1)
        spans = [(start, end - start) for start, end in found.utterances]
        for axes in (above, below):
            shading = {"color": "#56cbc1", "alpha": 0.3, "linewidth": 0, "zorder": 0}
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **shading)
            axes.spines[["top", "right"]].set_visible(False)
        title = f"{found.key}: {len(spans)} utterance{'s' * (len(spans) != 1)}"
        above.set_title(title.encode(errors="replace").decode(), parse_math=False)
        above.set_ylabel("amplitude")
        below.set(xlim=(0, found.seconds), ylim=(-0.05, 1.05), xlabel="time (s)")
        below.set_ylabel("probability\nof speech")
