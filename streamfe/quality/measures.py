"""Sums over seconds of audio, and the measures that follow from them."""

import math
from operator import add
from typing import NamedTuple

import numpy as np

from streamfe.engine.lanes import Floats
from streamfe.quality.bands import HZ, TINY
from streamfe.quality.bandwidth import bandwidth_hz
from streamfe.quality.hum import MAINS_HZ
from streamfe.quality.network import bundled_weights

LEAST_SPEECH_S = 0.15


def db(power: float) -> float:
    return 10 * math.log10(max(power, TINY))


class Tally(NamedTuple):
    """Of one second, or of any number added up. Energies are mean squares times seconds."""

    seconds: float = 0.0
    muted_s: float = 0.0
    cancelled_s: float = 0.0  # in which the channels cancel each other
    speech_s: float = 0.0
    energy: float = 0.0
    speech_energy: float = 0.0
    noise_energy: float = 0.0
    clipped_s: float = 0.0
    dropouts: float = 0.0
    dropout_s: float = 0.0
    hum_energy: Floats = np.zeros(len(MAINS_HZ), np.float32)
    # These are weighted by `speech_s`.
    noise_in_speech: float = 0.0
    c50_sum: float = 0.0
    fidelity_sum: float = 0.0
    spectrum: Floats = np.zeros(len(HZ), np.float32)

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*map(add, self, other))

    @property
    def has_speech(self) -> bool:
        return self.speech_s >= LEAST_SPEECH_S

    @property
    def sound_db(self) -> float:
        return db(self.energy / self.seconds)

    @property
    def noise_db(self) -> float:
        return db(self.noise_energy / self.seconds)

    @property
    def hum_db(self) -> float:
        return db(float(self.hum_energy.max()) / self.seconds)

    @property
    def hum_hz(self) -> int:
        return MAINS_HZ[int(self.hum_energy.argmax())]

    @property
    def clipped_percent(self) -> float:
        return 100 * self.clipped_s / self.seconds

    # The rest need speech.

    @property
    def level_db(self) -> float:
        return db(self.speech_energy / self.speech_s)

    @property
    def snr_db(self) -> float:
        return self.level_db - db(self.noise_in_speech / self.speech_s)

    @property
    def c50_db(self) -> float:
        return self.c50_sum / self.speech_s

    @property
    def bandwidth_hz(self) -> float:
        return bandwidth_hz(self.spectrum)

    def hardships(self) -> list[float]:
        """What difficulty is a weighted sum of. Each is near 0 in good audio."""
        return [
            1 - self.fidelity_sum / self.speech_s,
            max(25 - self.snr_db, 0) / 25,
            max(20 - self.c50_db, 0) / 20,
            max(math.log2(4000 / self.bandwidth_hz), 0),
            max(-45 - self.level_db, 0) / 25,
            min(self.clipped_s / self.speech_s, 1),
            min(self.dropout_s / self.speech_s, 1),
        ]

    @property
    def difficulty(self) -> float:
        """The percentage of words that whisper-tiny would get wrong in read English like this."""
        bias, *weights = bundled_weights()["difficulty"].tolist()
        return 100 / (1 + math.exp(-bias - float(np.dot(weights, self.hardships()))))
