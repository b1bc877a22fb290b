"""The linear echo filter: a Kalman filter in each bin (after Enzner and Vary, 2006).

With x the reference's latest frames in one bin, y the microphone's, and P the uncertainty of the
echo path h:

    e = y - hᵀx,    v = P x*,    s = xᵀv + near,    h += v e / s,    P += Q - v vᴴ / s

`near` is the power of all that is not echo. While someone talks over the echo it is large, and the
steps are small, so no detector of double talk is needed. P is a whole matrix, because neighbouring
frames overlap and are alike: a diagonal one takes seconds to converge. Q is how fast h changes.

Two clocks that drift apart turn every bin's phase at a steady rate. That one rate is estimated from
all bins together, and the path is turned to match.
"""

import numpy as np

from streamfe.cleaning.hop import History, Hop
from streamfe.cleaning.transform import BINS, GROUPS, HOP, WINDOW, new_spectrum
from streamfe.engine.complex_lanes import Complex, get, put, row
from streamfe.engine.lanes import (
    LANES,
    Floats,
    Lanes,
    fma,
    if_less,
    load,
    maximum,
    minimum,
    padded,
    spread,
    store,
    total,
    zeros,
)
from streamfe.engine.state import POWER, SIGNED_POWER, VALUE, State, Stateful
from streamfe.engine.structs import kernel
from streamfe.engine.tracing import unrolled

TAPS = 12
_PROFILE = 0.6  # each tap is expected to carry this share of the one before it
_FIRST_UNCERTAINTY = 0.25  # as a share of `loudness`
# Q, in a hop: as shares of a tap's own power, of the whole path's, and of `loudness`.
_TAP_CHANGE, _PATH_CHANGE, _NEW_PATH = 8e-3, 5e-5, 2e-5
_NEAR_POLE = 0.7
_NEAR_MARGIN = 3.5  # overlapping frames tell less than the equations assume
_PHASE_GAIN, _DRIFT_GAIN = 0.3, 0.02  # of the loop that follows the clocks
_TIMING_PRIOR = 300.0  # keeps that loop still while the echo is too weak to be timed
_ENERGY_RATE = 0.015
_SILENT = 1e3 * WINDOW  # a window's energy at -60 dBFS
_MAX_TAP, _MAX_UNCERTAINTY = 1e4, 1e8
_MAX_DRIFT = 1e-3 * HOP  # in samples a hop
_FREQUENCIES = padded((np.arange(BINS) + 0.5) * (np.pi / BINS))  # in radians a sample
_ROUNDING = 100.0  # a bin's power at about one 16-bit step: nothing finer is worth fitting


def _held(value: Complex, limit: Lanes) -> Complex:
    return Complex(*(minimum(maximum(part, -limit), limit) for part in (value.re, value.im)))


@unrolled
def _estimate(taps: Floats, frames: Floats, newest: Floats) -> tuple[Lanes, Lanes]:
    """Take the newest frame in, and return hᵀx."""
    x = [Complex.at(newest), *(Complex.at(frames, i) for i in range(TAPS - 1))]
    echo = Complex(spread(0.0), spread(0.0))
    for i in range(TAPS):
        x[i].store(frames, i)
        echo = echo.plus_product(Complex.at(taps, i), x[i])
    return echo.re, echo.im


@unrolled
def _project(uncertainty: Floats, frames: Floats, direction: Floats) -> Lanes:
    """Leave v in `direction`, and return xᵀv, the power of the echo that is expected to be left."""
    left = spread(0.0)
    for i in range(TAPS):
        v = Complex.at(frames, i).conjugate.scaled(Complex.at(uncertainty, row(i) + i).re)
        for j in (j for j in range(TAPS) if j != i):
            p = Complex.at(uncertainty, row(max(i, j)) + min(i, j))
            v = v.plus_product(p if j < i else p.conjugate, Complex.at(frames, j).conjugate)
        v.store(direction, i)
        x = Complex.at(frames, i)
        left = left + fma(x.re, v.re, -(x.im * v.im))
    return left


@kernel
def _tighten(uncertainty: Floats, direction: Floats, weight: Lanes) -> None:
    """P -= weight v vᴴ. A weight of 0 marks a bin in which rounding has spoilt P, and clears it."""
    at = 0
    for i in range(TAPS):
        a_re, a_im = get(direction, i)
        a_re, a_im = a_re * weight, a_im * weight
        for j in range(i + 1):
            (b_re, b_im), (re, im) = get(direction, j), get(uncertainty, at)
            re, im = re - fma(a_re, b_re, a_im * b_im), im - (a_im * b_re - a_re * b_im)
            put(uncertainty, at, if_less(0.0, weight, re, 0.0), if_less(0.0, weight, im, 0.0))
            at += 1


@unrolled
def _move(taps: Floats, direction: Floats, re: Lanes, im: Lanes, angle: Lanes) -> Lanes:
    """h += v (re + i im), and then h is turned back by a small angle. Returns the power of h."""
    turn, power = Complex(fma(angle * angle, -0.5, 1.0), -angle), spread(0.0)
    for i in range(TAPS):
        tap = Complex.at(taps, i).plus_product(Complex.at(direction, i), Complex(re, im)) * turn
        _held(tap, _MAX_TAP).store(taps, i)
        power = power + tap.power
    return power


class EchoFilter(Stateful):
    def __init__(self) -> None:
        self.frequencies = _FREQUENCIES
        self.frames, self.taps = zeros(2, GROUPS, TAPS, 2, LANES)  # x, the newest first, and h
        self.uncertainty = zeros(GROUPS, row(TAPS), 2, LANES)
        self.direction = zeros(TAPS, 2, LANES)
        self.near = zeros(BINS)
        self.profile = np.zeros(TAPS)  # the share of the echo that each tap is expected to carry
        self.shift = 0  # the first tap hears the reference of this many samples ago
        self.drift = 0.0  # how much the delay grows in a hop
        self.heard_energy = self.played_energy = 0.0
        self.lateness = 0.0  # of the echo behind its estimate, in samples
        # What `advance` leaves:
        self.heard, self.played = new_spectrum(), new_spectrum()
        self.echo, self.error = new_spectrum(), new_spectrum()
        self.expected = zeros(BINS)  # the power of the echo that is still in the error

    def state(self) -> State:
        return {
            "frames": (self.frames, VALUE),
            "taps": (self.taps, (-_MAX_TAP, _MAX_TAP)),
            "uncertainty": (self.uncertainty, SIGNED_POWER),
            "near": (self.near, POWER),
            "profile": (self.profile, (0, 1)),
            "shift": (self.view("shift"), (0, 2**20)),
            "drift": (self.view("drift"), (-_MAX_DRIFT, _MAX_DRIFT)),
            "heard_energy": (self.view("heard_energy"), POWER),
            "played_energy": (self.view("played_energy"), POWER),
            "lateness": (self.view("lateness"), (-1, 1)),
        }

    @kernel
    def restart(self, hop: Hop, delay: int, hops: int) -> None:
        """Expect the echo at `delay`, and be as unsure of it as the latest `hops` were loud.

        The taps are kept, because a delay that jumps mostly leaves the room as it was.
        """
        lead = int(delay >= HOP)  # one tap before the direct sound, where there is room for it
        self.shift = delay - lead * HOP
        self.heard_energy = _mean_energy(hop.microphone, hop.end, hops)
        self.played_energy = _mean_energy(hop.reference, hop.end - delay, hops)
        for tap in range(TAPS):
            self.profile[tap] = _PROFILE ** abs(tap - lead)
        for group in range(GROUPS):
            for i in range(TAPS):
                for j in range(i + 1):
                    variance = _FIRST_UNCERTAINTY * self.loudness() * self.profile[i] * (i == j)
                    put(self.uncertainty[group], row(i) + j, spread(variance), spread(0.0))

    @kernel
    def loudness(self) -> float:
        """How much louder the microphone is than the reference, which bounds the path's power."""
        return min((self.heard_energy + 1.0) / (self.played_energy + 1.0), _MAX_UNCERTAINTY)

    @kernel
    def slide(self, samples: int) -> None:
        """Hear the reference one sample later, or earlier, and turn the taps to make up for it."""
        self.shift += samples
        for group in range(GROUPS):
            angle = load(self.frequencies, group * LANES) * (samples / 64)
            re, im = fma(angle * angle, -0.5, 1.0), angle - angle * angle * angle * (1 / 6)
            for _ in range(6):  # each squaring doubles the angle
                re, im = re * re - im * im, re * im * 2.0
            for tap in range(TAPS):
                h_re, h_im = get(self.taps[group], tap)
                put(self.taps[group], tap, h_re * re - h_im * im, fma(h_re, im, h_im * re))

    @kernel
    def advance(self, hop: Hop, end: int, learns: bool) -> None:
        """Estimate the echo in the hop before sample `end`, and perhaps learn from the error."""
        hop.microphone.analyse(end, hop.transform, self.heard)
        hop.reference.analyse(end - self.shift, hop.transform, self.played)
        for group in range(GROUPS):
            re, im = _estimate(self.taps[group], self.frames[group], self.played[group])
            y_re, y_im = get(self.heard, group)
            put(self.echo, group, re, im)
            put(self.error, group, y_re - re, y_im - im)
            store(self.expected, group * LANES, spread(0.0))
        heard_energy = hop.microphone.energy(end, WINDOW)
        played_energy = hop.reference.energy(end - self.shift, WINDOW)
        if learns and heard_energy > 0:
            rate = _ENERGY_RATE * played_energy / (played_energy + _SILENT)
            self.heard_energy += rate * (heard_energy - self.heard_energy)
            self.played_energy += rate * (played_energy - self.played_energy)
            # A path is taken to change only while it can be heard, so a pause does not undo it.
            self.learn(played_energy / (played_energy + 0.03 * self.played_energy + _SILENT))

    @kernel
    def learn(self, playing: float) -> None:
        late = certainty = spread(0.0)
        for group in range(GROUPS):
            at, uncertainty = group * LANES, self.uncertainty[group]
            expected = _project(uncertainty, self.frames[group], self.direction)
            is_sound = if_less(-1.0, expected, if_less(expected, 1e30, 1.0, 0.0), 0.0)
            expected = if_less(0.0, is_sound, maximum(expected, 0.0), 0.0)
            (re, im), (echo_re, echo_im) = get(self.error, group), get(self.echo, group)
            error, old = fma(re, re, im * im), load(self.near, at) * _NEAR_POLE
            near = fma(
                fma(error, 1 - _NEAR_POLE, old), _NEAR_MARGIN, fma(expected, 1e-3, _ROUNDING)
            )
            weight = is_sound / (expected + near)
            left = error * (near * weight) * (near * weight)
            store(self.near, at, fma(left + 1e-6, 1 - _NEAR_POLE, old))
            store(self.expected, at, expected)
            frequency = load(self.frequencies, at)
            angle = frequency * (self.drift + _PHASE_GAIN * self.lateness)
            power = _move(self.taps[group], self.direction, re * weight, im * weight, angle)
            _tighten(uncertainty, self.direction, weight)
            self.loosen(group, power, playing)
            late = fma(frequency * weight, re * echo_im - im * echo_re, late)
            slope = frequency * frequency * fma(echo_re, echo_re, echo_im * echo_im)
            certainty = fma(slope, weight, certainty)
        self.lateness = min(max(total(late) / (total(certainty) + _TIMING_PRIOR), -0.2), 0.2)
        drift = self.drift + _DRIFT_GAIN * self.lateness
        self.drift = min(max(drift, -_MAX_DRIFT), _MAX_DRIFT)

    @kernel
    def loosen(self, group: int, power: Lanes, playing: float) -> None:
        """P += Q: in step with each tap, with the whole path, and with a path yet unheard."""
        uncertainty = self.uncertainty[group]
        anywhere = fma(power, _PATH_CHANGE, _NEW_PATH * self.loudness())
        most = minimum(power + self.loudness(), _MAX_UNCERTAINTY) * 4.0
        for tap in range(TAPS):
            re, im = get(self.taps[group], tap)
            change = fma(fma(re, re, im * im), _TAP_CHANGE, anywhere * self.profile[tap]) * playing
            variance = maximum(get(uncertainty, row(tap) + tap)[0], 0.0)
            variance = if_less(variance, most, fma(variance, 1.0001, change), variance)
            put(uncertainty, row(tap) + tap, variance, spread(0.0))


@kernel
def _mean_energy(history: History, end: int, hops: int) -> float:
    summed = 0.0
    for back in range(hops):
        summed += history.energy(end - back * HOP, WINDOW)
    return summed / hops
