"""Power-normalised cepstral coefficients (Kim and Stern, 2012), with the constants of Kim's code.

From the gammatone powers P, in each band:

    Q = mean of P over five frames          E = its lower envelope, taken as noise
    Q0 = max(Q - E, 0)                      F = the lower envelope of that, a floor
    R = max(Q0 masked in time, F) where Q ≥ 2 E, and otherwise F
    Y = P * mean of R / Q over nine bands   V = (1e10 Y / running mean of sum(Y)) ** (1/15)

Kim's code drops the first and last two frames. Here they take Q from the frames that there are,
and change no state, so the others keep his values. Frames beside muted ones change none either.
"""

from streamfe.config import Config
from streamfe.engine.frame import LEVEL, WorkingFrame, band_energies, features
from streamfe.engine.lanes import (
    LANES,
    Lanes,
    exp,
    if_less,
    load,
    log,
    maximum,
    minimum,
    spread,
    store,
    total,
    zeros,
)
from streamfe.engine.stage import DelayLine, Stage
from streamfe.engine.state import FRACTION, POWER, State
from streamfe.engine.structs import kernel
from streamfe.features.mel import FilterBank, Transform, cepstral_matrix
from streamfe.frames import FLAGS, MUTED
from streamfe.normalization.noise import lower_envelope, neighbour_mean

_REACH = 2
_RISE, _FALL = 0.001, 0.5
_PEAK_DECAY, _MASKED = 0.85, 0.2
_FIRST_MEAN_POWER = 4e7  # the mean of WSJ0 at 16 kHz; it is forgotten in about 10 s
_TINY = 1e-20  # keeps what decays from becoming a slow denormal number


class PowerNormalisation(Stage):
    """From P to V."""

    stored_as = "PowerNormalisation"

    def __init__(self, bands: int) -> None:
        self.reads, self.leaves = [LEVEL, band_energies(bands)], [features(bands)]
        self.line = DelayLine(bands, past=_REACH, future=_REACH)
        self.started = False
        self.noise, self.floor, self.peak, self.ratios, self.weighted = zeros(5, bands)
        self.mean_power = _FIRST_MEAN_POWER
        self.neighbours = neighbour_mean(bands)

    def state(self) -> State:
        return {
            "started": (self.view("started"), FRACTION),
            "noise": (self.noise, POWER),
            "floor": (self.floor, POWER),
            "peak": (self.peak, POWER),
            "mean_power": (self.view("mean_power"), POWER),
            "line": self.line,
        }

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        line = self.line
        if not line.advance(frame):
            return False
        before, after = min(_REACH, line.sent - 1), min(_REACH, line.received - line.sent)
        adapt = before == after == _REACH
        for offset in range(-before, after + 1):
            if int(line.marks[line.at(offset), FLAGS]) & MUTED:
                adapt = False
        for i in range(0, len(self.noise), LANES):
            medium = spread(0.0)
            for offset in range(-before, after + 1):
                medium += load(line.rows[line.at(offset)], i)
            self.suppress(i, medium / (before + after + 1), adapt)
        self.neighbours.apply(self.ratios, self.weighted)
        power = spread(0.0)
        for i in range(0, len(self.noise), LANES):
            store(self.weighted, i, load(self.weighted, i) * load(frame.values, i))
            power += load(self.weighted, i)
        mean_power = max(0.999 * self.mean_power + 0.001 * total(power), 1e-10)
        for i in range(0, len(self.noise), LANES):
            normalised = load(self.weighted, i) * (1e10 / mean_power)
            store(frame.values, i, exp(log(maximum(normalised, 1e-36)) / 15))
        if adapt:
            self.started, self.mean_power = True, mean_power
        return True

    @kernel
    def suppress(self, i: int, medium: Lanes, adapt: bool) -> None:
        """R / Q for the lanes from i on."""
        noise = load(self.noise, i) if self.started else medium * 0.9
        noise = lower_envelope(noise, medium, _RISE, _FALL)
        rectified = maximum(medium - noise, 0.0)
        floor = load(self.floor, i) if self.started else rectified * 0.9
        floor = lower_envelope(floor, rectified, _RISE, _FALL)
        decayed = (load(self.peak, i) if self.started else rectified) * _PEAK_DECAY
        masked = if_less(decayed, rectified, rectified, decayed * _MASKED)
        kept = if_less(medium, noise * 2, floor, maximum(masked, floor))
        store(self.ratios, i, minimum(kept / maximum(medium, 2.0**-52), 1e12))
        if adapt:
            store(self.noise, i, maximum(noise, _TINY))
            store(self.floor, i, maximum(floor, _TINY))
            store(self.peak, i, maximum(maximum(decayed, rectified), _TINY))


def pncc_stages(config: Config) -> list[Stage]:
    return [
        FilterBank(config),
        PowerNormalisation(config.bands),
        Transform(cepstral_matrix(config)),
    ]
