"""Speaker identification by vector quantisation, as Balakrishnama (1998) reports it.

Twenty speakers at 8 kHz; a codebook for each from clean speech; the codebook with the least
distortion over a test utterance names its speaker. Alternate utterances train and test, and then
change places. Only the louder half of an utterance's frames is used, to leave out the pauses.
"""

import numpy as np
from scipy.cluster.vq import vq
from sklearn.cluster import KMeans

from benchmarks.papers import material
from benchmarks.papers.material import CLEAN, RATE
from streamfe import FrontEnd

SPEAKERS, UTTERANCES = 20, 12
SNRS_DB = (CLEAN, 30, 20, 10)
CODEBOOK_SIZES = (16, 32, 64)
PRESETS = ("lpcc", "acw", "pfl1", "pfl2", "mfb")


def load_speakers(options, random):
    folder, paths = options.corpus / "an4", {}
    for row in material.read_table(folder / "train.tsv"):
        paths.setdefault(row["speaker"], []).append(folder / row["path"])
    eligible = sorted(name for name in paths if len(paths[name]) >= UTTERANCES)
    chosen = random.choice(eligible, 3 if options.quick else SPEAKERS, replace=False)
    return [material.load(path) for name in chosen for path in paths[name][:UTTERANCES]]


def loud_cepstra(front_end, samples):
    frames = front_end.push(samples)
    front_end.flush()
    return frames.features[frames.level_db >= np.median(frames.level_db), 1:]


def identification_rates(conditions, size, seed):
    speakers, turns = np.divmod(np.arange(len(conditions[0])), UTTERANCES)
    correct = np.zeros(len(conditions))
    for train, test in material.folds(turns % 2):
        codebooks = [
            KMeans(size, random_state=seed)
            .fit(np.concatenate([conditions[0][i] for i in train if speakers[i] == speaker]))
            .cluster_centers_
            for speaker in np.unique(speakers)
        ]
        for column, rows in enumerate(conditions):
            for i in test:
                distortions = [np.sum(vq(rows[i], codebook)[1] ** 2) for codebook in codebooks]
                correct[column] += np.argmin(distortions) == speakers[i]
    return 100 * correct / len(speakers)


def main():
    options = material.command_line(__doc__).parse_args()
    random = np.random.default_rng(options.seed)
    speech = load_speakers(options, random)
    heard = [[material.in_white_noise(x, snr_db, random) for x in speech] for snr_db in SNRS_DB]
    material.print_heading(
        f"Identification rate (%) with codebooks of {CODEBOOK_SIZES}, {len(speech)} utterances, "
        "simulated white noise",
        *("Front end", *material.snr_names(SNRS_DB)),
    )
    for preset in PRESETS:
        front_end = FrontEnd(preset, RATE, **material.narrowband(preset))
        conditions = [[loud_cepstra(front_end, x) for x in recordings] for recordings in heard]
        rates = [identification_rates(conditions, size, options.seed) for size in CODEBOOK_SIZES]
        cells = (" / ".join(f"{rate:.1f}" for rate in column) for column in np.transpose(rates))
        material.print_row(preset, *cells)


if __name__ == "__main__":
    main()
