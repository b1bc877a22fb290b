"""Simulated echo, rooms and noise for the cleaning networks, with what should be left of them."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from streamfe.engine.lanes import Floats
from streamfe.training.recordings import resample
from streamfe.training.scenes import HOP, Flags, Labelled, Scenes, filtered, wandering
from streamfe.training.silero import RATE
from streamfe.training.simulation import rms, with_rms

_TALKER = 0.05  # the RMS of labelled speech
_EARLY_S, _EARLY_FALL_S = 0.03, 0.02  # reflections that help a listener, and their fading out


@dataclass(frozen=True)
class Mixture:
    microphone: Floats
    reference: Floats
    wanted: Floats
    speech: Flags  # for each hop, whether the wanted talker speaks


def echo_mixture(scenes: Scenes, hops: int, random: Generator) -> Mixture:
    """A talker and some noise, which are wanted, and a loudspeaker's echo, which is not."""
    length = hops * HOP
    reference = _far_end(scenes, hops, random)
    kind = random.random()
    if kind < 0.15:
        near = _silence(hops)
    else:
        near = _voice(scenes, hops, random, pause=40 if kind < 0.5 else 500, late=kind > 0.3)
    noise = scenes.other_sounds(length, random) * _gain(random, -30, 3) * np.float32(_TALKER)
    wanted = scenes.in_a_room(near.samples, 0.6, random) + noise
    echo = with_rms(_echo(scenes, reference, random), _TALKER) * _gain(random, -14, 20)
    if random.random() < 0.06:  # a headset is plugged in
        echo[random.integers(length // 5, length) :] = 0
    if random.random() < 0.12:  # the volume is turned down for a while
        start, stop = np.sort(random.integers(length, size=2))
        echo[start:stop] *= _gain(random, -50, -5)
    if random.random() < 0.15:
        echo = _half_suppressed(echo, random)
        wanted -= noise * np.float32(random.random() < 0.5)
    microphone, wanted = _captured(scenes, wanted + echo, wanted, random)
    if random.random() < 0.1:
        microphone, reference, wanted = (_narrowed(x) for x in (microphone, reference, wanted))
    return Mixture(microphone, reference, wanted, near.speech)


def noise_mixture(scenes: Scenes, hops: int, random: Generator) -> Mixture:
    """A talker in a room with noise. The direct sound and the early reflections are wanted."""
    length = hops * HOP
    near = _voice(scenes, hops, random, pause=int(random.choice([40, 40, 300])), late=False)
    heard = wanted = near.samples
    if random.random() < 0.75:
        response = _from_onset(scenes.surroundings.room(random))
        response[RATE // 400 :] *= _gain(random, -3, 6)
        lateness = np.maximum(np.arange(len(response)) / RATE - _EARLY_S, 0) / _EARLY_FALL_S
        early = (response * np.exp(-lateness))[: RATE // 6].astype(np.float32)
        heard, wanted = filtered(heard, response), filtered(wanted, early)
        scale = np.float32(rms(near.samples) / (rms(heard) + 1e-9))
        heard, wanted = heard * scale, wanted * scale
    noise = scenes.other_sounds(length, random) * np.float32(_TALKER)
    if random.random() < 0.15:  # a television
        voice = _voice(scenes, hops, random, pause=40, late=False).samples
        noise += scenes.in_a_room(voice, 1, random) * _gain(random, -24, -10)
    heard = heard + noise * (_gain(random, -50, -20) if random.random() < 0.15 else 1)
    # Some of the rest stays in, so that no effort goes into a silence that will not be used.
    microphone, wanted = _captured(scenes, heard, wanted + 0.08 * (heard - wanted), random)
    if random.random() < 0.12:
        microphone, wanted = _narrowed(microphone), _narrowed(wanted)
    return Mixture(microphone, np.zeros_like(microphone), wanted, near.speech)


def _gain(random: Generator, low_db: float, high_db: float) -> np.float32:
    return np.float32(10 ** (random.uniform(low_db, high_db) / 20))


def _silence(hops: int) -> Labelled:
    return Labelled(np.zeros(hops * HOP, np.float32), np.zeros(hops, np.bool_))


def _voice(scenes: Scenes, hops: int, random: Generator, *, pause: int, late: bool) -> Labelled:
    """Turn after turn, up to `pause` hops apart."""
    voice, at = _silence(hops), int(random.integers(hops // 2 if late else 50))
    while at < hops:
        turn = scenes.turn(random)
        count = min(len(turn.speech), hops - at)
        heard = turn.samples[: count * HOP] * _gain(random, -3, 3)
        voice.samples[at * HOP : (at + count) * HOP] = heard
        voice.speech[at : at + count] = turn.speech[:count]
        at += count + int(random.integers(pause))
    return voice


def _far_end(scenes: Scenes, hops: int, random: Generator) -> Floats:
    played = _voice(scenes, hops, random, pause=int(random.choice([30, 150])), late=False).samples
    if random.random() < 0.25:
        played = played + scenes.other_sounds(len(played), random) * _gain(random, -50, -22)
    played = filtered(played, scenes.surroundings.microphone(random, random.uniform(0, 4)))
    if random.random() < 0.15:
        played = _narrowed(played)
    return np.asarray(np.clip(with_rms(played, 1) * _gain(random, -36, -14), -1, 1))


def _echo(scenes: Scenes, reference: Floats, random: Generator) -> Floats:
    """Through a buffer, an amplifier, a small loudspeaker and a room."""
    played = with_rms(_retimed(reference, random), 1)
    if random.random() < 0.4:  # a limiter protects the loudspeaker
        played = with_rms(played * _levelling(played, random), 1)
    if random.random() < 0.7:
        played = _distorted(played, random)
    cutoff_hz = float(np.exp(random.uniform(np.log(80), np.log(800))))
    highpass = signal.butter(int(random.integers(1, 4)), cutoff_hz, "highpass", fs=RATE)
    speaker = signal.lfilter(*highpass, scenes.surroundings.microphone(random, 6))

    def path(room: Floats) -> Floats:
        room = room.copy()
        room[RATE // 400 :] *= _gain(random, -18, 2)  # the loudspeaker is near the microphone
        return np.asarray(signal.fftconvolve(room, speaker), np.float32)

    room = _from_onset(scenes.surroundings.room(random))
    echo = filtered(played, path(room))
    if random.random() < 0.4:  # the device or a person moves, or the volume is changed
        other = _from_onset(scenes.surroundings.room(random))[: len(room)]
        other = np.pad(other, (int(random.integers(12)), 0))
        change = with_rms(filtered(played, path(other)), rms(echo)) * _gain(random, -25, 0)
        share = wandering(len(echo), random)
        if random.random() < 0.4:
            share = np.sign(np.arange(len(echo)) - random.integers(len(echo)))
        echo += (change * share).astype(np.float32)
    return echo


def _retimed(samples: Floats, random: Generator) -> Floats:
    """Late, on a clock that may drift, from a buffer that may jump."""
    delay = np.full(len(samples), np.exp(random.uniform(np.log(0.003), np.log(0.4))) * RATE)
    for at in random.integers(len(samples), size=random.choice([0, 0, 0, 1, 2])):
        delay[at:] += random.choice([-1, 1]) * np.exp(random.uniform(np.log(4), np.log(1000)))
    if random.random() < 0.15:  # a player that buffers anew whenever it starts
        silent = ndimage.maximum_filter1d(np.abs(samples[::HOP]), 40) < 0.1 * rms(samples)
        for at in np.flatnonzero(silent[1:] > silent[:-1]) * HOP:
            delay[at:] += random.integers(-5, 6) * HOP
    times = np.arange(len(samples))
    if random.random() < 0.6:
        places = times - np.floor(np.abs(delay))
    else:
        samples = resample(samples, RATE, 6 * RATE)
        places = np.rint(6 * (times - np.abs(delay + random.normal(0, 80e-6) * times)))
    return np.asarray(np.take(samples, places.astype(np.int64), mode="clip"))


def _distorted(samples: Floats, random: Generator) -> Floats:
    """Clipped hard or softly, often more on one side, and mostly by the low notes."""
    pole = random.choice([0, random.uniform(0.5, 0.95)])
    drive = with_rms(signal.lfilter([1], [1, -pole], samples), 1) / _gain(random, 3, 20)
    offset = np.float32(random.normal(0, 0.3))
    bent = np.clip(drive + offset, -1, 1) if random.random() < 0.4 else np.tanh(drive + offset)
    bent -= np.median(bent[::50])
    distortion = bent - drive * (bent @ drive) / (drive @ drive + 1e-9)
    return np.asarray(samples + with_rms(distortion, 1) * _gain(random, -32, -6), np.float32)


def _levelling(samples: Floats, random: Generator) -> Floats:
    """The gains of a compressor, which turns down what is loud."""
    power = np.square(samples).reshape(-1, HOP).mean(axis=1)
    pole = 1 - np.exp(random.uniform(np.log(0.01), np.log(0.5)))
    excess = signal.lfilter([1 - pole], [1, -pole], power) / (power.mean() + 1e-20)
    gains = (1 + excess * _gain(random, -10, 20)) ** -random.uniform(0.1, 0.5)
    return ndimage.uniform_filter1d(np.repeat(gains.astype(np.float32), HOP), HOP)


def _half_suppressed(echo: Floats, random: Generator) -> Floats:
    """What a device's own canceller leaves: patches of the echo, here and there."""
    spectra = signal.stft(echo, nperseg=512)[2]
    shape = int(random.integers(3, 20)), int(spectra.shape[1] // random.integers(2, 20)) + 2
    patches = ndimage.zoom(random.standard_normal(shape), np.divide(spectra.shape, shape), order=1)
    spectra *= 1 / (1 + np.exp(-random.uniform(2, 8) * (patches - random.uniform(-0.5, 0.7))))
    return with_rms(signal.istft(spectra)[1][: len(echo)], rms(echo)) * _gain(random, -12, 0)


def _captured(
    scenes: Scenes, heard: Floats, wanted: Floats, random: Generator
) -> tuple[Floats, Floats]:
    """Both through one microphone and one gain control. Only what is heard is clipped."""
    response = scenes.surroundings.microphone(random, random.uniform(0, 5))
    heard, wanted = filtered(heard, response), filtered(wanted, response)
    if random.random() < 0.15:
        gains = _levelling(heard, random)
        heard, wanted = heard * gains, wanted * gains
    peak = _gain(random, 0, 9) if random.random() < 0.1 else _gain(random, -30, 0)
    gain = peak / (np.abs(heard).max() + np.float32(1e-9))
    return np.rint(np.clip(heard * gain, -1, 1) * 32767) / np.float32(32768), wanted * gain


def _from_onset(response: Floats) -> Floats:
    return response[int(np.argmax(np.abs(response) > 0.3 * np.abs(response).max())) :].copy()


def _narrowed(samples: Floats) -> Floats:
    return resample(resample(samples, RATE, 8000), 8000, RATE)
