"""Filter banks and the cosine transform, as plain matrices of shape (outputs, inputs)."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamfe.analysis import Analysis
from streamfe.errors import OptionError

Table: TypeAlias = NDArray[np.float64]

_EAR_Q, _MIN_BANDWIDTH_HZ = 9.26449, 24.7  # Glasberg and Moore's (1990) ERB


def bin_frequencies(analysis: Analysis) -> Table:
    spacing = analysis.analysis_rate / analysis.fft_points
    return np.arange(analysis.fft_points // 2 + 1, dtype=np.float64) * spacing


def triangles(edges: Table, positions: Table) -> Table:
    """Filter i rises from edges[i] to 1 at edges[i + 1], and falls to 0 at edges[i + 2]."""
    left, centre, right = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    rising, falling = (positions - left) / (centre - left), (right - positions) / (right - centre)
    return np.maximum(np.minimum(rising, falling), 0)


def mel_edges(low_hz: float, high_hz: float, bands: int) -> Table:
    """The bands + 2 corners in Hz of filters that are evenly spaced in ln(1 + f / 700)."""
    return 700 * np.expm1(np.linspace(np.log1p(low_hz / 700), np.log1p(high_hz / 700), bands + 2))


def band_edges(analysis: Analysis) -> Table:
    """The centres in Hz of the bank's filters, between its lower and its upper limit."""
    low, high = analysis.low_hz, analysis.top_hz
    if analysis.bank == "bark":
        centres = 600 * np.sinh(np.linspace(_bark(low), _bark(high), analysis.bands) / 6)
        return np.concatenate([[low], centres, [high]])
    if analysis.bank == "gammatone":
        knee = _EAR_Q * _MIN_BANDWIDTH_HZ
        return np.append(low, np.geomspace(low + knee, high + knee, analysis.bands + 1) - knee)
    if analysis.bank == "mfb":  # every 100 Hz to 1 kHz, then in a ratio of 1.1
        grid: Table = np.append(np.arange(0, 1000, 100), 1000 * 1.1 ** np.arange(40))
        grid = grid[(low <= grid) & (grid <= high)]
        if len(grid) < analysis.bands + 2:
            raise OptionError(
                f"the mfb bank has {max(len(grid) - 2, 0)} bands below {high:g} Hz: lower bands"
            )
        return grid[: analysis.bands + 2]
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


def _bark(hz: Table | float) -> Table:
    bark: Table = 6 * np.arcsinh(np.asarray(hz) / 600)
    return bark


def _critical_bands(centres: Table, frequencies: Table) -> Table:
    """Flat for one Bark, then falling by 10 dB a Bark below and 25 above."""
    distance = _bark(frequencies) - _bark(centres)[:, None]
    slopes = np.minimum(distance + 0.5, -2.5 * (distance - 0.5))
    return np.where(slopes > -30, 10 ** np.minimum(slopes, 0), 0)  # no denormal numbers


def _gammatones(centres: Table, frequencies: Table, rate: int) -> Table:
    """Slaney's (1993) fourth-order filters in power, with Kim's scale and threshold."""
    centres = centres[:, None]
    radius = np.exp(-2 * np.pi * 1.019 * (centres / _EAR_Q + _MIN_BANDWIDTH_HZ) / rate)
    cos, sin = np.cos(2 * np.pi * centres / rate), np.sin(2 * np.pi * centres / rate)
    delay = np.exp(-2j * np.pi * frequencies / rate)
    power: Table = np.abs(1 - 2 * radius * cos * delay + (radius * delay) ** 2) ** -8
    for slope in np.array([1, 1, -1, -1]) * np.sqrt(2) + [1, -1, 1, -1]:
        power *= np.abs(1 - radius * (cos + slope * sin) * delay) ** 2
    power[:, -1] = 0  # Kim drops the Nyquist bin
    power /= frequencies[1] * power.sum(axis=1, keepdims=True)
    return np.where(power < 0.005**2 * power.max(axis=1, keepdims=True), 0, power)


def filter_bank(analysis: Analysis) -> Table:
    """Kaldi's triangles are straight in mel. They and mfb's peak at 1; others have unit area."""
    edges, frequencies = band_edges(analysis), bin_frequencies(analysis)
    if analysis.bank == "bark":
        return _critical_bands(edges[1:-1], frequencies)
    if analysis.bank == "gammatone":
        return _gammatones(edges[1:-1], frequencies, analysis.analysis_rate)
    if np.diff(edges).min() > 0:
        if analysis.bank == "kaldi":
            bank = triangles(np.log1p(edges / 700), np.log1p(frequencies / 700))
        elif analysis.bank == "mfb":
            bank = triangles(edges, frequencies)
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


def inverse_even_dft(order: int, points: int) -> Table:
    """From a spectrum at `points` frequencies, 0 to Nyquist, to its lags 0 ... order."""
    rows: Table = np.cos(np.pi * np.outer(np.arange(order + 1), np.arange(points)) / (points - 1))
    rows[:, [0, -1]] /= 2
    return rows / (points - 1)


def sine_lifter(cepstra: int, length: float) -> Table:
    """Juang, Rabiner and Wilpon's (1987) weights, as Kaldi and Sphinx apply them."""
    if length < 1:
        return np.ones(cepstra)
    return 1 + length / 2 * np.sin(np.pi * np.arange(cepstra) / length)


def lifter_weights(analysis: Analysis) -> Table:
    """The weight of each cepstrum. That of c0 is always 1."""
    n = np.maximum(np.arange(analysis.cepstra, dtype=np.float64), 1)
    match analysis.lifter_type:
        case "bandpass":
            return sine_lifter(analysis.cepstra, analysis.lifter)
        case "slope":  # Hanson and Wakita, 1987
            return n
        case "plp":
            return n**0.6
        case "isd":  # Tohkura, 1987
            return 1 / np.array([1, *(analysis.lifter_deviations or ())], np.float64)
    return np.ones(analysis.cepstra)


def cepstral_transform(analysis: Analysis) -> Table:
    """From log band energies to liftered cepstra."""
    return lifter_weights(analysis)[:, None] * dct(analysis.cepstra, analysis.bands)
