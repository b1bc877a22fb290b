"""The energy detector: the noise floor, each frame's SNR, and whether anything is being heard.

In each of sixteen bands the floor is the mean log energy of the frames that lie near the recent
minimum (after Cohen and Berdugo, 2002). It drops at once, and rises to a new noise within the two
seconds that the minimum remembers. SNR is the height above it, averaged in dB over the bands,
which is the c0 difference of Liu, Stern, Huang and Acero (1993).

Any changing sound counts as activity. The flags that steer adaptation have times of their own, in
frames, so that the endpointer's options change no feature.
"""

from functools import lru_cache

from streamfe.analysis import Analysis
from streamfe.detection.level import SILENCE_DB
from streamfe.engine.frame import LEVEL, PROBABILITY, SNR, SPECTRUM, WorkingFrame
from streamfe.engine.lanes import (
    DB,
    LANES,
    fma,
    if_less,
    load,
    log,
    maximum,
    minimum,
    store,
    total,
    zeros,
)
from streamfe.engine.matrix import Matrix
from streamfe.engine.stage import Stage
from streamfe.engine.state import COUNT, DECIBELS, FRACTION, State
from streamfe.engine.structs import kernel
from streamfe.features.banks import bin_frequencies, mel_edges, triangles
from streamfe.frames import MUTED, PAUSED, SOUNDING

_SPAN, _SPANS = 32, 6  # the minimum is kept over this many spans of this many frames
_NOISE_MARGIN_DB = 6.0  # how far noise alone strays above its minimum
_ACTIVE_DB = 1.0  # speech is this far beyond the margin, on average over the bands
_ONSET = 3  # active frames in a row after which a sound is going on
_PAUSE = 30  # inactive frames after which adaptation stops
_HANGOVER = 60  # and after which the sound is over


@lru_cache(maxsize=32)
def _speech_bands(analysis: Analysis) -> Matrix:
    edges = mel_edges(150, min(5000, 0.475 * analysis.analysis_rate), LANES)
    return Matrix(triangles(edges, bin_frequencies(analysis)))


class Activity(Stage):
    """Sets `snr_db`, `floor_db`, a probability of speech, and the flags SOUNDING and PAUSED."""

    stored_as = "Activity"
    reads = (LEVEL, SPECTRUM)
    leaves = (SNR, PROBABILITY)

    def __init__(self, analysis: Analysis) -> None:
        self.bank = _speech_bands(analysis)
        self.bands, self.smoothed, self.floor = zeros(3, LANES)
        self.minima = zeros(_SPANS, LANES)
        self.floor_db = SILENCE_DB
        self.heard = 0
        self.active = 0  # frames in a row
        self.inactive = 0
        self.speech = False

    def state(self) -> State:
        return {
            "smoothed": (self.smoothed, DECIBELS),
            "floor": (self.floor, DECIBELS),
            "minima": (self.minima, DECIBELS),
            "floor_db": (self.view("floor_db"), DECIBELS),
            "heard": (self.view("heard"), COUNT),
            "active": (self.view("active"), COUNT),
            "inactive": (self.view("inactive"), COUNT),
            "speech": (self.view("speech"), FRACTION),
        }

    def end_utterance(self) -> None:
        self.speech = False
        self.active = self.inactive = 0

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        frame.snr_db = frame.speech_probability = 0.0
        active = not frame.flags & MUTED and self.listen(frame)
        self.active = self.active + 1 if active else 0
        if self.active >= (1 if self.speech else _ONSET):
            self.speech, self.inactive = True, 0
        elif self.speech or not frame.flags & MUTED:
            self.inactive += 1
            self.speech = self.speech and self.inactive <= _HANGOVER
        frame.flags |= (SOUNDING if self.speech else 0) | (PAUSED if self.inactive > _PAUSE else 0)
        frame.floor_db = self.floor_db
        return True

    @kernel
    def listen(self, frame: WorkingFrame) -> bool:
        """Update the floor, and say whether the frame stands out from it."""
        self.bank.apply(frame.power, self.bands)
        bands = log(load(self.bands, 0) + 1e-6) * DB
        if self.heard == 0:
            for span in range(_SPANS):
                store(self.minima, span * LANES, bands)
            store(self.smoothed, 0, bands)
        smoothed = fma(bands - load(self.smoothed, 0), 0.3, load(self.smoothed, 0))
        at = self.heard // _SPAN % _SPANS * LANES
        lowest = minimum(smoothed, load(self.minima, at)) if self.heard % _SPAN else smoothed
        store(self.minima, at, lowest)
        for span in range(_SPANS):
            lowest = minimum(lowest, load(self.minima, span * LANES))
        self.heard += 1
        rate = max(1 / self.heard, 0.03)
        ceiling = lowest + _NOISE_MARGIN_DB
        floor = load(self.floor, 0)
        floor = fma(bands - floor, if_less(smoothed, ceiling, rate, 0.0), floor)
        floor = minimum(maximum(floor, lowest), ceiling)
        store(self.smoothed, 0, smoothed)
        store(self.floor, 0, floor)
        frame.snr_db = total(bands - floor) / LANES
        # The smoothed bands remember the audio before a flush or a mute. So that it cannot start
        # a new sound, the frame's own bands must be high too.
        height = (smoothed if self.speech else minimum(smoothed, bands)) - ceiling
        excess_db = total(maximum(height, 0.0)) / LANES
        frame.speech_probability = excess_db / (excess_db + _ACTIVE_DB)
        active = excess_db > _ACTIVE_DB
        # Weak speech passes for background, so the level rises only well after the last of it.
        if not active and (not self.speech or self.inactive > 20 or frame.level_db < self.floor_db):
            self.floor_db += rate * (frame.level_db - self.floor_db)
        return bool(active)
