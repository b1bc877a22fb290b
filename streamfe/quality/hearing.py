"""One second of samples in, and its tally out."""

import math

import numpy as np

from streamfe.audio.channels import better_signs
from streamfe.engine.lanes import Floats
from streamfe.frontend import FrontEnd
from streamfe.quality.bands import HZ, ROWS, above_rumble, powers
from streamfe.quality.bandwidth import speech_spectrum
from streamfe.quality.hum import Hum
from streamfe.quality.measures import Tally
from streamfe.quality.network import Estimator
from streamfe.quality.timeline import Timeline
from streamfe.quality.waveform import Holes, clipped_share

_MUTED = 1e-9  # about one step of 16-bit audio
_FULL_SCALE = 0.98  # mu-law goes no higher
_MURMUR_DB = -9  # the detector takes a crowd for speech, but no one voice stands out of it
_BURST = 30  # noise that leaps by more within a second is a knock, unless it lasts
_STRIDE = 13  # so few of the samples show whether two channels cancel
_BOTH = np.ones(2, np.float32)


class Hearing:
    def __init__(self, front_end: FrontEnd, timeline: Timeline | None) -> None:
        self._front_end = front_end
        self.sample_rate = front_end.sample_rate
        self._estimator, self._hum, self._holes = Estimator(), Hum(), Holes(self.sample_rate)
        self._timeline, self._noise_before = timeline, math.inf
        self._rows = np.empty((0, len(HZ)), np.float32)

    def tally(self, samples: Floats, sides: Floats | None) -> Tally:
        """`samples` are a second, or less at the end. `sides` are two of the channels in them."""
        seconds = len(samples) / self.sample_rate
        frames = self._front_end.push(samples)
        assert frames.audio is not None
        bands = powers(frames.features)
        power = float(above_rumble(bands).mean()) if len(bands) else 0.0
        # The network takes a whole second, so a short one is filled up from before, or from itself.
        self._rows = np.concatenate([self._rows, bands])[-ROWS:]
        rows = self._rows if len(self._rows) == ROWS else np.resize(self._rows, (ROWS, len(HZ)))
        estimate = self._estimator.hear(rows)
        noise = float(above_rumble(rows).mean()) / (1 + 10 ** (estimate.snr_db / 10))
        noise = min(noise, power)
        lasting, self._noise_before = min(noise, _BURST * self._noise_before), noise

        speech = (frames.speech_probability >= 0.5) & (estimate.snr_db > _MURMUR_DB)
        speech_s = seconds * float(speech.mean()) if len(speech) else 0.0
        if self._timeline:
            self._timeline.add(above_rumble(bands), noise, speech, bands)
        channels = [samples] if sides is None else list(sides)
        # Without speech, a pile of equal samples may be a beep, unless it is at full scale.
        clipped = [clipped_share(x) for x in channels if speech_s or abs(x).max() >= _FULL_SCALE]
        holes = self._holes.find(samples)
        holes = holes if speech_s else []
        cancels = sides is not None and better_signs(sides.T[::_STRIDE], _BOTH) is not None
        return Tally(
            seconds=seconds,
            muted_s=seconds * bool(samples.var() < _MUTED),
            cancelled_s=seconds * cancels,
            speech_s=speech_s,
            energy=seconds * power,
            speech_energy=seconds * (power - noise) * min(10 * speech_s / seconds, 1),
            noise_energy=seconds * noise,
            clipped_s=seconds * max(clipped, default=0),
            dropouts=len(holes),
            dropout_s=sum(holes),
            hum_energy=seconds * self._hum.hear(frames.audio),
            noise_in_speech=speech_s * lasting,
            c50_sum=speech_s * estimate.c50_db,
            fidelity_sum=speech_s * estimate.fidelity,
            spectrum=speech_s * speech_spectrum(rows),
        )
