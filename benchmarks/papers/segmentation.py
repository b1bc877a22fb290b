"""The segmentation model of Sriranjani, Karthick and Umesh (2014), on digits in long silence.

The baseline is trained from a flat start on whole recordings, as silence, word, silence. It then
aligns them; they are cut to the word and 20 frames on either side; and the segmentation model is
trained on those from a flat start. Both are tested on whole recordings, with a poor model of the
silence and with a good one.
"""

import numpy as np
from scipy.stats import binomtest
from sklearn.mixture import GaussianMixture

from benchmarks.papers import hmm, material
from benchmarks.papers.material import DIGITS, RATE
from streamfe import FrontEnd
from streamfe.audio.files import find_audio

SNR_DB = 15
SILENCE_S = (0.5, 1.5)  # on each side
STATES = 10  # eight for the word
SILENCE_COMPONENTS = (1, 16)
ENDS = np.r_[:10, -10:0]
MARGIN_FRAMES = 20


def in_long_silence(speech, noises, random):
    """The recording, and the frames at which its word starts and ends."""
    before, after = (random.uniform(*SILENCE_S, size=2) * RATE).astype(int)
    padded = np.pad(speech, (before, after))
    noise = noises[random.integers(len(noises))]
    noise = np.take(noise, random.integers(len(noise)) + np.arange(len(padded)), mode="wrap")
    bounds = np.array([before, before + len(speech)]) * 100 / RATE
    return padded + material.at_snr(noise, speech, SNR_DB), bounds


class WordInSilence(hmm.Gaussian):
    """The first and last states emit by a mixture that all words share."""

    def log_emissions(self, rows):
        scores = super().log_emissions(rows)
        mixture = self.silence
        components = hmm.log_densities(rows, mixture.means_, mixture.covariances_)
        scores[:, 0] = np.logaddexp.reduce(components + np.log(mixture.weights_), axis=1)
        # The last state loops for free, so it is charged what the first pays to last.
        scores[:, -1] = scores[:, 0] + np.log(self.transmat_[0, 0])
        return scores


def train_from_flat_start(utterances, labels, components, seed):
    """Word states start as the global Gaussian, and silence from the recordings' two ends."""
    ends = np.concatenate([rows[ENDS] for rows in utterances])
    silence = GaussianMixture(components, covariance_type="diag", random_state=seed).fit(ends)
    everything = np.concatenate(utterances)
    mean, variance = everything.mean(axis=0), everything.var(axis=0)
    models = []
    for word in range(len(DIGITS)):
        model = WordInSilence.start([mean] * STATES, [variance] * STATES, stay=0.9)
        model.silence = silence
        model.refine(material.pick(utterances, labels == word), hmm.VARIANCE_FLOOR * variance)
        models.append(model)
    return models


def align(models, rows, word):
    entries = models[word].viterbi([rows])[1][0]
    return entries[1], entries[-1]


def cut(utterances, bounds):
    return [
        rows[max(int(start) - MARGIN_FRAMES, 0) : int(end) + MARGIN_FRAMES]
        for rows, (start, end) in zip(utterances, bounds, strict=True)
    ]


def compare(digits, utterances, true_bounds, components, seed):
    labels = np.array([DIGITS.index(digit.text) for digit in digits])
    right = np.zeros((3, len(digits)), bool)
    for train, test in material.folds([digit.repetition % 2 for digit in digits]):
        training, words = [utterances[i] for i in train], labels[train]
        baseline = train_from_flat_start(training, words, components, seed)
        found = [align(baseline, rows, word) for rows, word in zip(training, words, strict=True)]
        systems = (
            baseline,
            train_from_flat_start(cut(training, found), words, components, seed),
            train_from_flat_start(
                cut(training, [true_bounds[i] for i in train]), words, components, seed
            ),
        )
        for row, models in enumerate(systems):
            right[row, test] = hmm.recognise(models, [utterances[i] for i in test]) == labels[test]
    gained, changed = np.sum(right[1] & ~right[0]), np.sum(right[1] != right[0])
    return *100 * right.mean(axis=1), f"{binomtest(gained, changed).pvalue if changed else 1:.2g}"


def main():
    options = material.command_line(__doc__).parse_args()
    random = np.random.default_rng(options.seed)
    digits = material.load_digits(options)
    noises = [material.load(path) for path in find_audio(options.corpus / "noise" / "dev")]
    front_end = FrontEnd(
        "kaldi-mfcc", RATE, analysis_rate=RATE, cmn="utterance", deltas=2, delta_mode="centered"
    )
    recordings, bounds = zip(
        *(in_long_silence(d.samples, noises, random) for d in digits), strict=True
    )
    utterances = [material.features(front_end, samples).astype(float) for samples in recordings]
    material.print_heading(
        f"Recognition rate (%), {len(digits)} digits, mixed with recorded noise at {SNR_DB} dB",
        *("Gaussians for silence", "Baseline", "Segmentation model", "Cut at the true ends"),
        "p (sign test)",
    )
    for components in SILENCE_COMPONENTS:
        material.print_row(
            components, *compare(digits, utterances, bounds, components, options.seed)
        )


if __name__ == "__main__":
    main()
