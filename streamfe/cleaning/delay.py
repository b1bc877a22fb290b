"""Finds how long the echo takes to come back, by cross-correlation (Knapp and Carter, 1976).

For each lag of whole hops it sums the microphone's phases against the reference's.
Echo adds up at one lag, and anything else averages out. The inverse transform of that sum peaks at
the delay, to the sample. The sums forget while the loudspeaker plays, and a long pause loses no
more than a short one.
"""

import math

import numpy as np

from streamfe.cleaning.hop import Hop
from streamfe.cleaning.transform import GROUPS, HOP, WINDOW, new_spectrum
from streamfe.engine.complex_lanes import get, put
from streamfe.engine.lanes import LANES, exp, fma, load, log, spread, store, total, zeros
from streamfe.engine.state import COUNT, FRACTION, POWER, VALUE, State, Stateful
from streamfe.engine.structs import kernel

LAGS = 80
MAX_DELAY = LAGS * HOP
NOT_FOUND = -1
_REACH = HOP + LANES  # how far to either side of a lag its peak may lie
_FORGETTING = 0.015  # in each hop that plays
_PAUSE, _KEPT_OVER_A_PAUSE = 40, 0.2  # hops of silence, and the share of the sums that outlasts it
_AVERAGING = 0.01
_QUIET = 5e4  # a bin's power in noise at about -66 dBFS
_PLAYING = 0.02  # a smaller share of the usual power counts as silence
_LOUD = 0.3  # the activity of a voice, which a line's hiss does not reach
_ENOUGH = 50.0  # hops' worth of playing, by which an echo has nearly always shown
_CHECK_EVERY = 3  # hops
_LEAST_PLAYED = 4.0  # hops' worth, since a few frames can match by chance
_SURE = 10.0  # standard deviations of chance
_STILL_THERE = 4.0  # likewise, for a peak whose place is known
_PATIENCE = 300.0  # hops' worth without the peak, after which the echo is taken to be gone
_BETTER = 1.6  # a new peak replaces the old one only if it is this many times as high
_DRIFT = 2  # samples that the peak may move from one check to the next, and be the same peak


class DelayFinder(Stateful):
    def __init__(self) -> None:
        self.spectrum = new_spectrum()
        self.average = zeros(GROUPS, LANES)  # of the reference's power
        self.phases = zeros(GROUPS, 2, LANES)  # the microphone's
        self.played = zeros(LAGS, GROUPS, 2, LANES)  # by the hop's number, modulo LAGS
        self.activity = np.zeros(LAGS)  # likewise: how much of each was playing, from 0 to 1
        self.sums = zeros(LAGS, GROUPS, 2, LANES)
        self.energies, self.counts = np.zeros((2, LAGS))  # of each sum, and of the hops in it
        self.correlation = zeros(WINDOW)
        self.delay = NOT_FOUND  # in samples
        self.evidence = 0.0  # hops' worth of reference that has been looked for
        self.confirmed = 0.0  # `evidence` when the peak was last seen
        self.silent_hops = LAGS  # since the reference last played

    def state(self) -> State:
        return {
            "average": (self.average, POWER),
            "played": (self.played, (-2, 2)),
            "activity": (self.activity, FRACTION),
            "sums": (self.sums, VALUE),
            "energies": (self.energies, POWER),
            "counts": (self.counts, POWER),
            "delay": (self.view("delay"), (NOT_FOUND, MAX_DELAY)),
            "evidence": (self.view("evidence"), COUNT),
            "confirmed": (self.view("confirmed"), COUNT),
            "silent_hops": (self.view("silent_hops"), COUNT),
        }

    @kernel
    def listen(self, hop: Hop, stride: int) -> bool:
        """Take in a hop, and say whether the echo has turned up at a new delay.

        Only one hop in `stride` goes into the sums.
        """
        if hop.end < WINDOW:
            return False  # both signals start with a step, which is no echo
        number = hop.end // HOP
        self.remember(hop, number % LAGS)
        if self.silent_hops == _PAUSE:
            self.forget(_KEPT_OVER_A_PAUSE)  # a player that starts again often has another delay
        if hop.is_muted or self.silent_hops >= LAGS:
            return False
        self.evidence += self.activity[number % LAGS]
        if number % stride:
            return False
        for group in range(GROUPS):
            re, im = get(hop.heard, group)
            scale = exp(log(fma(re, re, fma(im, im, 1.0))) * -0.5)
            put(self.phases, group, re * scale, im * scale)
        for lag in range(LAGS):
            self.accumulate(lag, (number - lag) % LAGS, stride)
        return number % _CHECK_EVERY == 0 and self.check(hop)

    @kernel
    def may_yet_find(self) -> bool:
        """Whether there could be an echo of what has just been played, which has not shown yet."""
        most = 0.0
        for activity in self.activity:
            most = max(most, activity)
        return self.delay == NOT_FOUND and self.evidence < _ENOUGH and most > _LOUD

    @kernel
    def remember(self, hop: Hop, slot: int) -> None:
        """Keep the reference's phases, scaled down in bins that are weaker than usual."""
        hop.reference.analyse(hop.end, hop.transform, self.spectrum)
        shares = spread(0.0)
        for group in range(GROUPS):
            re, im = get(self.spectrum, group)
            power, average = fma(re, re, im * im), load(self.average, group * LANES)
            store(self.average, group * LANES, fma(power + 1.0 - average, _AVERAGING, average))
            scale = exp(log(fma(average, 0.3, power) + _QUIET) * -0.5)
            put(self.played[slot], group, re * scale, im * scale)
            shares = fma(power, scale * scale, shares)
        share = total(shares) / (GROUPS * LANES)
        self.activity[slot] = min(3 * share, 1.0) if share > _PLAYING else 0.0
        self.silent_hops = 0 if share > _PLAYING else self.silent_hops + 1

    @kernel
    def forget(self, kept: float) -> None:
        """Keep only this share of the sums, so that a new delay soon outweighs the old one."""
        for i in range(0, self.sums.size, LANES):
            store(self.sums, i, fma(load(self.sums, i), kept, 1e-9))
        for lag in range(LAGS):
            self.energies[lag] *= kept * kept
            self.counts[lag] *= kept * kept

    @kernel
    def accumulate(self, lag: int, slot: int, stride: int) -> None:
        if not self.activity[slot]:
            return
        kept, squares = 1 - stride * _FORGETTING * self.activity[slot], spread(0.0)
        sums, played = self.sums[lag], self.played[slot]
        for group in range(GROUPS):
            (y_re, y_im), (x_re, x_im) = get(self.phases, group), get(played, group)
            re, im = get(sums, group)
            re = fma(y_re, x_re, fma(y_im, x_im, fma(re, kept, 1e-9)))  # never a slow denormal
            im = fma(y_im, x_re, fma(0.0 - y_re, x_im, fma(im, kept, 1e-9)))
            put(sums, group, re, im)
            squares = squares + fma(re, re, im * im)
        self.energies[lag] = total(squares)
        self.counts[lag] = self.counts[lag] * kept * kept + self.activity[slot]

    @kernel
    def check(self, hop: Hop) -> bool:
        best, energies, counts = 0, 0.0, 0.0
        for lag in range(LAGS):
            best = lag if self.energies[lag] > self.energies[best] else best
            energies, counts = energies + self.energies[lag], counts + self.counts[lag]
        if self.counts[best] < _LEAST_PLAYED:
            return False
        # Most lags hold no echo, so their mean says how high chance alone would bring a peak.
        chance = math.sqrt(energies / counts * self.counts[best] / 2) / (WINDOW // 2)
        delay, height = self.peak(hop, best * HOP, _REACH)
        held, held_height = NOT_FOUND, 0.0
        if self.delay != NOT_FOUND:
            held, held_height = self.peak(hop, self.delay, _DRIFT)
        if height > max(_SURE * chance, _BETTER * held_height) and delay != held:
            self.delay, self.confirmed = delay, self.evidence
            return True
        if held_height > _STILL_THERE * chance:
            self.delay, self.confirmed = held, self.evidence
        elif self.evidence > self.confirmed + _PATIENCE:
            self.delay = NOT_FOUND
        return False

    @kernel
    def peak(self, hop: Hop, around: int, reach: int) -> tuple[int, float]:
        """The delay with the strongest correlation, of either sign, and that strength."""
        lag = min((around + HOP // 2) // HOP, LAGS - 1)
        hop.transform.inverse(self.sums[lag], self.correlation)
        best, height = around, 0.0
        for delay in range(max(around - reach, 0), min(around + reach, MAX_DELAY) + 1):
            strength = abs(self.correlation[(delay - lag * HOP) & (WINDOW - 1)])
            if strength > height:
                best, height = delay, strength
        return best, height
