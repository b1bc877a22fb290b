"""Speech, rooms and noises of one part of the corpus, and faults made from them."""

from functools import cached_property
from pathlib import Path

import numpy as np

from streamfe.audio.files import find_audio, read_audio
from streamfe.training import faults
from streamfe.training.simulation import coloured_noise, reverberate, rms, telephone, with_rms

RATE = faults.RATE
USUAL_DB = -26
# Each fault's unit, and its strengths from the weakest on.
STRENGTHS = {
    "noisy": ("dB SNR", (20, 15, 10, 5, 0)),
    "reverberant": ("dB C50", (15, 10, 5, 0)),
    "muffled": ("Hz", (3000, 2000, 1400, 1000)),
    "clipped": ("% of samples", (2, 10, 25, 50)),
    "dropouts": ("% of packets", (2, 5, 10, 20)),
    "hum": ("dB below speech", (10, 0, -10)),
    "quiet": ("dBFS", (-50, -60, -70)),
}
# Where each starts to cost words, as `python -m benchmarks.quality.train` prints it.
ONSETS = dict(zip(STRENGTHS, (15, 10, 3000, 10, 10, 0, -70), strict=True))


def listed(listing):
    """The path, speaker and text of each line."""
    rows = [line.split("\t") for line in Path(listing).read_text("utf-8").splitlines()[1:]]
    return [(listing.parent / path, *rest) for path, *rest in rows]


def read(path):
    return read_audio(path)[0]


class Material:
    """`part` is train or dev."""

    def __init__(self, corpus, part):
        self.corpus, self.part = Path(corpus), part

    def _all_in(self, *folders):
        return [read(path) for folder in folders for path in find_audio(self.corpus / folder)]

    @cached_property
    def rooms(self):
        return self._all_in(f"rooms/{self.part}", f"extra/rooms/{self.part}")

    @cached_property
    def clarities(self):
        return np.array([faults.c50_of(room) for room in self.rooms])

    @cached_property
    def noises(self):
        recorded = self._all_in(f"noise/{self.part}", f"extra/sounds/{self.part}/babble")
        return [*recorded, coloured_noise("pink", RATE)]

    def utterances(self, count=None, longest_s=30):
        """Read speech with its speaker and text. The speakers take turns."""
        by_speaker = {}
        for row in listed(self.corpus / f"librispeech/{self.part}.tsv"):
            by_speaker.setdefault(row[1], []).append(row)
        turns = sorted((n, row) for rows in by_speaker.values() for n, row in enumerate(rows))
        found = []
        for _, (path, speaker, text) in turns:
            if 6 <= len(samples := read(path)) / RATE <= longest_s:
                found.append((faults.at_level(samples, USUAL_DB), speaker, text))
            if len(found) == count:
                break
        return found

    def room(self, c50_db, random):
        """A measured room within 2 dB of that clarity, or a synthetic one if there is none."""
        if len(near := np.flatnonzero(abs(self.clarities - c50_db) <= 2)):
            return self.rooms[random.choice(near)]
        made = [faults.diffuse_room(decay, -5, random) for decay in np.geomspace(0.15, 2.5, 20)]
        return min(made, key=lambda room: abs(faults.c50_of(room) - c50_db))

    def spoil(self, speech, code, strength, random):
        match code:
            case "noisy":
                noise = self.noises[random.integers(len(self.noises))]
                speech = faults.with_noise(speech, noise, strength, random)
            case "reverberant":
                speech = with_rms(reverberate(speech, self.room(strength, random)), rms(speech))
            case "muffled":
                speech = faults.muffled(speech, strength, random.choice([4, 8, 16]))
            case "clipped":
                speech = faults.clipped(speech, strength)
            case "dropouts":
                speech = faults.with_dropouts(speech, strength, random)
            case "hum":
                speech = faults.with_hum(speech, strength, random)
        return faults.at_level(speech, strength if code == "quiet" else USUAL_DB)

    def spoil_at_random(self, speech, random):
        """Up to six faults at once, and sometimes a telephone's band."""
        chances = {"reverberant": 0.55, "noisy": 0.7, "hum": 0.1, "muffled": 0.15}
        for code, chance in (chances | {"clipped": 0.15, "dropouts": 0.15}).items():
            if random.random() < chance:
                strengths = STRENGTHS[code][1]
                strength = random.uniform(*sorted([strengths[0], np.mean(strengths[-2:])]))
                speech = self.spoil(speech, code, strength, random)
        if random.random() < 0.2:
            speech = telephone(speech, RATE)
        return faults.at_level(speech, random.uniform(-40, -22))
