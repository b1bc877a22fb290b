"""Filter banks and the cosine transform, as plain matrices of shape (outputs, inputs)."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamfe.errors import OptionError
from streamfe.features.analysis import Analysis

Table: TypeAlias = NDArray[np.float64]


def bin_frequencies(analysis: Analysis) -> Table:
    return np.arange(analysis.fft_points // 2 + 1) * (analysis.analysis_rate / analysis.fft_points)


def triangles(edges: Table, positions: Table) -> Table:
    """Filter i rises from edges[i] to 1 at edges[i + 1], and falls to 0 at edges[i + 2]."""
    left, centre, right = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    rising, falling = (positions - left) / (centre - left), (right - positions) / (right - centre)
    return np.maximum(np.minimum(rising, falling), 0)


def mel_edges(low_hz: float, high_hz: float, bands: int) -> Table:
    """The bands + 2 corners in Hz of filters that are evenly spaced in ln(1 + f / 700)."""
    return 700 * np.expm1(np.linspace(np.log1p(low_hz / 700), np.log1p(high_hz / 700), bands + 2))


def band_edges(analysis: Analysis) -> Table:
    """The corners in Hz of the bank's triangles."""
    low, high = analysis.low_hz, analysis.top_hz
    if analysis.bank == "slaney":  # linear to 1 kHz, which is 15 mel, then 27 mel to a ratio of 6.4
        step = np.log(6.4) / 27
        ends = [0.015 * f if f < 1000 else 15 + np.log(f / 1000) / step for f in (low, high)]
        mel = np.linspace(ends[0], ends[1], analysis.bands + 2)
        return np.where(mel < 15, mel / 0.015, 1000 * np.exp(step * (mel - 15)))
    edges = mel_edges(low, high, analysis.bands)
    if analysis.bank == "sphinx":
        spacing = analysis.analysis_rate / analysis.fft_points
        edges = np.floor(edges / spacing + 0.5) * spacing
    return edges


def filter_bank(analysis: Analysis) -> Table:
    """Kaldi's triangles are straight in mel and peak at 1. The others have unit area in Hz."""
    edges, frequencies = band_edges(analysis), bin_frequencies(analysis)
    if np.diff(edges).min() > 0:
        if analysis.bank == "kaldi":
            bank = triangles(np.log1p(edges / 700), np.log1p(frequencies / 700))
        else:
            bank = triangles(edges, frequencies) * (2 / (edges[2:] - edges[:-2]))[:, None]
        if bank.any(axis=1).all():
            return bank
    raise OptionError(
        f"some of {analysis.bands} bands are narrower than an FFT bin: lower bands, "
        "or raise fft_size"
    )


def dct(cepstra: int, bands: int) -> Table:
    """The first rows of the orthonormal DCT-II."""
    rows = np.cos(np.pi * np.outer(np.arange(cepstra), np.arange(bands) + 0.5) / bands)
    rows[0] /= np.sqrt(2)
    scaled: Table = rows * np.sqrt(2 / bands)
    return scaled


def sine_lifter(cepstra: int, length: float) -> Table:
    """Juang, Rabiner and Wilpon's (1987) weights, as Kaldi and Sphinx apply them."""
    if length < 1:
        return np.ones(cepstra)
    return 1 + length / 2 * np.sin(np.pi * np.arange(cepstra) / length)


def cepstral_transform(analysis: Analysis) -> Table:
    """From log band energies to liftered cepstra."""
    lifter = sine_lifter(analysis.cepstra, analysis.lifter)
    return lifter[:, None] * dct(analysis.cepstra, analysis.bands)
