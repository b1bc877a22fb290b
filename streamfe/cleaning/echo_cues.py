"""What the echo's network hears. With e the log power of the filter's error, each band has:

0   e less the microphone's recent level
1   e less the microphone's floor
2   the microphone, less e                   how much the filter removed
3   the filter's estimate, less e
4   the echo that it expects to have left, less e
5   the echo that has lately been left behind such a reference, less e
6   the coherence of the error with the estimate, which rises when the path changes
7   the reference less its recent level
"""

from streamfe.cleaning.bands import BANDS, Bands, Extremes
from streamfe.cleaning.linear import EchoFilter
from streamfe.cleaning.model import CUES
from streamfe.cleaning.transform import BINS, GROUPS, new_spectrum
from streamfe.engine.complex_lanes import get, put
from streamfe.engine.lanes import (
    LANES,
    fma,
    if_less,
    load,
    maximum,
    minimum,
    store,
    zeros,
)
from streamfe.engine.state import DECIBELS, POWER, SIGNED_POWER, State, Stateful
from streamfe.engine.structs import kernel

_DECAY = 0.2  # a hop: the reference lingers as in a room that takes 0.7 s to fall silent
_LOUD = 3.5  # within this of its peak, a band of the reference is loud enough to judge the leak by
_PEAK_FALL = 0.01
_LEAK_RISE, _LEAK_FALL = 0.01, 0.08  # a talker only adds to the error, so the low values count
_POLE = 0.85


class EchoCues(Stateful):
    def __init__(self) -> None:
        self.bands = Bands()
        self.microphone, self.reference = Extremes(), Extremes()
        self.error, self.heard, self.echo, self.expected, self.played = zeros(5, BANDS)
        self.lingering, self.peak, self.leak = zeros(3, BANDS)
        self.cross, self.powers = new_spectrum(), zeros(GROUPS, 2, LANES)
        self.coherence = zeros(BINS)
        self.values = zeros(CUES["echo"], BANDS)

    def state(self) -> State:
        return {
            "microphone": self.microphone,
            "reference": self.reference,
            "lingering": (self.lingering, DECIBELS),
            "peak": (self.peak, DECIBELS),
            "leak": (self.leak, DECIBELS),
            "cross": (self.cross, SIGNED_POWER),
            "powers": (self.powers, POWER),
        }

    @kernel
    def measure(self, linear: EchoFilter) -> None:
        bands, cues, is_first = self.bands, self.values, not self.microphone.started
        for spectrum, out in (
            (linear.error, self.error),
            (linear.heard, self.heard),
            (linear.echo, self.echo),
            (linear.played, self.played),
        ):
            bands.log_power(spectrum, out)
        bands.log_mean(linear.expected, self.expected)
        self.microphone.follow(self.heard)
        self.reference.follow(self.played)
        self.measure_coherence(linear)
        for i in range(0, BANDS, LANES):
            e, played = load(self.error, i), load(self.played, i)
            lingering = maximum(played, load(self.lingering, i) - _DECAY)
            peak = maximum(lingering, load(self.peak, i) - _PEAK_FALL)
            leak = e - lingering if is_first else load(self.leak, i)
            excess = e - lingering - leak
            rate = if_less(excess, 0.0, _LEAK_FALL, if_less(peak - _LOUD, lingering, _LEAK_RISE, 0))
            store(self.lingering, i, lingering)
            store(self.peak, i, peak)
            store(self.leak, i, fma(minimum(excess, 4.0), rate, leak))
            store(cues[0], i, e - self.microphone.level)
            store(cues[1], i, e - load(self.microphone.floor, i))
            store(cues[2], i, load(self.heard, i) - e)
            store(cues[3], i, load(self.echo, i) - e)
            store(cues[4], i, load(self.expected, i) - e)
            store(cues[5], i, 0.0 - excess)
            store(cues[7], i, played - self.reference.level)

    @kernel
    def measure_coherence(self, linear: EchoFilter) -> None:
        for group in range(GROUPS):
            (e_re, e_im), (y_re, y_im) = get(linear.error, group), get(linear.echo, group)
            (re, im), (error, echo) = get(self.cross, group), get(self.powers, group)
            re = fma(re, _POLE, fma(e_re, y_re, fma(e_im, y_im, 1e-3)))  # never a slow denormal
            im = fma(im, _POLE, fma(e_im, y_re, 1e-3) - e_re * y_im)
            error = fma(error, _POLE, fma(e_re, e_re, fma(e_im, e_im, 1.0)))
            echo = fma(echo, _POLE, fma(y_re, y_re, fma(y_im, y_im, 1.0)))
            put(self.cross, group, re, im)
            put(self.powers, group, error, echo)
            coherence = re / error * (re / echo) + im / error * (im / echo)
            store(self.coherence, group * LANES, minimum(coherence, 1.0) * 8.0)
        self.bands.pooling.apply(self.coherence, self.values[6])
