"""Reverberation and noise, taken out as far as that helps a recogniser.

Late echoes are predicted and subtracted (`features/wpe.py`), which is linear and leaves no
artefacts. A network then turns down the bands that are mostly noise or room. Recognisers mind the
holes that such a mask makes more than they mind noise, so a share of its input is kept (Iwamoto et
al., 2022). With e the log power after WPE, the network's cues in each band are:

    0   e less its recent level
    1   e less its floor
    2   what went into WPE, less e
    3   what a room would have left of the hops before, less e
"""

from streamfe.cleaning.bands import BANDS, Bands, Extremes
from streamfe.cleaning.hop import Hop, Step
from streamfe.cleaning.mask import Mask
from streamfe.cleaning.model import CUES, CleanerModel
from streamfe.cleaning.transform import GROUPS, HOP, RATE
from streamfe.engine.complex_lanes import get, put
from streamfe.engine.lanes import LANES, fma, if_less, load, maximum, spread, store, total, zeros
from streamfe.engine.state import COUNT, DECIBELS, State
from streamfe.engine.structs import kernel
from streamfe.features.wpe import LateEchoes

_NEAREST, _TAPS = 3, 18  # hops
_DECAY = 0.3  # a hop, as in a room that takes half a second to fall silent
_SOUNDING = 1.0  # over the floor, on average. WPE learns from such hops, and from their tails
_TAIL = 30  # hops
_KEPT = 0.3  # the least gain


class Dereverberator(Step):
    """All but the network: it leaves what WPE does, and the cues."""

    def __init__(self) -> None:
        self.late = LateEchoes(GROUPS, _NEAREST, _TAPS, RATE / HOP, solve_every=2)
        self.bands, self.extremes = Bands(), Extremes()
        self.before, self.after, self.lingering = zeros(3, BANDS)
        self.quiet_hops = _TAIL
        self.cues = zeros(CUES["denoise"], BANDS)

    def state(self) -> State:
        return {
            "late": self.late,
            "extremes": self.extremes,
            "lingering": (self.lingering, DECIBELS),
            "quiet_hops": (self.view("quiet_hops"), COUNT),
        }

    @kernel
    def subtract(self, hop: Hop) -> bool:
        """Return whether there is anything to hear."""
        if hop.is_muted:
            self.late.broken = True
            return False
        self.bands.log_power(hop.spectrum, self.before)
        self.late.begin(self.quiet_hops < _TAIL and not hop.is_padding)
        for group in range(GROUPS):
            x_re, x_im = get(hop.spectrum, group)
            re, im, _ = self.late.take(group, x_re, x_im)
            # A filter that was learned in another place must not add echoes of its own.
            power, most = fma(re, re, im * im), fma(x_re, x_re, x_im * x_im) * 4.0
            put(hop.spectrum, group, if_less(power, most, re, x_re), if_less(power, most, im, x_im))
        self.late.finish()
        self.bands.log_power(hop.spectrum, self.after)
        self.measure()
        return True

    @kernel
    def measure(self) -> None:
        cues, extremes, heights = self.cues, self.extremes, spread(0.0)
        extremes.follow(self.after)
        for i in range(0, BANDS, LANES):
            e, lingering = load(self.after, i), load(self.lingering, i) - _DECAY
            store(self.lingering, i, maximum(lingering, e))
            store(cues[0], i, e - extremes.level)
            store(cues[1], i, e - load(extremes.floor, i))
            store(cues[2], i, load(self.before, i) - e)
            store(cues[3], i, lingering - e)
            heights += load(cues[1], i)
        self.quiet_hops = 0 if total(heights) > _SOUNDING * BANDS else self.quiet_hops + 1


class Denoiser(Dereverberator):
    def __init__(self, model: CleanerModel) -> None:
        super().__init__()
        self.mask = Mask(model)

    def state(self) -> State:
        return {**super().state(), "mask": self.mask}

    @kernel
    def step(self, hop: Hop) -> bool:
        if self.subtract(hop):
            self.mask.advance(self.cues, _KEPT)
            self.bands.scale(hop.spectrum, self.mask.gains)
        return True
