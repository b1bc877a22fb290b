"""Notices that the echo is no longer where the filter expects it, as when a jitter buffer grows.

A talker adds to the microphone's signal, but leaves the expected echo in it. After a jump that echo
is missing. So this follows the share of the filter's estimate that the microphone really holds.
"""

from streamfe.cleaning.linear import EchoFilter
from streamfe.cleaning.transform import GROUPS
from streamfe.engine.complex_lanes import get
from streamfe.engine.lanes import fma, spread, total
from streamfe.engine.state import VALUE, State, Stateful
from streamfe.engine.structs import kernel

_FAINT = 3e3  # a bin's power at about -78 dBFS
_LATELY, _USUALLY = 0.3, 0.02  # the share of a mean that each hop replaces
_ENOUGH = 20.0  # of `expected`, to which a bin that holds only echo adds a half
_TRUSTED, _LOST = 0.6, 0.15  # shares of the estimate


class JumpWatch(Stateful):
    def __init__(self) -> None:
        self.expected = self.found = self.usually_expected = self.usually_found = 0.0

    def state(self) -> State:
        names = ("expected", "found", "usually_expected", "usually_found")
        return {name: (self.view(name), VALUE) for name in names}

    @kernel
    def trusts_the_filter(self) -> bool:
        return self.usually_found > _TRUSTED * max(self.usually_expected, _ENOUGH)

    @kernel
    def has_lost_the_echo(self, linear: EchoFilter) -> bool:
        """Take in the filter's latest hop. It says so once, and then the filter must earn trust."""
        expected = found = spread(1e-9)  # never a slow denormal
        for group in range(GROUPS):
            (y_re, y_im), (re, im) = get(linear.heard, group), get(linear.echo, group)
            power = fma(re, re, im * im)
            # Bins in which a talker is louder than the echo count for little.
            weight = 1.0 / fma(y_re, y_re, fma(y_im, y_im, power + _FAINT))
            expected = fma(power, weight, expected)
            found = fma(fma(y_re, re, y_im * im), weight, found)
        self.expected += _LATELY * (total(expected) - self.expected)
        self.found += _LATELY * (total(found) - self.found)
        if (
            self.trusts_the_filter()
            and self.expected > _ENOUGH
            and self.found < _LOST * self.expected
        ):
            self.usually_expected = self.usually_found = 0.0
            return True
        self.usually_expected += _USUALLY * (self.expected - self.usually_expected)
        self.usually_found += _USUALLY * (self.found - self.usually_found)
        return False
