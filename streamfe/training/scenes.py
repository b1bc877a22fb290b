"""Continuous scenes for the speech detector: people taking turns among other sounds, or nobody.

Everything is at 16 kHz. A label says whether there is speech in 10 ms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal

from streamfe.engine.lanes import Floats
from streamfe.training.recordings import resample
from streamfe.training.silero import CHUNK, RATE, Silero
from streamfe.training.simulation import Simulation, excerpt, rms, telephone, with_rms
from streamfe.training.surroundings import Surroundings

Flags = NDArray[np.bool_]
HOP = RATE // 100
_SPEEDS = (0.8, 0.85, 0.9, 0.95, 1, 1, 1, 1.05, 1.1, 1.15, 1.25)
_SOUND_SPEEDS = (0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1, 1, 1.1, 1.25, 1.4, 1.7)
_CROWDS = 150  # or one for each utterance, if those are fewer


@dataclass(frozen=True)
class Labelled:
    samples: Floats  # a whole number of hops
    speech: Flags


def bridged(flags: Flags, gap: int) -> Flags:
    """The flags with every gap of up to `gap` between two of them filled."""
    where = np.flatnonzero(flags)
    filled = flags.copy()
    for before in np.flatnonzero(np.diff(where) > 1):
        if where[before + 1] - where[before] <= gap + 1:
            filled[where[before] : where[before + 1]] = True
    return filled


def audible(samples: Floats, range_db: float = 38) -> Flags:
    """The hops of clean speech that stand above its noise, and within `range_db` of its peaks."""
    emphasised = signal.lfilter([1, -0.7], [1], samples - samples.mean())
    energy = ndimage.uniform_filter1d(np.square(emphasised).reshape(-1, HOP).mean(axis=1), 3)
    level_db = 10 * np.log10(np.maximum(energy, 1e-12))
    floor_db, peak_db = np.percentile(level_db, [5, 98])
    return np.asarray(level_db > min(max(floor_db + 6, peak_db - range_db), peak_db - 12))


def label(samples: Floats, teacher: Silero) -> Labelled:
    """Clean speech, model-labelled. Silero finds it, and its energy gives the exact edges."""
    samples = with_rms(samples[: len(samples) // HOP * HOP], 0.05)
    if not len(samples):
        return Labelled(samples, np.zeros(0, np.bool_))
    heard = teacher.probabilities(samples)[np.arange(len(samples) // HOP) * HOP // CHUNK] > 0.4
    # Silero is causal, so it is late. Each of its runs is stretched 0.12 s into the past.
    heard = ndimage.maximum_filter1d(heard, 13, origin=-6)
    speech = ndimage.binary_opening(bridged(audible(samples) & heard, 12), np.ones(5, np.bool_))
    if speech.any():
        samples = samples * np.float32(0.05 / rms(samples.reshape(-1, HOP)[speech]))
    return Labelled(samples, speech)


class Scenes:
    def __init__(
        self, speech: Sequence[Labelled], sounds: Sequence[Simulation], random: Generator
    ) -> None:
        self.speech = speech
        self.surroundings = Surroundings(sounds, RATE)
        self.crowds = [self._crowd(random) for _ in range(min(_CROWDS, len(speech)))]

    def draw(self, hops: int, random: Generator) -> Labelled:
        length, surroundings = hops * HOP, self.surroundings
        voices, speech = np.zeros(length, np.float32), np.zeros(hops, np.bool_)
        quietest = 1.0
        if random.random() < 0.75:
            for talker in self.talkers(hops, random):
                # In a meeting, some sit much farther from the microphone than others.
                gain = 10 ** (random.uniform(-18, 0) / 20) if speech.any() else 1.0
                voices += np.float32(gain) * self.in_a_room(talker.samples, 0.6, random)
                speech |= talker.speech
                quietest = min(quietest, gain)
        audio = voices + np.float32(0.05 * quietest) * self.other_sounds(length, random)
        microphone = surroundings.microphone(random, spread_db=random.uniform(0, 7))
        audio = filtered(audio, microphone)
        line = random.random()
        if line < 0.12:
            audio = telephone(audio, RATE)
        if line < 0.25:
            audio = resample(resample(audio, RATE, 8000), 8000, RATE)
        if random.random() < 0.15:
            audio = compressed(audio, random)
        (audio,) = surroundings.electronics([audio], random)
        if random.random() < 0.12:
            audio = gated(audio, speech, random)
        return Labelled((np.rint(audio * 32767) / 32768).astype(np.float32), speech)

    def talkers(self, hops: int, random: Generator) -> list[Labelled]:
        count = int(random.choice([1, 1, 2, 2, 3]))
        talkers = [
            Labelled(np.zeros(hops * HOP, np.float32), np.zeros(hops, np.bool_))
            for _ in range(count)
        ]
        longest_pause = int(random.choice([100, 400, 700]))
        # Some scenes open with a word, or in the middle of one.
        at = int(random.choice(random.integers([0, -99, 0], [1, 1, 400]), p=[0.2, 0.1, 0.7]))
        while at < hops:
            talker, turn = talkers[random.integers(count)], self.turn(random)
            spoken = np.flatnonzero(turn.speech)
            start = at - int(spoken[0])
            first, stop = max(start, 0), min(start + len(turn.speech), hops)
            if first < stop:
                heard = turn.samples[(first - start) * HOP : (stop - start) * HOP]
                gain = np.float32(10 ** (random.normal(0, 3) / 20))
                talker.samples[first * HOP : stop * HOP] += gain * heard
                talker.speech[first:stop] |= turn.speech[first - start : stop - start]
            at = start + int(spoken[-1]) + int(random.integers(-20, longest_pause))
            at = max(at, start + int(spoken[0]) + 10)
        return [talker for talker in talkers if talker.speech.any()]

    def turn(self, random: Generator) -> Labelled:
        """Some seconds of an utterance or a mere word of it, in a higher or a lower voice."""
        while True:
            utterance = self.speech[int(random.integers(len(self.speech)))]
            hops = int(random.integers(25, 90) if random.random() < 0.25 else 600)
            first = int(random.integers(max(len(utterance.speech) - hops, 0) + 1))
            speech = utterance.speech[first : first + hops]
            if speech.sum() >= 15:
                break
        speed = random.choice(_SPEEDS)
        samples = utterance.samples[first * HOP : (first + hops) * HOP]
        samples = resample(samples, round(speed * RATE), RATE)
        samples = _faded(samples[: len(samples) // HOP * HOP])
        return Labelled(samples, speech[(np.arange(len(samples) // HOP) * speed).astype(int)])

    def other_sounds(self, length: int, random: Generator) -> Floats:
        """All that is not speech, on a scale where the quietest talker's RMS is 1."""

        def at_snr(sound: Floats, low_db: float, high_db: float) -> Floats:
            return with_rms(sound, 10 ** (-random.uniform(low_db, high_db) / 20))

        steady = self.surroundings.synthetic_noise(1 << 15, random, hum=random.random() < 0.1)
        sounds = np.zeros(length, np.float32)
        kind = random.random()
        if kind < 0.2:
            crowd = self.crowds[random.integers(len(self.crowds))]
            sounds += at_snr(excerpt(crowd, length, random), 3, 22)
        elif kind < 0.24:
            sounds += at_snr(_tune(length, random), 1, 22)
        elif kind < 0.31:
            sounds += at_snr(self._synthetic_events(length, random), 3, 25)
        elif kind < 0.82 and self.surroundings.noises:
            lasting = [self.sound(length, random)]
            while sum(map(len, lasting)) < length:
                lasting.append(self.sound(length, random))
            sounds += at_snr(np.concatenate(lasting)[:length], 1, 22)
        if self.surroundings.noises and random.random() < 0.5:
            for _ in range(random.integers(1, 4)):
                event = at_snr(self.sound(int(random.integers(1, 5)) * RATE, random), -6, 20)
                start = random.integers(length)
                sounds[start : start + len(event)] += event[: length - start]
        low_db = 4 if random.random() < 0.35 else 22
        steady = at_snr(np.resize(steady, length), low_db, low_db + 35)
        return self.in_a_room(sounds, 0.4, random) + steady

    def _synthetic_events(self, length: int, random: Generator) -> Floats:
        """Knocks, rustles, breaths and squeals: noise or a buzz, in any colour and outline."""
        events = np.zeros(length, np.float32)
        for start in random.integers(length, size=random.integers(2, 5) * length // (3 * RATE) + 1):
            size = int(RATE * np.exp(random.uniform(np.log(0.03), np.log(1.5))))
            source = random.standard_normal(size)
            if random.random() < 0.3:
                pitch_hz = np.exp(random.uniform(3.5, 7) + 0.15 * wandering(size, random))
                source = np.cumsum(pitch_hz / RATE) % 1 - 0.5 + source * random.uniform(0, 0.2)
            outline = np.exp(wandering(size, random) - np.linspace(0, random.uniform(0, 6), size))
            colour = self.surroundings.microphone(random, spread_db=10)
            event = _faded(filtered((source * outline).astype(np.float32), colour))
            event = with_rms(event, 10 ** (random.normal(0, 6) / 20))
            events[start : start + size] += event[: length - start]
        return events

    def sound(self, most: int, random: Generator) -> Floats:
        kinds = self.surroundings.noises
        recordings = kinds[random.integers(len(kinds))]
        sound, speed = recordings[random.integers(len(recordings))], random.choice(_SOUND_SPEEDS)
        needed = int(most * speed)
        start = random.integers(max(len(sound) - needed, 0) + 1)
        sound = resample(sound[start : start + needed], round(speed * RATE), RATE)[:most]
        sound = sound[::-1] if random.random() < 0.2 else sound
        return with_rms(_faded(sound), 10 ** (random.normal(0, 3) / 20))

    def _crowd(self, random: Generator) -> Floats:
        """Babble of so many talkers that none of them can be followed."""
        crowd = np.zeros(20 * RATE, np.float32)
        for _ in range(random.integers(4, 20)):
            turns = [self.turn(random).samples for _ in range(10)]
            gain = np.float32(10 ** (random.uniform(-4, 4) / 20))
            crowd += gain * excerpt(np.concatenate(turns), len(crowd), random)
        # Twice, because a crowd is far away, in a room larger than most that were measured.
        return self.in_a_room(self.in_a_room(crowd, 0.8, random), 0.6, random)

    def in_a_room(self, samples: Floats, chance: float, random: Generator) -> Floats:
        if random.random() >= chance or not samples.any():
            return samples
        response = self.surroundings.room(random)
        onset = int(np.argmax(np.abs(response) > 0.3 * np.abs(response).max()))
        return with_rms(filtered(samples, response[onset:]), rms(samples))


def filtered(samples: Floats, response: Floats) -> Floats:
    return np.asarray(signal.oaconvolve(samples, response)[: len(samples)], np.float32)


def _faded(samples: Floats) -> Floats:
    """With 10 ms ramps, so that a cut makes no click."""
    ramp = np.linspace(0, 1, min(HOP, len(samples) // 2), dtype=np.float32)
    faded = samples.copy()
    faded[: len(ramp)] *= ramp
    faded[len(faded) - len(ramp) :] *= ramp[::-1]
    return faded


def wandering(length: int, random: Generator) -> NDArray[np.float64]:
    """A line through a few random points."""
    points = random.standard_normal(random.integers(2, 12))
    return np.interp(np.linspace(0, len(points) - 1, length), np.arange(len(points)), points)


def _tune(length: int, random: Generator) -> Floats:
    """Notes of a random synthetic instrument, from a telephone's beeps to a violin's vibrato."""
    harmonics = np.arange(1, random.choice([2, 3, 8, 30]))
    strengths = random.uniform(0.1, 1, len(harmonics)) / harmonics ** random.uniform(0.3, 2)
    cycle = np.sin(2 * np.pi * np.outer(np.arange(2048) / 2048, harmonics)) @ strengths
    lowest_hz, beat = np.exp(random.uniform(np.log([70, 0.1]), np.log([700, 1.2])))
    time = np.arange(int(beat * random.uniform(0.5, 3) * RATE)) / RATE
    attack_s, decay = np.exp(random.uniform(np.log([0.002, 0.1]), np.log([0.15, 10])))
    loudness = _faded((np.minimum(time / attack_s, 1) * np.exp(-decay * time)).astype(np.float32))
    depth = random.uniform(0, 0.03) * (random.random() < 0.4)
    time += depth / 35 * np.sin(random.uniform(28, 44) * time)
    voices, tune = random.integers(1, 4), np.zeros(length + len(time), np.float32)
    for start in range(0, length, int(beat * RATE)):
        for semitones in random.integers(19, size=voices * (random.random() < 0.85)):
            phase = (time * (2048 * lowest_hz * 2 ** (semitones / 12))).astype(np.int64)
            tune[start : start + len(time)] += cycle[phase & 2047] * loudness
    return tune[:length]


def compressed(samples: Floats, random: Generator) -> Floats:
    """As after an automatic gain control, which lifts the background in every pause."""
    power = np.square(samples).reshape(-1, HOP).mean(axis=1)
    pole = random.uniform(0.9, 0.99)
    smoothed = signal.lfilter([1 - pole], [1, -pole], power) + 1e-3 * power.mean() + 1e-20
    gain = ndimage.uniform_filter1d(np.repeat(smoothed ** -random.uniform(0.1, 0.35), HOP), HOP)
    return np.asarray(samples * gain, np.float32)


def gated(samples: Floats, speech: Flags, random: Generator) -> Floats:
    """As after a noise gate or a mute switch, which turn pauses down or off."""
    before, after = random.integers(0, 15), random.integers(3, 40)
    spans = np.convolve(speech, np.ones(before + after + 1))[before : before + len(speech)] > 0
    for start in random.integers(len(speech), size=random.integers(5)):
        spans[start : start + random.integers(10, 300)] = True  # other sounds open a gate too
    closed = 0.0 if random.random() < 0.6 else 10 ** random.uniform(-2, -0.7)
    gain = np.repeat(np.where(spans, 1, closed), HOP)
    return np.asarray(samples * ndimage.uniform_filter1d(gain, 64), np.float32)
