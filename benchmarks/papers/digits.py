"""Every front end on isolated digits in white noise, with Gaussian HMMs.

The first table trains on clean speech and on a mixture of conditions, as Sriranjani, Karthick and
Umesh (2014) did. The second compares the features of Tyagi et al. (2006) on unheard speakers.

Each digit has a quarter of a second of noise on either side, so that front ends which track the
noise hear some. Those frames are then dropped, and the mean of the rest is subtracted.
"""

import numpy as np

from benchmarks.papers import hmm, material
from benchmarks.papers.material import CLEAN, DIGITS, RATE
from streamfe import PRESETS, FrontEnd

SNRS_DB = (CLEAN, 20, 10, 0)
STATES = 8
MARGIN_FRAMES = 25
MARGIN = MARGIN_FRAMES * RATE // 100
CLEAN_MARGIN_DB = 50  # about the recordings' own background
FOR_ONE_NETWORK = ("voice", "whisper-v3", "zipformer", "nemo", "paraformer", "w2v-bert")
COMPARED = [
    name
    for name, config in PRESETS.items()
    if config.compensation == "none" and name not in FOR_ONE_NETWORK
]
VARIABLE_SCALE = {
    "MFCC, 20 ms": ("qss-mfcc", {"qss_max_ms": 20}),
    "PLP, 20 ms": ("plp", {"window_ms": 20}),
    "J-RASTA PLP": ("jrasta-plp", {"window_ms": 20}),
    "Variable-scale MFCC": ("qss-mfcc", {}),
    "The same, threshold 20": ("qss-mfcc", {"qss_threshold": 20}),
}


def with_margins(speech, snr_db, random):
    noise = random.standard_normal(len(speech) + 2 * MARGIN)
    noise = material.at_snr(noise, speech, CLEAN_MARGIN_DB if snr_db is CLEAN else snr_db)
    if snr_db is CLEAN:
        noise[MARGIN:-MARGIN] = 0
    return np.pad(speech, MARGIN) + noise


def analyse(heard, preset, **options):
    """Statics, deltas and accelerations, by condition and then by digit."""
    options |= material.narrowband(preset)
    front_end = FrontEnd(preset, RATE, deltas=2, delta_mode="centered", **options)
    config = front_end.config
    adapts = config.noise_removal or config.band_rasta != "none" or config.feature == "pncc"

    def word(samples):
        if adapts:
            front_end.reset()
        end = len(samples) * 100 // RATE - MARGIN_FRAMES
        rows = material.features(front_end, samples)[MARGIN_FRAMES - 1 : end].astype(float)
        return rows - rows.mean(axis=0)

    return [[word(samples) for samples in recordings] for recordings in heard]


def recognition_rates(training, conditions, labels, in_first_half):
    correct = np.zeros(len(conditions))
    for train, test in material.folds(in_first_half):
        models = [
            hmm.train_gaussian([training[i] for i in train if labels[i] == word], STATES)
            for word in range(len(DIGITS))
        ]
        for column, rows in enumerate(conditions):
            correct[column] += np.sum(
                hmm.recognise(models, [rows[i] for i in test]) == labels[test]
            )
    return 100 * correct / len(labels)


def main():
    parser = material.command_line(__doc__)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, help="only these rows of table 1")
    options = parser.parse_args()
    random = np.random.default_rng(options.seed)
    digits = material.load_digits(options)
    labels = np.array([DIGITS.index(digit.text) for digit in digits])
    heard = [[with_margins(digit.samples, snr, random) for digit in digits] for snr in SNRS_DB]
    names = material.snr_names(SNRS_DB)

    title = f"Recognition rate (%), {len(digits)} digits, simulated white noise"
    columns = [f"{training}: {name}" for training in ("clean", "multi") for name in names]
    material.print_heading(f"{title}, by training and test condition", "Front end", *columns)
    by_repetition = [digit.repetition % 2 for digit in digits]
    mixture = random.integers(len(SNRS_DB), size=len(digits))
    for preset in options.presets or COMPARED:
        conditions = analyse(heard, preset)
        mixed = [conditions[condition][i] for i, condition in enumerate(mixture)]
        material.print_row(
            preset,
            *recognition_rates(conditions[0], conditions, labels, by_repetition),
            *recognition_rates(mixed, conditions, labels, by_repetition),
        )
    if options.presets:
        return

    material.print_heading(f"{title}, unheard speakers, clean training", "Front end", *names)
    speakers = sorted({digit.speaker for digit in digits})
    by_speaker = [speakers.index(digit.speaker) % 2 for digit in digits]
    for name, (preset, settings) in VARIABLE_SCALE.items():
        conditions = analyse(heard, preset, **settings)
        material.print_row(name, *recognition_rates(conditions[0], conditions, labels, by_speaker))


if __name__ == "__main__":
    main()
