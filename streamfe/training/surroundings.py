"""Random microphones, rooms, noises and electronics, for networks that must not learn any one.

Each stream gets a microphone response, often a measured or synthetic room, up to three layers of
noise (recordings, babble, coloured, modulated, hum) at 0 to 40 dB, sometimes a telephone band,
clipping or mu-law, any gain, and a shifted voice. One stream in ten stays clean.

A front end with `adapt_to=speech` is trained on unbroken recordings instead. The noise, music or
household sounds go on through pauses of up to 5 s, and in a room a television sometimes speaks
10 to 25 dB below the talker.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import signal

from streamfe.engine.lanes import Floats
from streamfe.training.recordings import Stream
from streamfe.training.simulation import Simulation, excerpt, shaped_noise, with_rms


class Surroundings:
    """Draws from the responses and noises of some environments, and from synthetic ones."""

    def __init__(self, sounds: Sequence[Simulation], rate: int) -> None:
        self.rate = rate
        self.rooms = [response for sound in sounds for response in sound.responses]
        self.noises = [sound.noises for sound in sounds if sound.noises]

    def _curve(self, random: Generator, spread_db: float) -> tuple[Floats, Floats]:
        """A random frequency response, as gains in dB at some frequencies."""
        hz = np.geomspace(60, self.rate / 2, random.integers(5, 20), dtype=np.float32)
        tilt = random.normal(0, spread_db / 3) * np.log2(hz / 1000)
        return (random.normal(0, spread_db, len(hz)) + tilt).astype(np.float32), hz

    def microphone(self, random: Generator, spread_db: float) -> Floats:
        gains_db, hz = self._curve(random, spread_db)
        frequencies = np.maximum(np.fft.rfftfreq(512, 1 / self.rate), 1)
        gains = np.interp(np.log(frequencies), np.log(hz), gains_db) * np.log(10) / 20
        low, high = random.uniform(20, 400), random.uniform(3000, 14000)
        order = random.integers(1, 7)
        gains -= np.log1p((low / frequencies) ** 4 + (frequencies / high) ** (2 * order)) / 2
        # Minimum phase, by folding the cepstrum onto positive time.
        cepstrum = np.fft.irfft(gains) * np.r_[1, np.full(255, 2), 1, np.zeros(255)]
        return np.fft.irfft(np.exp(np.fft.rfft(cepstrum))).astype(np.float32)

    def room(self, random: Generator) -> Floats:
        if self.rooms and random.random() < 0.4:
            return self.rooms[random.integers(len(self.rooms))]
        # Noise that dies away, the highs faster, behind a direct sound and some reflections.
        decay_s = np.exp(random.uniform(np.log(0.12), np.log(0.8)))
        time = np.arange(int(decay_s * self.rate)) / self.rate
        noise = random.standard_normal(len(time))
        lows = signal.lfilter([0.4], [1, -0.6], noise)
        fall = 10 ** (-3 * time / decay_s)
        tail = lows * fall + (noise - lows) * fall ** random.uniform(1, 2)
        tail[random.integers(self.rate // 30, size=8)] += random.normal(0, 5, 8)
        tail[: random.integers(self.rate // 1000, self.rate // 150)] = 0
        response = tail / np.linalg.norm(tail) * 10 ** (-random.uniform(-5, 12) / 20)
        response[0] = 1
        return np.asarray(response, np.float32)

    def noise(self, random: Generator) -> Floats:
        layers = [self._layer(random) for _ in range(random.integers(1, 4))]
        return np.asarray(np.sum([with_rms(x, 10 ** random.uniform(-1.7, -1)) for x in layers], 0))

    def _layer(self, random: Generator) -> Floats:
        length, kind = 1 << 17, random.random()
        if self.noises and kind < 0.6:
            choices = self.noises[random.integers(len(self.noises))]
            noise = excerpt(choices[random.integers(len(choices))], 2 * length, random)
            noise = np.interp(
                np.arange(length) * random.uniform(0.7, 1.4), range(len(noise)), noise
            )
            colour = self.microphone(random, spread_db=5)
            return np.asarray(signal.oaconvolve(noise, colour, "same"), np.float32)
        return self.synthetic_noise(length, random, hum=kind > 0.94)

    def synthetic_noise(self, length: int, random: Generator, *, hum: bool) -> Floats:
        """The hum of mains or a motor, or else noise of any colour."""
        time = np.arange(length, dtype=np.float32) / self.rate
        if hum:
            pitch = float(random.choice([50, 60, random.uniform(40, 400)]))
            harmonics = random.integers(1, 20, size=6).tolist()
            partials = [
                np.sin(2 * np.pi * pitch * n * time) * random.random() / n**0.5 for n in harmonics
            ]
            return np.asarray(np.sum(partials, axis=0))
        noise = shaped_noise(*self._curve(random, 8), length, self.rate, random)
        if random.random() < 0.5:  # swelling or throbbing
            beat = np.sin(2 * np.pi * float(np.exp(random.uniform(-1.5, 3.5))) * time)
            noise *= np.exp(random.uniform(0, 1) * beat)
        return noise

    def electronics(self, stream: Stream, random: Generator) -> Stream:
        """Any gain, and sometimes clipping or a mu-law line."""
        peak = max(float(np.abs(samples).max()) for samples in stream) + 1e-9
        gain = 10 ** (
            random.uniform(0, 12) / 20 if random.random() < 0.06 else random.uniform(-1.7, 0)
        )
        stream = [np.clip(samples * np.float32(gain / peak), -1, 1) for samples in stream]
        if random.random() < 0.1:
            steps = [np.round(np.log1p(255 * np.abs(x)) * (127 / np.log(256))) for x in stream]
            stream = [
                (np.sign(x) * np.expm1(step * (np.log(256) / 127)) / 255).astype(np.float32)
                for x, step in zip(stream, steps, strict=True)
            ]
        return stream
