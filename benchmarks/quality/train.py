"""Rebuilds streamfe/data/quality.sfq from the training part of the corpus.

python -m benchmarks.quality.train CORPUS
"""

import argparse

import numpy as np
from scipy import optimize

from benchmarks.quality import words
from benchmarks.quality.material import Material, listed, read
from streamfe.audio.files import find_audio
from streamfe.data import QUALITY
from streamfe.quality import Meter
from streamfe.quality.network import QUALITY_FILE, bundled_weights
from streamfe.training import quality
from streamfe.training.simulation import Simulation

SCENES, EPOCHS = 8000, 24
CREDITS = (
    "Trained in simulated scenes on LibriSpeech (Panayotov et al., 2015), AN4 (Carnegie Mellon "
    "University), Mozilla Common Voice, Picovoice's wake words, Aachen impulse responses (Jeub et "
    "al., 2009), Conner's Impulse Response Library and sounds from Freesound. Difficulty is fitted "
    "to the errors of whisper-tiny (Radford et al., 2022). See docs/development.md."
)


def scenes_from(material):
    corpus, random = material.corpus, np.random.default_rng(0)
    lists = {"librispeech-voices": 1, "common-voice": 3, "keywords": 5}  # every so many
    paths = [
        path
        for name, step in lists.items()
        for path, *_ in listed(corpus / f"extra/speech/{name}-train.tsv")[::step]
    ]
    paths += [path for path, *_ in listed(corpus / "librispeech/train.tsv")[::3]]
    # Spelled letters have long, level vowels, which would otherwise be taken for noise.
    paths += [path for path, *_ in listed(corpus / "an4/train.tsv")[::3]]
    sounds = find_audio(corpus / "extra/sounds/train/music")[::2]
    sounds += find_audio(corpus / "extra/sounds/train")[::25]
    noises = [*material.noises, *map(read, sounds)]
    return quality.Scenes(
        [read(path) for path in paths], Simulation("", tuple(material.rooms), tuple(noises)), random
    )


def fit_difficulty(cases, rates, counts):
    """Logistic regression of each clip's word errors. No hardship may make audio easier."""
    tallies = []
    for clip, _ in cases:
        meter = Meter()
        meter.push(clip)
        meter.flush()
        tallies.append(meter.total)
    heard = np.array([tally.has_speech for tally in tallies])
    inputs = np.array([[1, *tally.hardships()] for tally in tallies if tally.has_speech])

    def loss(weights):
        logits = inputs @ weights
        surprise = np.logaddexp(0, logits) - rates[heard] * logits
        return np.average(surprise, weights=counts[heard]) + 1e-4 * weights[1:] @ weights[1:]

    bounds = [(None, None)] + [(0, None)] * (inputs.shape[1] - 1)
    return optimize.minimize(loss, np.zeros(inputs.shape[1]), bounds=bounds).x.astype(np.float32)


def save(arrays):
    QUALITY.write_bytes(QUALITY_FILE.pack({"notes": CREDITS}, arrays, level=9))
    bundled_weights.cache_clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus")
    parser.add_argument("--keep-network", action="store_true", help="fit only the difficulty")
    arguments = parser.parse_args()
    material = Material(arguments.corpus, "train")
    if not arguments.keep_network:
        save(quality.train(quality.examples(scenes_from(material), SCENES), EPOCHS))
    cells = words.sweep(material)
    cases = [case for cell in cells.values() for case in cell]
    rates, counts = words.error_rates(cases)
    words.print_costs(cells, rates, counts)
    _, arrays = QUALITY_FILE.unpack(QUALITY.read_bytes())
    save(arrays | {"difficulty": fit_difficulty(cases, rates, counts)})
    print("difficulty's bias and weights:", bundled_weights()["difficulty"].round(2))
