"""The one frame that passes down the stages, and the names of what they put in it."""

from typing import NamedTuple

from streamfe.engine.lanes import LANES, Floats, zeros
from streamfe.engine.structs import Struct, kernel
from streamfe.frames import ENVIRONMENT, FLAGS, FLOOR_DB, LEVEL_DB, NO_ENVIRONMENT, SNR_DB


class WorkingFrame(Struct):
    """Each stage reads some of it and writes some more."""

    def __init__(self, window: int, fft_size: int, width: int) -> None:
        audio = zeros(LANES + window + 2 * LANES)
        self.samples = audio[LANES:]  # the window, on the 16-bit scale, then zeros
        self.previous = audio[LANES - 1 :]  # the same memory, from one sample earlier
        self.first = 0  # more in a first frame that starts with zeros
        self.length = window  # fewer in a last frame that the audio does not fill
        self.windowed = zeros(max(window + 1, fft_size))  # pre-emphasised and tapered
        self.energy = 0.0
        self.power = zeros(fft_size // 2 + 1)
        self.values = zeros(width + LANES)  # the features so far
        self.mean = zeros(width)  # what the running mean has subtracted from them
        self.trace = zeros(width)  # the spectrum as it was heard, for monitors
        self.index = 0  # counted from the last flush
        self.flags = 0
        self.environment = NO_ENVIRONMENT
        self.snr_db = self.level_db = self.floor_db = 0.0
        self.speech_probability = 0.0
        self.draining = False  # not a frame, but a request for one that is held

    @kernel
    def save_marks(self, row: Floats) -> None:
        row[FLAGS] = self.flags
        row[ENVIRONMENT] = self.environment
        row[SNR_DB] = self.snr_db
        row[LEVEL_DB] = self.level_db
        row[FLOOR_DB] = self.floor_db

    @kernel
    def load_marks(self, row: Floats) -> None:
        self.flags = int(row[FLAGS])
        self.environment = int(row[ENVIRONMENT])
        self.snr_db = row[SNR_DB]
        self.level_db = row[LEVEL_DB]
        self.floor_db = row[FLOOR_DB]


class Content(NamedTuple):
    """Something that a stage reads in the frame, or leaves there."""

    place: str  # the frame's attribute
    meaning: str = ""  # a reader that names none takes any
    size: int = 0
    delayed: bool = False  # whether a `DelayLine` keeps it with its frame

    def __str__(self) -> str:
        what = f"{self.size} {self.meaning or 'values'}" if self.size else self.meaning
        return f"{what} in frame.{self.place}"


SAMPLES = Content("samples", "the window of samples")
WINDOWED = Content("windowed", "the tapered samples")
ENERGY = Content("energy", "the energy")
SPECTRUM = Content("power", "the power spectrum")
LEVEL = Content("level_db", "the level, with the flags CLIPPED and MUTED", delayed=True)
SNR = Content("snr_db", "the SNR, with the flags PAUSED and SOUNDING", delayed=True)
PROBABILITY = Content("speech_probability", "the probability of speech", delayed=True)
UTTERANCE = Content("flags", "the flag SPEECH", delayed=True)


def values(size: int, meaning: str = "") -> Content:
    return Content("values", meaning, size, delayed=True)


def band_energies(size: int) -> Content:
    return values(size, "band energies")


def features(size: int) -> Content:
    return values(size, "features")


def running_mean(size: int) -> Content:
    return Content("mean", "running means", size)
