"""What `learned-2` trains on beyond `scenes.py`: whispers, lone words and muffled speech."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from streamfe.engine.lanes import Floats
from streamfe.training.scenes import HOP, Labelled, Scenes, audible, bridged
from streamfe.training.silero import RATE
from streamfe.training.simulation import rms, with_rms

_CLOSURE = 7  # hops: the silence inside a word, as before a "t", lasts about this long


def with_sharp_edges(utterance: Labelled) -> Labelled:
    """A detector that must bridge longer gaps has to wait that long at the end of every word."""
    if not utterance.speech.any():
        return utterance
    spoken = bridged(audible(utterance.samples, range_db=34) & utterance.speech, _CLOSURE)
    return Labelled(utterance.samples, ndimage.binary_opening(spoken, np.ones(4, np.bool_)))


class HarderScenes(Scenes):
    def draw(self, hops: int, random: Generator) -> Labelled:
        scene = super().draw(hops, random)
        if random.random() < 0.88:
            return scene
        # Through a wall, a pocket or a pillow.
        cutoff_hz = np.exp(random.uniform(np.log(500), np.log(2500)))
        lowpass = signal.butter(int(random.integers(2, 11)), cutoff_hz, fs=RATE, output="sos")
        muffled = np.rint(signal.sosfilt(lowpass, scene.samples) * 32768) / 32768
        return Labelled(muffled.astype(np.float32), scene.speech)

    def talkers(self, hops: int, random: Generator) -> list[Labelled]:
        kind = random.random()
        talkers = [self._lone_words(hops, random)] if kind < 0.2 else super().talkers(hops, random)
        if random.random() < 0.08:
            return [Labelled(_whispered(t.samples, random), t.speech) for t in talkers]
        return talkers

    def _lone_words(self, hops: int, random: Generator) -> Labelled:
        """Short answers: stretches of speech that have a gap on either side."""
        voice = Labelled(np.zeros(hops * HOP, np.float32), np.zeros(hops, np.bool_))
        at = int(random.integers(100))
        for _ in range(hops // 20):
            turn = self.turn(random)
            runs = ndimage.find_objects(ndimage.label(turn.speech)[0])
            if not (words := [run for (run,) in runs if 15 <= run.stop - run.start <= 70]):
                continue
            word = words[random.integers(len(words))]
            first, stop = max(word.start - 3, 0), min(word.stop + 4, len(turn.speech))
            if at + stop - first > hops:
                break
            taper = signal.windows.tukey((stop - first) * HOP, 4 / (stop - first)).astype(
                np.float32
            )
            span = slice(at * HOP, (at + stop - first) * HOP)
            voice.samples[span] = with_rms(turn.samples[first * HOP : stop * HOP] * taper, 0.05)
            voice.speech[at : at + stop - first] = turn.speech[first:stop]
            at += stop - first + int(random.integers(60, 400))
        return voice


def _whispered(samples: Floats, random: Generator) -> Floats:
    """Noise under the speech's formants, without the lows that only a voice has."""
    hz, _, spectra = signal.stft(samples, RATE, nperseg=384)
    power = ndimage.gaussian_filter1d(np.abs(spectra) ** 2, random.uniform(2, 3), axis=0)
    tilt = 1 / (1 + (random.uniform(400, 1200) / (hz + 1)) ** random.uniform(1.5, 3))
    noise = signal.stft(random.standard_normal(len(samples), np.float32), nperseg=384)[2]
    whisper = signal.istft(noise * np.sqrt(power) * tilt[:, None])[1][: len(samples)]
    return with_rms(whisper, rms(samples))
