"""A recording before and after, of bounded size however long it is."""

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfe.engine.lanes import Floats
from streamfe_clients.cleaning.chain import RATE, Stretch
from streamfe_clients.extraction.plot import Sketch
from streamfe_clients.figures import figure_saved_as

_WINDOW, _HOP = 512, 160
_TAPER = np.hanning(_WINDOW)
_SHOWN_DB = 80
_LEVEL_POINTS = 400  # more would draw a long recording's level as a solid band
_FLOOR = 1e-12


class Spectrogram:
    """Power by time and frequency, scaled so that each row's sum is the mean square."""

    def __init__(self) -> None:
        self._sketch = Sketch(_WINDOW // 2 + 1)
        self._held = np.zeros(_WINDOW - 1, np.float32)  # so that one sample makes a row

    def add(self, samples: Floats) -> None:
        held = self._held = np.concatenate([self._held, samples])
        if len(held) >= _WINDOW:
            windows = sliding_window_view(held, _WINDOW)[::_HOP]
            power = np.abs(np.fft.rfft(windows * _TAPER)) ** 2 * 2 / (_WINDOW * _TAPER @ _TAPER)
            self._sketch.add(power.astype(np.float32))
            self._held = held[len(windows) * _HOP :]

    @property
    def decibels(self) -> Floats:
        return np.asarray(10 * np.log10(self._sketch.rows.T + _FLOOR))

    @property
    def levels(self) -> Floats:
        power = self._sketch.rows.sum(axis=1)
        edges = np.linspace(0, len(power), min(len(power), _LEVEL_POINTS) + 1).round().astype(int)
        parts = np.split(power, edges[1:-1])
        return np.asarray(10 * np.log10([part.mean() + _FLOOR for part in parts]))


class Comparison:
    def __init__(self, *, has_reference: bool) -> None:
        self._heard, self._cleaned = Spectrogram(), Spectrogram()
        self._played = Spectrogram() if has_reference else None

    def add(self, stretch: Stretch) -> None:
        self._heard.add(stretch.heard)
        self._cleaned.add(stretch.cleaned)
        if self._played:
            self._played.add(stretch.played)

    def save(self, path: Path, title: str, seconds: float) -> None:
        top = self._heard.decibels.max()
        scale = {"vmin": top - _SHOWN_DB, "vmax": top, "extent": (0, seconds, 0, RATE / 2000)}
        with figure_saved_as(path, (11, 7)) as figure:
            *above, below = figure.subplots(3, sharex=True)
            pictures = {"before": self._heard, "after": self._cleaned}
            for axes, (name, picture) in zip(above, pictures.items(), strict=True):
                shown = axes.imshow(
                    picture.decibels, origin="lower", aspect="auto", cmap="magma", **scale
                )
                axes.set_ylabel(f"{name} (kHz)")
            figure.colorbar(shown, ax=above, label="dB", pad=0.01, aspect=30)
            above[0].set_title(title.encode(errors="replace").decode(), parse_math=False)
            for name, spectrogram, colour in (
                ("reference", self._played, "#e0a458"),
                ("before", self._heard, "#7d8590"),
                ("after", self._cleaned, "#1b8a80"),
            ):
                if spectrogram:
                    times = np.linspace(0, seconds, len(levels := spectrogram.levels))
                    below.plot(times, levels, color=colour, linewidth=1.2, label=name)
            below.set(xlabel="time (s)", ylabel="level (dB of full scale)", ylim=(-100, 0))
            below.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
            below.spines[["top", "right"]].set_visible(False)
