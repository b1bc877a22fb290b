"""Simulated environments: what a room, a microphone and a noise would make of clean speech.

The speech is filtered by a response, aligned on its peak. Noise, high-passed at 100 Hz, is added
at an SNR measured over the whole utterance. A telephone keeps 300 to 3400 Hz. The result has half
the RMS of the clean speech, and is sample for sample in time with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import signal

from streamfe.engine.lanes import Floats

# Synthetic noises, by the fall of their spectra in dB per octave.
COLOURS = {"blue": -3.0, "white": 0.0, "pink": 3.0, "brown": 6.0}
_PAUSE_S = (2, 4)


@dataclass(frozen=True)
class Simulation:
    """An environment. Where it offers a choice or a range, each stream draws once."""

    name: str
    responses: tuple[Floats, ...] = ()
    noises: tuple[Floats, ...] = ()
    snr_db: tuple[float, float] = (15.0, 15.0)
    telephone: bool = False

    def hear(
        self, utterances: Sequence[Floats], rate: int, random: np.random.Generator
    ) -> list[Floats]:
        """One stream's utterances as this environment delivers them."""
        if not (self.responses or self.noises or self.telephone):
            return list(utterances)
        response = self.responses[random.integers(len(self.responses))] if self.responses else None
        noise = self.noises[random.integers(len(self.noises))] if self.noises else None
        snr_db = random.uniform(*self.snr_db)
        heard = []
        for clean in utterances:
            audio = clean if response is None else reverberate(clean, response)
            if noise is not None:
                background = _filter(excerpt(noise, len(audio), random), rate, 100)
                audio = audio + with_rms(background, rms(audio) * 10 ** (-snr_db / 20))
            if self.telephone:
                audio = telephone(audio, rate)
            heard.append(np.clip(with_rms(audio, rms(clean) / 2), -1, 1))
        return heard

    def hear_continuously(
        self, utterances: Sequence[Floats], rate: int, random: np.random.Generator
    ) -> tuple[Floats, list[slice]]:
        """The utterances as one recording, 2 to 4 s apart, and the samples that each takes up.

        The noises follow one another without a break, and each is at the SNR below the speech.
        """
        parts, spans, length = [], [], 0
        for samples in (*utterances, None):
            nearest = utterances[-1] if samples is None else samples
            parts.append(room_tone(nearest, int(random.uniform(*_PAUSE_S) * rate), rate, random))
            length += len(parts[-1])
            if samples is not None:
                parts.append(samples)
                spans.append(slice(length, length := length + len(samples)))
        audio = clean = np.concatenate(parts)

        def speech_rms(samples: Floats) -> float:
            return rms(np.concatenate([samples[span] for span in spans]))

        if not (self.responses or self.noises or self.telephone):
            return clean, spans
        if self.responses:
            audio = reverberate(clean, self.responses[random.integers(len(self.responses))])
        if self.noises:
            level = speech_rms(audio) * 10 ** (-random.uniform(*self.snr_db) / 20)
            audio = audio + np.float32(level) * self._unbroken_noise(length, rate, random)
        if self.telephone:
            audio = telephone(audio, rate)
        gain = speech_rms(clean) / 2 / max(speech_rms(audio), 1e-12)
        return np.clip(audio * np.float32(gain), -1, 1), spans

    def _unbroken_noise(self, length: int, rate: int, random: np.random.Generator) -> Floats:
        parts, missing = [], length
        while missing > 0:
            noise = self.noises[random.integers(len(self.noises))]
            parts.append(with_rms(_filter(excerpt(noise, len(noise), random), rate, 100), 1))
            missing -= len(noise)
        return np.concatenate(parts)[:length]


def room_tone(samples: Floats, length: int, rate: int, random: np.random.Generator) -> Floats:
    """`length` samples of noise like the recording's quietest tenth of a second."""
    if not length:
        return samples[:0]
    size = min(rate // 10, len(samples))
    pieces = samples[: len(samples) // size * size].reshape(-1, size)
    quiet = pieces[np.argmin(pieces.std(axis=1))]
    noise = random.standard_normal(length + size - 1)
    tone = signal.fftconvolve(noise, quiet * np.hanning(size), "valid").astype(np.float32)
    return with_rms(tone, float(quiet.std()))


def rms(samples: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(samples), dtype=np.float64)))


def with_rms(samples: Floats, level: float) -> Floats:
    return (samples * (level / max(rms(samples), 1e-12))).astype(np.float32)


def reverberate(samples: Floats, response: Floats) -> Floats:
    peak = int(np.argmax(np.abs(response)))
    return np.asarray(signal.oaconvolve(samples, response)[peak : peak + len(samples)], np.float32)


def excerpt(noise: Floats, length: int, random: np.random.Generator) -> Floats:
    """`length` samples from a random place, looping if they run out."""
    return noise.take(random.integers(len(noise)) + np.arange(length), mode="wrap")


def telephone(samples: Floats, rate: int) -> Floats:
    return _filter(samples, rate, (300, 3400))


def shaped_noise(
    gains_db: Any, hz: Any, length: int, rate: int, random: np.random.Generator
) -> Floats:
    """Gaussian noise whose spectrum has `gains_db` at `hz`, joined up in log frequency."""
    frequencies = np.maximum(np.fft.rfftfreq(length, 1 / rate), 1)
    gains = 10 ** (np.interp(np.log(frequencies), np.log(hz), gains_db) / 20)
    spectrum = np.fft.rfft(random.standard_normal(length)) * gains
    return with_rms(np.fft.irfft(spectrum, length).astype(np.float32), 0.1)


def coloured_noise(colour: str, rate: int) -> Floats:
    """Some twenty seconds of it, always the same, and seamless when looped."""
    gains_db = [0, -10 * COLOURS[colour]]
    return shaped_noise(gains_db, [50, 50 * 2**10], 20 * rate, rate, np.random.default_rng(0))


def babble(utterances: Sequence[Floats], rate: int, random: np.random.Generator) -> Floats:
    """Some twenty seconds of a crowd, made of these utterances."""
    crowd = np.zeros(20 * rate, np.float32)
    for _ in range(random.integers(6, 20)):
        turns = [with_rms(utterances[i], 0.1) for i in random.integers(len(utterances), size=8)]
        crowd += excerpt(np.concatenate(turns), len(crowd), random)
    return crowd


@cache
def _butterworth(rate: int, band: float | tuple[float, float]) -> Any:
    kind: Any = "bandpass" if isinstance(band, tuple) else "highpass"
    return signal.butter(4, band, kind, fs=rate, output="sos")


def _filter(samples: Floats, rate: int, band: float | tuple[float, float]) -> Floats:
    return np.asarray(signal.sosfilt(_butterworth(rate, band), samples), np.float32)
