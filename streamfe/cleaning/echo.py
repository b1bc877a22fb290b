"""Echo cancellation: find the delay, subtract the linear echo, and turn down what is left.

The linear filter cannot harm the talker, but a small loudspeaker distorts, so it leaves some echo.
A network turns down the bands in which that is louder than the talker. It also says whether the
talker speaks at all, so the audio can be handled gently while the speech decision is strict.
Until an echo is found, and whenever the loudspeaker is silent, the audio passes as it is.
"""

import math

from streamfe.cleaning.delay import MAX_DELAY, NOT_FOUND, DelayFinder
from streamfe.cleaning.echo_cues import EchoCues
from streamfe.cleaning.hop import UNKNOWN, Hop, Step, energy
from streamfe.cleaning.jumps import JumpWatch
from streamfe.cleaning.linear import TAPS, EchoFilter
from streamfe.cleaning.mask import Mask
from streamfe.cleaning.model import CleanerModel
from streamfe.cleaning.transform import GROUPS, HOP, RATE, WINDOW
from streamfe.engine.complex_lanes import get, put
from streamfe.engine.state import COUNT, FRACTION, POWER, State
from streamfe.engine.structs import kernel
from streamfe.frames import EchoReport

_REPLAYED = 50  # hops. The filter learns from these at once when the echo is found
_UNNOTICED = 4  # hops, for which a jump goes unnoticed at least
_SLACK = 8  # samples that the delay may drift before the reference is moved after it
MICROPHONE_MEMORY = (_REPLAYED + TAPS + 4) * HOP + WINDOW
REFERENCE_MEMORY = MICROPHONE_MEMORY + MAX_DELAY + HOP

_RINGING = 100  # hops for which a room may go on sounding
_TAIL = 30  # and for which that is still worth reporting
_UNSETTLED = 50  # hops after a jump, in which the network takes the echo for a talker
_TALKING_RATE, _TALKING = 0.05, 0.4  # one who has talked for 0.1 s before it is not cut off
_LEAST_GAIN = 0.003
_REPORT_RATE = 0.005  # the report remembers about 2 s of echo


class LinearCanceller(Step):
    """All but the network: it leaves the filter's error, and the cues."""

    def __init__(self) -> None:
        self.finder, self.filter, self.cues = DelayFinder(), EchoFilter(), EchoCues()
        self.watch = JumpWatch()
        self.jumped_at = 0  # the sample at which the echo was last lost, if it has been
        self.delay = 0  # for which the filter is set
        self.is_stale = False  # the filter's frames do not lead up to the next hop

    def state(self) -> State:
        return {
            "finder": self.finder,
            "filter": self.filter,
            "cues": self.cues,
            "watch": self.watch,
            "jumped_at": (self.view("jumped_at"), COUNT),
            "delay": (self.view("delay"), (0, MAX_DELAY)),
            "is_stale": (self.view("is_stale"), FRACTION),
        }

    def end_utterance(self) -> None:
        self.is_stale = True

    @kernel
    def subtract(self, hop: Hop) -> bool:
        """Return whether there can be any echo in this hop."""
        finder, linear, replayed = self.finder, self.filter, 0
        stride = 2 if self.watch.trusts_the_filter() else 1  # there is little to search for then
        if not hop.is_padding and finder.listen(hop, stride):
            linear.restart(hop, finder.delay, _REPLAYED)
            replayed = min((hop.end - self.jumped_at) // HOP + _UNNOTICED, _REPLAYED)
            self.delay, self.is_stale = finder.delay, True
        if finder.delay == NOT_FOUND or finder.silent_hops > finder.delay // HOP + _RINGING:
            self.is_stale = True
            return False
        if abs(finder.delay - self.delay) >= _SLACK:
            linear.slide(max(finder.delay - self.delay, -linear.shift))
            self.delay, self.is_stale = finder.delay, True
        for back in range(replayed + TAPS if self.is_stale else 0, -1, -1):
            linear.advance(hop, hop.end - back * HOP, back <= replayed and not hop.is_padding)
        self.is_stale = False
        if not (hop.is_muted or hop.is_padding) and self.watch.has_lost_the_echo(linear):
            finder.forget(0.0)
            self.jumped_at = hop.end
        for group in range(GROUPS):
            # Where the filter adds sound, as when a device mutes itself, it is left out.
            if energy(linear.error[group]) > 2 * energy(linear.heard[group]):
                re, im = get(linear.heard, group)
                put(linear.error, group, re, im)
            re, im = get(linear.error, group)
            put(hop.spectrum, group, re, im)
        if not hop.is_muted:
            self.cues.measure(linear)
        return True


class EchoCanceller(LinearCanceller):
    def __init__(self, model: CleanerModel) -> None:
        super().__init__()
        self.mask = Mask(model)
        self.echo_energy = self.left_energy = 0.0  # before and after, while only echo is heard
        self.talking = 0.0  # how much someone has lately talked over the echo
        self.held_until = 0  # the sample before which nothing counts as a talker

    def state(self) -> State:
        energies = {name: (self.view(name), POWER) for name in ("echo_energy", "left_energy")}
        return {
            **super().state(),
            **energies,
            "mask": self.mask,
            "talking": (self.view("talking"), FRACTION),
            "held_until": (self.view("held_until"), COUNT),
        }

    @property
    def report(self) -> EchoReport:
        if self.finder.delay == NOT_FOUND:
            return EchoReport(None, 0.0)
        ratio = (self.echo_energy + 1) / (self.left_energy + 1)
        return EchoReport(1000 * self.finder.delay / RATE, max(10 * math.log10(ratio), 0.0))

    @kernel
    def step(self, hop: Hop) -> bool:
        finder, mask = self.finder, self.mask
        is_cancelling = self.subtract(hop) and not hop.is_muted
        if is_cancelling:
            if not hop.is_padding:  # whose sudden end would pass for a new sound
                mask.advance(self.cues.values, _LEAST_GAIN)
            self.cues.bands.scale(hop.spectrum, mask.gains)
            hop.talker = mask.speech
            is_playing = finder.silent_hops <= finder.delay // HOP + _TAIL
            if is_playing and mask.speech < 0.5 and not hop.is_padding:
                self.echo_energy += _REPORT_RATE * (energy(hop.heard) + 1 - self.echo_energy)
                self.left_energy += _REPORT_RATE * (energy(hop.spectrum) + 1 - self.left_energy)
        if hop.end == self.jumped_at and self.talking < _TALKING:
            self.held_until = hop.end + _UNSETTLED * HOP
        if hop.end < self.held_until:
            hop.talker = 0.0
        elif finder.may_yet_find():
            hop.talker = UNKNOWN
        self.talking += _TALKING_RATE * (max(hop.talker * is_cancelling, 1e-9) - self.talking)
        return True
