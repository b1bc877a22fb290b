"""Left-to-right word models: trained by hmmlearn's Baum-Welch, and scored by Viterbi.

hmmlearn lets a path end in any state. Here it must end in the last one that it can reach.
"""

import logging

import numba
import numpy as np
from hmmlearn.hmm import CategoricalHMM, GaussianHMM

ITERATIONS = 8
VARIANCE_FLOOR = 0.01  # of the data's own variance, as is usual with HTK

# hmmlearn's warning about too few data counts the transitions that are fixed at zero.
logging.getLogger("hmmlearn").setLevel(logging.ERROR)


class _Chain:
    """A model without skips, whose subclasses give `log_emissions` for any number of frames."""

    def chain(self, stay):
        states = self.n_components
        self.startprob_ = np.eye(states)[0]
        self.transmat_ = stay * np.eye(states) + (1 - stay) * np.eye(states, k=1)
        self.transmat_[-1, -1] = 1
        return self

    def reestimate(self, utterances):
        self.fit(np.concatenate(utterances), [len(rows) for rows in utterances])
        self.transmat_[-1, -1] = 1  # also where no path stayed in it

    def _compute_log_likelihood(self, rows):
        scores = self.log_emissions(rows)
        last = min(len(rows), self.n_components) - 1
        scores[-1, np.arange(self.n_components) != last] = -np.inf
        return scores

    def viterbi(self, utterances):
        """Each utterance's best log likelihood, and the frame at which it enters each state."""
        with np.errstate(divide="ignore"):
            stay, move = np.log(np.diag(self.transmat_)), np.log(np.diag(self.transmat_, 1))
        results = [_viterbi(self.log_emissions(rows), stay, move) for rows in utterances]
        return np.array([score for score, _ in results]), [entries for _, entries in results]


class Discrete(_Chain, CategoricalHMM):
    def log_emissions(self, rows):
        return np.log(self.emissionprob_).T[rows[:, 0]]


class Gaussian(_Chain, GaussianHMM):
    @classmethod
    def start(cls, means, variances, stay):
        model = cls(len(means), n_iter=1, params="tmc", init_params="", covars_prior=0)
        model.n_features = len(means[0])
        model.means_, model.covars_ = np.array(means), np.array(variances)
        return model.chain(stay)

    def refine(self, utterances, floor):
        """Baum-Welch a step at a time, because hmmlearn has no floor for variances."""
        for _ in range(ITERATIONS):
            self.reestimate(utterances)
            self.covars_ = np.maximum(self._covars_, floor)
        return self

    def log_emissions(self, rows):
        return log_densities(rows, self.means_, self._covars_)


def log_densities(rows, means, variances):
    """Of diagonal Gaussians, less the term in 2π that all of them share."""
    constant = (means**2 / variances + np.log(variances)).sum(axis=1)
    return rows @ (means / variances).T - (rows**2 @ (1 / variances).T + constant) / 2


@numba.njit
def _viterbi(emissions, stay, move):
    frames, states = emissions.shape
    best = np.full(states, -np.inf)
    best[0] = emissions[0, 0]
    entries = np.zeros((states, states), np.int64)  # of the best path into each state
    for t in range(1, frames):
        for state in range(states - 1, -1, -1):
            best[state] += stay[state]
            if state and best[state - 1] + move[state - 1] > best[state]:
                best[state] = best[state - 1] + move[state - 1]
                for earlier in range(state):
                    entries[state, earlier] = entries[state - 1, earlier]
                entries[state, state] = t
            best[state] += emissions[t, state]
    last = min(frames, states) - 1
    return best[last], entries[last]


def _equal_parts(utterances, states):
    parts = zip(*(np.array_split(rows, states) for rows in utterances), strict=True)
    return [np.concatenate(part) for part in parts]


def train_discrete(utterances, states, symbols):
    prior = 0.05  # of a count, so that no symbol is impossible
    model = Discrete(
        states,
        n_features=symbols,
        emissionprob_prior=1 + prior,
        n_iter=ITERATIONS,
        params="te",
        init_params="",
    ).chain(stay=0.6)
    parts = _equal_parts(utterances, states)
    counts = np.array([np.bincount(part[:, 0], minlength=symbols) for part in parts]) + prior
    model.emissionprob_ = counts / counts.sum(axis=1, keepdims=True)
    model.reestimate(utterances)
    return model


def train_gaussian(utterances, states):
    floor = VARIANCE_FLOOR * np.concatenate(utterances).var(axis=0)
    parts = _equal_parts(utterances, states)
    variances = np.maximum([part.var(axis=0) for part in parts], floor)
    model = Gaussian.start([part.mean(axis=0) for part in parts], variances, stay=0.7)
    return model.refine(utterances, floor)


def recognise(models, utterances):
    return np.argmax([model.viterbi(utterances)[0] for model in models], axis=0)
