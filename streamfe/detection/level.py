"""Each frame's level, and whether it is clipped or muted."""

from streamfe.engine.frame import LEVEL, SAMPLES, WorkingFrame
from streamfe.engine.framing import FULL_SCALE
from streamfe.engine.lanes import (
    DB,
    LANES,
    Floats,
    absolute,
    first,
    fma,
    greatest,
    load,
    log,
    mask,
    maximum,
    spread,
    total,
)
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.frames import CLIPPED, MUTED

SILENCE_DB = -120.0
_MUTED_DB = -90.0  # about one step of 16-bit audio
_CLIPPED = 0.98 * FULL_SCALE  # mu-law goes no higher


@kernel
def _is_blank(samples: Floats, start: int) -> bool:
    peaks = maximum(absolute(load(samples, start)), absolute(load(samples, start + LANES)))
    return bool(greatest(peaks) < 0.01)


class LevelMeter(Stage):
    reads = (SAMPLES,)
    leaves = (LEVEL,)

    def __init__(self, window: int) -> None:
        self.inside = mask(window)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        sums = squares = peaks = spread(0.0)
        origin = spread(frame.samples[0])  # measured from here, a DC offset loses no precision
        for i in range(0, len(self.inside), LANES):
            sample = load(frame.samples, i)
            x = (sample - origin) * load(self.inside, i)
            sums, squares, peaks = sums + x, fma(x, x, squares), maximum(absolute(sample), peaks)
        variance = total(squares) / frame.length - (total(sums) / frame.length) ** 2
        power = maximum(variance / FULL_SCALE**2, 10.0 ** (SILENCE_DB / 10))
        frame.level_db = first(log(power) * DB)
        if greatest(peaks) >= _CLIPPED:
            frame.flags |= CLIPPED
        # A frame that is only partly silent would pass for a very low noise floor.
        end = max(frame.length - 2 * LANES, frame.first)
        if (
            frame.level_db < _MUTED_DB
            or _is_blank(frame.samples, frame.first)
            or _is_blank(frame.samples, end)
        ):
            frame.flags |= MUTED
        return True
