"""A new random environment for every stream, so that a network cannot learn any one of them."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import signal

from streamfe.engine.lanes import Floats
from streamfe.frames import FRAME_RATE
from streamfe.training.recordings import UNLABELLED, Labels, Pair, Speech, Stream, resample
from streamfe.training.simulation import (
    Simulation,
    excerpt,
    reverberate,
    rms,
    room_tone,
    telephone,
    with_rms,
)
from streamfe.training.surroundings import Surroundings

_SPEEDS = (0.85, 0.9, 0.95, 1, 1, 1.05, 1.1, 1.15)
_CLEAN_SHARE = 0.1
_UNTRANSCRIBED_WEIGHT = 0.35  # such speech cannot be judged by a recogniser, and teaches less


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
            pause = int(random.integers(50, 400)) if pausing and random.random() < 0.5 else 0
            samples, known = self._utterance(speech, index, speed, pause, random)
            utterances.append(samples[: max(missing, self.rate // 2)])
            labels.append(known)
            if (missing := missing - len(samples)) <= 0:
                break
        return utterances, labels

    def _utterance(
        self, speech: Speech, index: int, speed: float, pause: int, random: Generator
    ) -> tuple[Floats, Labels]:
        """At that speed, and after a pause of so many frames."""
        samples = resample(speech.audio[index], round(speed * self.rate), self.rate)
        tone = room_tone(samples, pause * self.rate // FRAME_RATE, self.rate, random)
        known = speech.labels[index] if speech.labels else np.zeros(0, np.int32)
        known = known[(np.arange(int(len(known) / speed)) * speed).astype(int)]
        labels = np.pad(known, (pause, 0), constant_values=UNLABELLED)
        return np.concatenate([tone, samples]), labels


class ContinuousPairs(RandomPairs):
    """Each pair is one unbroken recording, with long pauses through which other sounds go on."""

    def __init__(self, speech: Sequence[Speech], sounds: Sequence[Simulation], rate: int) -> None:
        super().__init__(speech, sounds, rate)
        shares = np.array([sum(map(len, stream.audio)) * _weight(stream) for stream in speech])
        self.shares = shares / shares.sum()

    def draw(self, seconds: float, random: Generator) -> Pair:
        clean, labels = self._turns(int(seconds * self.rate), random)
        if random.random() < _CLEAN_SHARE:
            return Pair([clean], [clean], [labels])
        surroundings, audio = self.surroundings, clean
        in_a_room = random.random() < 0.65
        if in_a_room:
            audio = reverberate(clean, surroundings.room(random))
        level = rms(audio)
        noise = excerpt(surroundings.noise(random), len(clean), random)
        audio = audio + with_rms(noise, level * 10 ** (-random.triangular(0, 14, 40) / 20))
        if random.random() < (0.25 if in_a_room else 0.05):
            television = self._television(len(clean), random)
            audio += with_rms(television, level * 10 ** (-random.uniform(10, 25) / 20))
        audio = reverberate(audio, surroundings.microphone(random, spread_db=random.uniform(1, 8)))
        if random.random() < 0.22:
            audio = telephone(audio, self.rate)
        return Pair([clean], surroundings.electronics([audio], random), [labels])

    def _turns(self, length: int, random: Generator) -> tuple[Floats, Labels]:
        """One speaker's utterances, and then another's when those run out."""
        hop, pausing = self.rate // FRAME_RATE, random.random() < 0.3
        parts, labels, missing = [], [], length
        while missing > 0:
            speech = self.speech[random.choice(len(self.speech), p=self.shares)]
            speed = random.choice(_SPEEDS)
            gain = np.float32(0.05 / max(rms(np.concatenate(speech.audio)), 1e-6))
            for index in random.permutation(len(speech.audio)):
                pause = int(random.integers(50, 500)) if pausing else 0
                samples, known = self._utterance(speech, index, speed, pause, random)
                frames = max(len(samples) // hop, 1)
                parts.append(gain * np.resize(samples, frames * hop))
                labels.append(np.pad(known, (0, frames), constant_values=UNLABELLED)[:frames])
                if (missing := missing - frames * hop) <= 0:
                    break
        return np.concatenate(parts)[:length].clip(-1, 1), np.concatenate(labels)

    def _television(self, length: int, random: Generator) -> Floats:
        """Other people's speech from a loudspeaker, farther off than the talker."""
        surroundings, voices = self.surroundings, list[Floats]()
        while sum(map(len, voices)) < length:
            audio = self.speech[int(random.integers(len(self.speech)))].audio
            voices.append(with_rms(audio[random.integers(len(audio))], 0.05))
        sound = np.concatenate(voices)[:length]
        for response in (surroundings.microphone(random, spread_db=6), surroundings.room(random)):
            sound = reverberate(sound, response)
        return sound


def _weight(speech: Speech) -> float:
    labelled = any((labels != UNLABELLED).any() for labels in speech.labels or ())
    return 1.0 if labelled else _UNTRANSCRIBED_WEIGHT
