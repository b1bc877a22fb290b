"""Dereverberation by weighted prediction error (Nakatani et al., 2010; Caroselli et al., 2017).

A room's late echoes are a filtered copy of what came before. So in each frequency bin the frame
x[t] is predicted from some earlier ones, u = (x[t - lag] for each lag), and the prediction is
taken away:

    y[t] = x[t] - gᴴ u
    R = sum of u uᴴ / |y|²,    p = sum of u x[t]* / |y|²,    g = (R + loading)⁻¹ p

The weights 1 / |y|² make the filter fit where the talker is quiet and only the echoes are left.
A short filter finds only part of the echoes, so the smoothed power of that part is taken from |y|²
once more, by at most 6 dB. Where there is no room to hear, there is next to no prediction, and so
no change. Neither more than 24 lags, nor moving the long-term spectrum towards that of clean
speech, gains anything.
The sums forget slowly, and take in speech alone, so a long pause does not undo what was learned.

Sixteen bins are worked on at once, in the order that the FFT leaves them. These groups take turns
to bring their sums up to date and to solve for g, so every frame costs about the same.
"""

import numpy as np

from streamfe.analysis import Analysis
from streamfe.engine.complex_lanes import get, put, row
from streamfe.engine.frame import ENERGY, SNR, SPECTRUM, WINDOWED, WorkingFrame
from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    load,
    maximum,
    minimum,
    spread,
    store,
    total,
    zeros,
)
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, FRACTION, POWER, SIGNED_POWER, VALUE, State, Stateful
from streamfe.engine.structs import kernel
from streamfe.features.fft import Fft
from streamfe.frames import MUTED, PAUSED

_REACH_S, _MOST_TAPS = 0.24, 24
_CLEARANCE = 0.75  # in windows: the nearest lag
_MEMORY_S = 30.0
_TURN = 16  # frames from one of a group's turns to its next
_LOADING = 80.0  # holds the filter near zero until much has been heard
_RELATIVE_LOADING = 1e-4  # keeps the solution within float32, even for a pure tone
_ECHO_POLE, _LEAST_KEPT = 0.7, 0.25
_WEIGHT_RANGE = 1e-2  # no frame counts as quieter than this share of the recent power
_MOST_GAIN = 2.0  # in power. A filter for another place must not add echoes of its own
_MAX_TAP = 4.0
_SILENCE = 1.0  # a bin's power, well below that of 16-bit rounding


@kernel
def _inner(a: Floats, i: int, b: Floats, j: int, count: int) -> tuple[Lanes, Lanes]:
    """The sum of a[i + k] b[j + k]* over `count` values of k."""
    rr = ii = ir = ri = spread(0.0)
    for k in range(count):
        (a_re, a_im), (b_re, b_im) = get(a, i + k), get(b, j + k)
        rr, ii = fma(a_re, b_re, rr), fma(a_im, b_im, ii)
        ir, ri = fma(a_im, b_re, ir), fma(a_re, b_im, ri)
    return rr + ii, ir - ri


class LateEchoes(Stateful):
    """Predicts them in `groups` of bins, from `taps` frames that start `nearest` frames ago.

    For each frame, call `begin`, then `take` with each group, and then `finish`.
    A group solves for g in one of each `solve_every` turns.
    """

    def __init__(
        self, groups: int, nearest: int, taps: int, hop_rate: float, solve_every: int = 1
    ) -> None:
        # With the frame itself as a last lag of 0, one triangle holds both R and p.
        self.lags = np.array([*range(nearest, nearest + taps), 0], np.int64)
        self.forgetting = 1 - 1 / (_MEMORY_S * hop_rate)
        self.loading = _LOADING * hop_rate / 100
        self.history = zeros(groups, int(self.lags.max()) + _TURN, 2, LANES)  # the newest first
        self.weights = zeros(groups, _TURN, LANES)  # by the frame's number, modulo the turn
        self.recent_power, self.echo_power = zeros(2, groups, LANES)
        self.sums = zeros(groups, row(taps + 1), 2, LANES)
        self.filters = zeros(groups, taps, 2, LANES)
        self.weighted = zeros(_TURN, 2, LANES)
        self.factor = zeros(row(taps + 1), 2, LANES)
        self.scaled = zeros(taps + 1, 2, LANES)
        self.frames, self.solve_every = 0, solve_every
        self.spoken = np.zeros(_TURN, np.int64)  # which of the latest frames count
        self.spoken_count = 0
        self.broken = False  # the frames in the history did not lead up to the next one

    def state(self) -> State:
        return {
            "history": (self.history, VALUE),
            "weights": (self.weights, FRACTION),
            "recent_power": (self.recent_power, POWER),
            "echo_power": (self.echo_power, POWER),
            "sums": (self.sums, SIGNED_POWER),
            "filters": (self.filters, (-_MAX_TAP, _MAX_TAP)),
            "frames": (self.view("frames"), COUNT),
            "spoken": (self.spoken, FRACTION),
            "broken": (self.view("broken"), FRACTION),
        }

    def end_utterance(self) -> None:
        self.broken = True

    @kernel
    def begin(self, is_spoken: bool) -> None:
        self.spoken[self.frames % _TURN] = is_spoken
        self.spoken_count = 0
        for age in range(_TURN):
            self.spoken_count += self.spoken[age]

    @kernel
    def take(self, group: int, re: Lanes, im: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """Return y, and the power that is left once the rest of the echoes are allowed for."""
        turn = self.frames % _TURN
        self.remember(group, re, im)
        left = self.subtract_echoes(group, fma(re, re, im * im), turn)
        if group % _TURN == turn and self.spoken_count:
            self.gather(group, turn, self.forgetting**self.spoken_count)
            if (self.frames // _TURN + group) % self.solve_every == 0:
                self.solve(group)
        return left

    @kernel
    def finish(self) -> None:
        self.frames += 1
        self.broken = False

    @kernel
    def remember(self, group: int, re: Lanes, im: Lanes) -> None:
        history, kept = self.history[group], 0.0 if self.broken else 1.0
        store(self.echo_power, group * LANES, load(self.echo_power, group * LANES) * kept)
        for age in range(len(history) - 1, 0, -1):
            older_re, older_im = get(history, age - 1)
            put(history, age, older_re * kept, older_im * kept)
        put(history, 0, re, im)

    @kernel
    def subtract_echoes(self, group: int, heard: Lanes, turn: int) -> tuple[Lanes, Lanes, Lanes]:
        """Return what `take` does, and note the frame's weight."""
        history, taps = self.history[group], self.filters[group]
        echo_re = echo_im = spread(0.0)
        for tap in range(len(taps)):
            (u_re, u_im), (g_re, g_im) = get(history, self.lags[tap]), get(taps, tap)
            echo_re = echo_re + fma(u_re, g_re, u_im * g_im)
            echo_im = echo_im + (u_im * g_re - u_re * g_im)
        re, im = get(history, 0)
        re, im = re - echo_re, im - echo_im
        left = minimum(fma(re, re, im * im), heard * _MOST_GAIN)
        recent = maximum(load(self.recent_power, group * LANES) * 0.9, maximum(heard, _SILENCE))
        store(self.recent_power, group * LANES, recent)
        weight = float(self.spoken[turn]) / (fma(recent, _WEIGHT_RANGE, left) + _SILENCE)
        store(self.weights[group], turn * LANES, weight)
        echo = fma(echo_re, echo_re, fma(echo_im, echo_im, 1e-12))  # never a slow denormal number
        echo = fma(load(self.echo_power, group * LANES) - echo, _ECHO_POLE, echo)
        store(self.echo_power, group * LANES, echo)
        return re, im, maximum(left - echo, left * _LEAST_KEPT)

    @kernel
    def gather(self, group: int, turn: int, kept: float) -> None:
        """Add the frames since the group's last turn to its sums."""
        history, sums = self.history[group], self.sums[group]
        for i in range(len(self.lags)):
            for age in range(_TURN):
                weight = load(self.weights[group], (turn - age) % _TURN * LANES)
                re, im = get(history, self.lags[i] + age)
                put(self.weighted, age, re * weight, im * weight)
            for j in range(i + 1):
                re, im = _inner(self.weighted, 0, history, self.lags[j], _TURN)
                old_re, old_im = get(sums, row(i) + j)
                put(sums, row(i) + j, fma(old_re, kept, re), fma(old_im, kept, im))

    @kernel
    def solve(self, group: int) -> None:
        """R = L D Lᴴ, with 1 / D kept on the diagonal. The last row then leaves only Lᴴ g."""
        sums, factor, taps = self.sums[group], self.factor, self.filters[group]
        for i in range(len(self.lags)):
            for j in range(i + 1):
                re, im = get(sums, row(i) + j)
                known_re, known_im = _inner(self.scaled, 0, factor, row(j), j)
                if j < i:
                    re, im, inverse = re - known_re, im - known_im, get(factor, row(j) + j)[0]
                    put(self.scaled, j, re, im)
                    put(factor, row(i) + j, re * inverse, im * inverse)
                else:
                    loading = fma(re, _RELATIVE_LOADING, self.loading)
                    put(factor, row(i) + i, 1.0 / maximum(re + loading - known_re, 1.0), im)
        for i in range(len(taps) - 1, -1, -1):
            re, im = get(factor, row(len(taps)) + i)
            im = 0.0 - im
            for j in range(i + 1, len(taps)):
                (l_re, l_im), (g_re, g_im) = get(factor, row(j) + i), get(taps, j)
                re, im = re - fma(l_re, g_re, l_im * g_im), im - fma(l_re, g_im, 0.0 - l_im * g_re)
            put(taps, i, _bounded(re), _bounded(im))


class Wpe(LateEchoes, Stage):
    """Replaces `frame.power`, and scales `frame.energy` with it."""

    stored_as = "Wpe"
    reads = (SNR, ENERGY, WINDOWED)
    leaves = (SPECTRUM,)

    def __init__(self, analysis: Analysis) -> None:
        self.fft = Fft(analysis.fft_points, analysis.window_samples)
        # A frame that overlaps this one by much would predict the talker, and not the room.
        nearest = int(np.ceil(_CLEARANCE * analysis.window_ms / analysis.hop_ms))
        taps = min(round(_REACH_S * analysis.hop_rate), _MOST_TAPS)
        super().__init__(len(self.fft.turns), nearest, taps, analysis.hop_rate)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        if frame.flags & MUTED:
            self.broken = True
            return True
        self.begin(not frame.flags & PAUSED)
        self.fft.transform_columns(frame.windowed)
        before = after = spread(_SILENCE)
        for group in range(len(self.history)):
            re, im = self.fft.bins(group)
            left = self.take(group, re, im)[2]
            store(self.fft.shuffled, group * LANES, left)
            before, after = before + fma(re, re, im * im), after + left
        self.finish()
        self.fft.unshuffle(frame.power)
        frame.energy *= total(after) / total(before)
        return True


@kernel
def _bounded(tap: Lanes) -> Lanes:
    return minimum(maximum(tap, -_MAX_TAP), _MAX_TAP)
