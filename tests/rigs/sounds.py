"""Audio with a known fault, for the tests of the quality meter and both monitors."""

import numpy as np


def tone(hz, seconds, rate=16000, level_db=-20):
    wave = np.sqrt(2) * np.sin(2 * np.pi * hz * np.arange(seconds * rate) / rate)
    return (10 ** (level_db / 20) * wave).astype(np.float32)


def at_level(samples, level_db):
    return (10 ** (level_db / 20) / np.std(samples) * samples).astype(np.float32)


def hiss(length, level_db):
    return at_level(np.random.default_rng(0).normal(size=length), level_db)


def crowd(voice, level_db):
    """Twelve copies of a voice, each at its own pitch and place."""
    times = np.arange(len(voice))
    readings = [(speed * times + 1e6 * speed) % len(voice) for speed in np.linspace(0.8, 1.4, 12)]
    return at_level(sum(np.interp(each, times, voice) for each in readings), level_db)


def piano(seconds, level_db=-30):
    """A note every third of a second, with harmonics that die away."""
    random, time = np.random.default_rng(0), np.arange(16000) / 16000
    sound = np.zeros((seconds + 1) * 16000)
    for start in range(0, seconds * 16000, 5333):
        hz = 196 * 2 ** (random.choice([0, 2, 4, 5, 7, 9, 11, 12, 16]) / 12)
        for n in range(1, 9):
            partial = np.sin(2 * np.pi * n * hz * time) * np.exp(-(4 + n) * time) / n
            sound[start : start + 16000] += partial
    sound = sound[: seconds * 16000]
    return (10 ** (level_db / 20) * sound / sound.std()).astype(np.float32)


def changing_rooms(speech):
    """The `speech` fixture as it is, muted, in hiss, and then with a chime: 63 s in all."""
    voice = speech / 32768
    hiss = np.random.RandomState(0).normal(0, 0.01, len(voice))  # whose numbers never change
    music = np.resize(tone(330, 1, level_db=-35) * np.exp(-np.arange(16000) / 4000), len(voice))
    return np.concatenate([voice, np.zeros(48000), voice / 2 + hiss, voice + music + hiss / 30])


def _spoken(level_db, snr_db):
    def make(speech):
        voice = speech[: 8 * 16000] / speech[: 8 * 16000].std()
        noise = np.random.default_rng(0).normal(0, 10 ** (-snr_db / 20), len(voice))
        return (10 ** (level_db / 20) * (voice + noise)).clip(-1, 1).astype(np.float32)

    return make


# The advice that each should get, and how to make it from the `speech` fixture. The piano comes
# before any voice, since after one it is noise.
CONDITIONS = {
    "Sound, but no speech.": lambda _: piano(8),
    "Listening.": lambda _: np.random.default_rng(0).normal(0, 3e-4, 8 * 16000).astype(np.float32),
    "The audio looks good.": _spoken(level_db=-26, snr_db=40),
    "The input is clipping.": _spoken(level_db=-3, snr_db=40),
    "Speech is too quiet.": _spoken(level_db=-55, snr_db=30),
    "It is noisy.": _spoken(level_db=-26, snr_db=5),
    "The input is muted.": lambda _: np.zeros(8 * 16000, np.float32),
}


def with_echo(speech, rate, delay_s=0.06):
    """A simulated microphone and its reference, as int16: `speech` is played, and comes back."""
    heard = np.random.default_rng(0).normal(0, 10, len(speech))
    for lag_s, gain in ((delay_s, 0.4), (delay_s + 0.004, -0.15), (delay_s + 0.021, 0.05)):
        lag = round(lag_s * rate)
        heard[lag:] += gain * speech[:-lag]
    return heard.astype(np.int16), speech
