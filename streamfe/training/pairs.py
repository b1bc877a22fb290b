"""A new random environment for every stream, so that a network cannot learn any one of them."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import signal

from streamfe.frames import FRAME_RATE
from streamfe.training.recordings import UNLABELLED, Labels, Pair, Speech, Stream, resample
from streamfe.training.simulation import Simulation, room_tone
from streamfe.training.surroundings import Surroundings

_SPEEDS = (0.85, 0.9, 0.95, 1, 1, 1.05, 1.1, 1.15)
_CLEAN_SHARE = 0.1


class RandomPairs:
    """Draws pairs from clean speech, with the sounds of some environments and synthetic ones."""

    def __init__(self, speech: Sequence[Speech], sounds: Sequence[Simulation], rate: int) -> None:
        self.speech = speech
        self.rate = rate
        self.surroundings = Surroundings(sounds, rate)

    def draw(self, seconds: float, random: Generator) -> Pair:
        clean, labels = self._speaker(seconds, random)
        if random.random() < _CLEAN_SHARE:
            return Pair(clean, clean, labels)
        surroundings = self.surroundings
        microphone = surroundings.microphone(random, spread_db=random.uniform(1, 8))
        response = microphone
        if random.random() < 0.55:
            response = signal.fftconvolve(surroundings.room(random), microphone).astype(np.float32)
        snr_db = random.triangular(0, 12, 40)
        environment = Simulation(
            "random",
            (response,),
            (surroundings.noise(random),),
            (snr_db, snr_db),
            random.random() < 0.25,
        )
        heard = surroundings.electronics(environment.hear(clean, self.rate, random), random)
        return Pair(clean, heard, labels)

    def _speaker(self, seconds: float, random: Generator) -> tuple[Stream, list[Labels]]:
        """Some utterances, with the voice shifted as by another vocal tract, and some pauses."""
        speech = self.speech[int(random.integers(len(self.speech)))]
        speed, pausing = random.choice(_SPEEDS), random.random() < 0.15
        utterances, labels, missing = [], [], int(seconds * self.rate)
        for index in itertools.cycle(random.permutation(len(speech.audio))):
            samples = resample(speech.audio[index], round(speed * self.rate), self.rate)
            pause = int(random.integers(50, 400)) if pausing and random.random() < 0.5 else 0
            tone = room_tone(samples, pause * self.rate // FRAME_RATE, self.rate, random)
            samples = np.concatenate([tone, samples])
            utterances.append(samples[: max(missing, self.rate // 2)])
            known = speech.labels[index] if speech.labels else np.zeros(0, np.int32)
            known = known[(np.arange(int(len(known) / speed)) * speed).astype(int)]
            labels.append(np.pad(known, (pause, 0), constant_values=UNLABELLED))
            if (missing := missing - len(samples)) <= 0:
                break
        return utterances, labels
