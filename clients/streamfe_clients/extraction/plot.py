"""A picture of a recording's features, of bounded size however long the recording is."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from streamfe.errors import MissingExtraError, OptionError
from streamfe.formats.matrices import Features
from streamfe_clients.figures import figure_saved_as

_SUFFIXES = (".png", ".svg", ".pdf")
_MAX_COLUMNS = 4096


def check_plot(path: Path, *, many: bool) -> None:
    if find_spec("matplotlib") is None:
        raise MissingExtraError("--plot", "plot")
    if many and path.suffix.lower() in _SUFFIXES:
        raise OptionError("for several recordings, --plot takes a folder")
    if not many and path.suffix.lower() not in _SUFFIXES:
        raise OptionError(f"--plot takes a file name that ends in {', '.join(_SUFFIXES)}")


class Sketch:
    """Every frame at first; then every second one, every fourth, and so on."""

    def __init__(self, dim: int) -> None:
        self.rows: Features = np.empty((0, dim), np.float32)
        self._step = 1
        self.count = 0

    def add(self, features: Features) -> None:
        self.rows = np.concatenate([self.rows, features[-self.count % self._step :: self._step]])
        self.count += len(features)
        while len(self.rows) > _MAX_COLUMNS:
            self.rows, self._step = self.rows[::2], self._step * 2

    def save(self, path: Path, title: str, frame_rate: float, *, scale_rows: bool) -> None:
        """Cepstra need `scale_rows`, or c0 would take the whole colour scale."""
        image = self.rows.T
        if scale_rows:
            image = (image - image.mean(1, keepdims=True)) / (image.std(1, keepdims=True) + 1e-6)
        with figure_saved_as(path, (11, 4)) as figure:
            axes = figure.subplots()
            shown = axes.imshow(
                image,
                origin="lower",
                aspect="auto",
                interpolation="nearest",
                extent=(0, self.count / frame_rate, -0.5, len(image) - 0.5),
                cmap="RdBu_r" if scale_rows else "magma",
                vmin=-3 if scale_rows else None,
                vmax=3 if scale_rows else None,
            )
            axes.set(xlabel="time (s)", ylabel="feature")
            axes.yaxis.get_major_locator().set_params(integer=True)
            axes.set_title(title.encode(errors="replace").decode(), parse_math=False)
            unit = "standard deviations from the feature's mean" if scale_rows else "value"
            figure.colorbar(shown, label=unit)
