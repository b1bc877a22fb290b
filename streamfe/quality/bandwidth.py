"""How high speech reaches, judged against the spectrum that speech usually has."""

import numpy as np

from streamfe.engine.lanes import Floats
from streamfe.quality.bands import HZ, RATE, WIDTHS_HZ, decibels

# The usual density of speech in dB, a rounded median over the training part of LibriSpeech.
_USUAL_DB = np.interp(np.log(HZ), np.log([500, 1000, 2000, 4000, 8000]), [0, -10, -16, -22, -28])
_TO_RESPONSE = 10 ** (-_USUAL_DB / 10) / WIDTHS_HZ
_MIDDLE = (HZ > 300) & (HZ < 1500)
_GONE_DB = 20


def speech_spectrum(bands: Floats) -> Floats:
    """The mean power of each band over one second's rows, less what is there all the time."""
    courses = bands.reshape(10, -1, bands.shape[1]).mean(axis=1)
    steady = np.sort(courses, axis=0)[2]
    return np.asarray(np.maximum(courses.mean(axis=0) - 1.5 * steady, 0))


def bandwidth_hz(spectrum: Floats) -> float:
    """The highest frequency at which speech is within 20 dB of its usual strength there."""
    response = spectrum * _TO_RESPONSE
    is_there = decibels(response) > decibels(response[_MIDDLE].mean()) - _GONE_DB
    lasting = np.flatnonzero(is_there[2:] & is_there[1:-1] & is_there[:-2]) + 2  # not a lone tone
    top = int(lasting[-1]) if len(lasting) else 0
    return RATE / 2 if top == len(HZ) - 1 else float(HZ[top])
