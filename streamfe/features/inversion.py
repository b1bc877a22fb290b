"""From static features back to the spectrum that they describe, in dB on the bank's bands.

fbank             the features themselves
mfcc, qss-mfcc    the inverse DCT of the unliftered cepstra
pncc              the same, which gives power ** (1/15) and is drawn on that scale
all-pole          ln power = c[0] + 2 sum c[n] cos(n w), at each band's centre
other packages'   unknown, so the features themselves, spread over the bands
"""

import numpy as np

from streamfe.analysis import Analysis
from streamfe.engine.lanes import DB
from streamfe.features.banks import Table, band_edges, dct, lifter_weights

_PLP_EXPONENT = 0.33
# CMN takes PNCC's values below zero, where their power law has no inverse. This is its slope at
# the mean power of 40 bands, so the picture is in dB there, and flatter below as PNCC intends.
_PNCC_DB = 15 * DB / (1e10 / 40) ** (1 / 15)
# These model the autocorrelation, whose power spectrum is the square of the signal's.
_SQUARED = ("osalpc1", "osalpc2")
_SQUARED_GAIN = ("lsmywe", "lsywe")  # the signal's poles, but the autocorrelation's gain


def to_decibels(analysis: Analysis) -> Table:
    """The matrix, of shape (features, bands)."""
    unit_db = 10 if analysis.log == "whisper" else DB
    match analysis.feature:
        case "fbank":
            return unit_db * np.eye(analysis.bands)
        case "mfcc" | "qss-mfcc":
            basis = unit_db * dct(analysis.cepstra, analysis.bands)
        case "pncc":
            basis = _PNCC_DB * dct(analysis.cepstra, analysis.bands)
        case "plp":  # its bands are evenly spaced over the model's axis
            basis = _all_pole(analysis, np.linspace(0, np.pi, analysis.bands)) / _PLP_EXPONENT
        case "lpcc" | "acw" | "pfl1" | "pfl2" | "osalpc1" | "osalpc2" | "smc" | "lsmywe" | "lsywe":
            basis = _all_pole(
                analysis, 2 * np.pi * band_edges(analysis)[1:-1] / analysis.analysis_rate
            )
        case _:
            nearest = np.arange(analysis.bands) * analysis.static_dim // analysis.bands
            return np.eye(analysis.static_dim)[:, nearest]
    # A short lifter can weigh a cepstrum by zero, which leaves nothing to restore.
    inverse: Table = np.linalg.pinv(np.diag(lifter_weights(analysis)), rcond=1e-6) @ basis
    return inverse


def _all_pole(analysis: Analysis, angles: Table) -> Table:
    basis: Table = 2 * DB * np.cos(np.outer(np.arange(analysis.cepstra), angles))
    basis[0] /= 4 if analysis.feature in _SQUARED_GAIN else 2
    return basis / 2 if analysis.feature in _SQUARED else basis
