"""Hernando and Nadeu's (1997) four tables: LP cepstra on isolated digits in white noise.

As there: 8 kHz, no pre-emphasis, 30 ms frames every 15 ms, 64 codewords, discrete HMMs of 10
states, clean training on half of every speaker's repetitions, and then on the other half.
"""

import numpy as np
from scipy.cluster.vq import vq
from sklearn.cluster import KMeans

from benchmarks.papers import hmm, material
from benchmarks.papers.material import CLEAN, DIGITS, RATE
from streamfe import FrontEnd

SNRS_DB = (CLEAN, 20, 10, 0)
CODEWORDS, STATES = 64, 10
FRAMING = {"analysis_rate": RATE, "window_ms": 30, "hop_ms": 15, "preemphasis": 0}
GRID = [(order, lifter) for order in (8, 12, 16) for lifter in ("bandpass", "isd", "slope")]
SYSTEMS = [
    *(("lpcc", *setting) for setting in GRID),
    *((preset, 12, "slope") for preset in ("lsmywe", "lsywe", "smc", "osalpc1")),
    *(("osalpc2", *setting) for setting in GRID),
]


def cepstra(recordings, preset, order, **lifter):
    """c1 to c(order): the level plays no part."""
    front_end = FrontEnd(preset, RATE, lp_order=order, cepstra=order + 1, **FRAMING, **lifter)
    return [material.features(front_end, samples)[:, 1:] for samples in recordings]


def lifter_options(kind, preset, order, training):
    if kind == "isd":
        plain = np.concatenate(cepstra(training, preset, order, lifter_type="none"))
        return {"lifter_type": kind, "lifter_deviations": plain.std(axis=0).tolist()}
    return {"lifter_type": kind} | ({"lifter": order} if kind == "bandpass" else {})


def recognition_rates(system, digits, heard, seed):
    preset, order, kind = system
    labels = np.array([DIGITS.index(digit.text) for digit in digits])
    correct = np.zeros(len(SNRS_DB))
    for train, test in material.folds([digit.repetition % 2 for digit in digits]):
        training = [digits[i].samples for i in train]
        lifter = lifter_options(kind, preset, order, training)
        rows = cepstra(training, preset, order, **lifter)
        codebook = KMeans(CODEWORDS, random_state=seed).fit(np.concatenate(rows)).cluster_centers_
        codes = quantise(rows, codebook)
        models = [
            hmm.train_discrete(material.pick(codes, labels[train] == word), STATES, CODEWORDS)
            for word in range(len(DIGITS))
        ]
        for column, recordings in enumerate(heard):
            rows = cepstra([recordings[i] for i in test], preset, order, **lifter)
            correct[column] += np.sum(
                hmm.recognise(models, quantise(rows, codebook)) == labels[test]
            )
    return 100 * correct / len(digits)


def quantise(utterances, codebook):
    return [vq(rows, codebook)[0][:, None] for rows in utterances]


def main():
    options = material.command_line(__doc__).parse_args()
    random = np.random.default_rng(options.seed)
    digits = material.load_digits(options)
    heard = [[material.in_white_noise(d.samples, snr, random) for d in digits] for snr in SNRS_DB]
    title = f"Recognition rate (%), {len(digits)} digits, simulated white noise"
    material.print_heading(title, "Front end", "Order", "Lifter", *material.snr_names(SNRS_DB))
    for system in SYSTEMS:
        material.print_row(*system, *recognition_rates(system, digits, heard, options.seed))


if __name__ == "__main__":
    main()
