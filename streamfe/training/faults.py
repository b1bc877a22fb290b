"""The faults that `streamfe.quality` names, added to speech at 16 kHz at a chosen strength."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from streamfe.engine.lanes import Floats
from streamfe.training.simulation import excerpt, rms, with_rms

RATE = 16000
_EARLY = RATE // 20
_OCTAVES = signal.butter(3, (354, 2828), "bandpass", fs=RATE, output="sos")
_ABOVE_RUMBLE = signal.butter(4, 100, "highpass", fs=RATE, output="sos")


def c50_of(response: Floats) -> float:
    """A room's clarity in dB, over the octaves of 500, 1000 and 2000 Hz."""
    power = signal.sosfilt(_OCTAVES, response) ** 2
    onset = int(np.argmax(np.abs(response) >= 0.3 * np.abs(response).max()))
    early, late = power[: onset + _EARLY].sum(), power[onset + _EARLY :].sum()
    return float(10 * np.log10(early / max(late, 1e-6 * early)))


def diffuse_room(decay_s: float, direct_db: float, random: Generator) -> Floats:
    """A direct sound, `direct_db` above a tail of noise that falls 60 dB in `decay_s`."""
    time = np.arange(int(decay_s * RATE)) / RATE
    tail = random.standard_normal(len(time)) * 10 ** (-3 * time / decay_s)
    response = tail / np.linalg.norm(tail) * 10 ** (-direct_db / 20)
    response[0] = 1
    return np.asarray(response, np.float32)


def at_level(speech: Floats, level_db: float) -> Floats:
    """Rounded to 16 bits, which is what makes very quiet speech hard."""
    steps = np.rint(with_rms(speech, 10 ** (level_db / 20)) * 32768)
    return np.asarray(steps / 32768, np.float32)


def with_noise(speech: Floats, noise: Floats, snr_db: float, random: Generator) -> Floats:
    heard = signal.sosfilt(_ABOVE_RUMBLE, excerpt(noise, len(speech), random))
    return speech + with_rms(heard.astype(np.float32), rms(speech) * 10 ** (-snr_db / 20))


def with_hum(speech: Floats, snr_db: float, random: Generator) -> Floats:
    """Mains at 50 or 60 Hz, a little off, with 5 to 30 harmonics."""
    phase = 2 * np.pi * (random.choice([50, 60]) + random.uniform(-0.1, 0.1)) / RATE
    cycle = np.linspace(0, 2 * np.pi, 2049)
    fall = random.uniform(0.5, 1.5)
    harmonics = range(1, random.integers(6, 31))
    shape = np.sum([np.sin(n * cycle + random.uniform(0, 7)) / n**fall for n in harmonics], axis=0)
    hum = np.interp(phase * np.arange(len(speech)) % (2 * np.pi), cycle, shape)
    return speech + with_rms(hum.astype(np.float32), rms(speech) * 10 ** (-snr_db / 20))


def clipped(speech: Floats, percent: float) -> Floats:
    """So many of the samples are cut off, and the level is then what it was."""
    limit = np.percentile(np.abs(speech), 100 - percent)
    return with_rms(np.clip(speech, -limit, limit), rms(speech))


def with_dropouts(speech: Floats, percent: float, random: Generator) -> Floats:
    """So many of the packets, of 20, 40 or 60 ms, become zeros."""
    size = int(random.choice([20, 40, 60])) * RATE // 1000
    packets = -(-len(speech) // size)
    kept = random.permutation(packets) >= round(packets * percent / 100)
    return np.asarray(speech * np.repeat(kept, size)[: len(speech)], np.float32)


def muffled(speech: Floats, cutoff_hz: float, order: int = 8) -> Floats:
    lowpass = signal.butter(order, cutoff_hz, fs=RATE, output="sos")
    return with_rms(signal.sosfilt(lowpass, speech).astype(np.float32), rms(speech))
