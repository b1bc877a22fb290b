"""What the steps of cleaning share: the recent audio, and the spectrum that they work on."""

from streamfe.cleaning.transform import HOP, WINDOW, Transform, new_spectrum
from streamfe.engine.framing import FULL_SCALE, SAMPLE, copy_scaled
from streamfe.engine.lanes import LANES, Floats, copy_lanes, fma, load, spread, total, zeros
from streamfe.engine.state import State, Stateful
from streamfe.engine.structs import Struct, kernel

UNKNOWN = -1.0  # for `Hop.talker`, while there may be an echo that has not been found yet


class History(Stateful):
    """The latest `size` samples on the 16-bit scale, found by their number in the stream."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.ring = zeros(size + WINDOW)  # its start is repeated, so that no window is split

    def state(self) -> State:
        return {"ring": (self.ring, SAMPLE)}

    @kernel
    def write(self, position: int, samples: Floats) -> None:
        """Take in samples whose full scale is 1."""
        ring, size = self.ring, self.size
        while len(samples):
            at = position % size
            part = samples[: size - at]
            copy_scaled(ring[at:], part, FULL_SCALE)
            copy_scaled(ring[size + at :], part[: max(WINDOW - at, 0)], FULL_SCALE)
            position, samples = position + len(part), samples[len(part) :]

    @kernel
    def start(self, end: int) -> int:
        """Where in the ring the window before sample `end` starts."""
        return (end - WINDOW) % self.size

    @kernel
    def analyse(self, end: int, transform: Transform, spectrum: Floats) -> None:
        transform.forward(self.ring[self.start(end) :], spectrum)

    @kernel
    def energy(self, end: int, length: int) -> float:
        """The sum of squares of so many samples before `end`, up to a window."""
        stop = self.start(end) + WINDOW
        return energy(self.ring[stop - length : stop])


class Hop(Struct):
    def __init__(self, microphone: History, reference: History) -> None:
        self.microphone, self.reference = microphone, reference
        self.transform = Transform()
        self.end = 0  # the number of the sample after this hop
        self.heard = new_spectrum()  # the microphone's
        self.spectrum = new_spectrum()  # the same, as cleaned so far
        self.is_padding = False  # a flush has made up its end, so there is nothing to learn
        self.is_muted = False
        self.talker = 1.0  # the probability that what is heard is not just echo

    @kernel
    def advance(self) -> None:
        """Move on to the next hop, whose samples have been written."""
        self.end += HOP
        self.microphone.analyse(self.end, self.transform, self.heard)
        copy_lanes(self.spectrum, self.heard)
        self.is_muted = energy(self.heard) == 0
        self.talker = 1.0


class Step(Stateful):
    """One way of cleaning."""

    def step(self, hop: Hop) -> bool:
        """A kernel that works on `hop.spectrum` in place. It returns True."""
        raise NotImplementedError


@kernel
def energy(values: Floats) -> float:
    """The sum of squares of samples, or of a spectrum."""
    squares = spread(0.0)
    for i in range(0, values.size, LANES):
        squares = fma(load(values, i), load(values, i), squares)
    return float(total(squares))
