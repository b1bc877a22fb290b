"""A model's corrections drawn as spectra, like figure 1 of Liu, Stern, Huang and Acero (1993)."""

from pathlib import Path
from typing import Any

import numpy as np

from streamfe.analysis import Analysis
from streamfe.compensation.model import Model
from streamfe.engine.lanes import DB
from streamfe.errors import OptionError
from streamfe.features.banks import band_edges
from streamfe.features.inversion import to_decibels
from streamfe.formats.atomic import atomic_write
from streamfe_clients.extraction.plot import check_plot

_SNRS = {0: "#c0392b", 5: "#e08e0b", 15: "#2a9d8f", 29: "#264f8c"}
_MOST_PANELS = 60


def plot_corrections(model: Model, path: Path, environment: str | None = None) -> None:
    """Every environment's SDCN corrections, or one environment's for each codeword."""
    check_plot(path, many=False)
    if "tables" not in model.parts:
        raise OptionError("this model is a network, and has no corrections to draw")
    if environment not in (None, *model.environments):
        raise OptionError(f"the model's environments are {', '.join(model.environments)}")
    if environment is None and len(model.environments) > _MOST_PANELS:
        raise OptionError("there are too many environments for one plot: choose with --environment")
    from matplotlib.figure import Figure

    analysis = Analysis(**model.analysis)
    spectral = analysis.feature in ("mfcc", "fbank")
    positions, to_curve = _spectral_axis(analysis) if spectral else _plain_axis(analysis)
    to_curve = to_curve * model["scale"]
    snrs = [snr for snr in _SNRS if snr < model["sdcn"].shape[1]]
    titles = [f"{environment}, SNR {snr} dB" for snr in snrs] if environment else model.environments
    columns = min(len(titles), 6 if len(titles) > 16 else 4)
    rows = -(-len(titles) // columns)
    figure = Figure((0.6 + 2.4 * max(columns, 2), 0.9 + 2 * rows), dpi=110, layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for index, (panel, title) in enumerate(zip(panels, titles, strict=False)):
        if environment:
            curves = model["corrections"][model.environments.index(environment), snrs[index]]
            panel.plot(positions, to_curve @ curves.T, color=_SNRS[snrs[index]], lw=0.8, alpha=0.6)
        else:
            for snr in snrs:
                curve = to_curve @ model["sdcn"][index, snr]
                panel.plot(positions, curve, color=_SNRS[snr], label=f"SNR {snr} dB")
        panel.axhline(0, color="#999999", linewidth=0.6)
        panel.set_title(title, fontsize=10, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        if spectral:
            panel.set_xscale(
                "function", functions=(lambda f: np.log1p(f / 700), lambda m: 700 * np.expm1(m))
            )
            ticks = [hz for hz in (300, 1000, 2000, 4000, 8000) if hz < positions[-1]]
            panel.set_xticks(ticks, [f"{hz / 1000:g}" for hz in ticks])
    for panel in panels[len(titles) :]:
        panel.set_visible(False)
    if not environment:
        figure.legend(
            handles=panels[0].lines[: len(snrs)], loc="outside upper center", ncols=4, frameon=False
        )
    figure.supxlabel("Frequency (kHz, mel scale)" if spectral else "Feature", fontsize=10)
    figure.supylabel(f"Correction after CMN{' (dB)' * spectral}", fontsize=10)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _spectral_axis(analysis: Analysis) -> tuple[Any, Any]:
    """The bands' centres in Hz, and the matrix from features to dB in those bands."""
    inverse = to_decibels(analysis).T
    if analysis.energy and analysis.takes("energy"):
        inverse[:, 0] = DB  # the log energy lifts every band alike
    return band_edges(analysis)[1:-1], inverse


def _plain_axis(analysis: Analysis) -> tuple[Any, Any]:
    return np.arange(analysis.static_dim), np.eye(analysis.static_dim)
