"""Correction tables from stereo frames: SDCN, then FCDCN by EM (Liu, Stern, Huang and Acero, 1993).

For clean x and degraded z, over the frames of SNR bin l, starting from r[k, l] = the mean of x - z:

    E   f[k] ∝ exp(-|z + r[k, l] - c[k]|² / 2σ²[l])
    M   r[k, l] = Σ f[k] (x - z) / Σ f[k],    σ²[l] = the mean of f[k] (x - z - r[k, l])²

The refined form also learns where each codeword lies among the degraded frames and how often it
occurs, and lets neighbouring bins share frames. All of it is in units of the model's `scale`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from streamfe.compensation.selection import CUE_POLE
from streamfe.engine.archive import Arrays
from streamfe.training.clusters import Table, squared_distances
from streamfe.training.features import Example

SNR_BINS = 30
_ITERATIONS = 3
_ASSUMED = 5.0  # frames' worth of the coarser estimate, which is all that an empty cell has
_LEAST_VARIANCE = 0.02
_SHARING_DB = 1.5
_SHAPE_WEIGHT = 0.2  # low, because an unknown microphone changes the shape too
_RESTORED = 0.25  # how much of the lost spread is given back, as an exponent


class _Bins:
    """Sums over the frames of each SNR bin, and with `sharing` of its neighbours too."""

    def __init__(self, snr_db: Table, sharing: bool) -> None:
        self.of_frame = np.clip(np.floor(snr_db + 0.5), 0, SNR_BINS - 1).astype(int)
        self.members = [np.flatnonzero(self.of_frame == at) for at in range(SNR_BINS)]
        apart = np.subtract.outer(np.arange(SNR_BINS), np.arange(SNR_BINS))
        self.shares = np.exp(-0.5 * (apart / _SHARING_DB) ** 2) if sharing else np.eye(SNR_BINS)

    def count(self, weights: Table) -> Table:
        """(bins, codewords) for weights of (frames, codewords)."""
        return np.asarray(self.shares @ [weights[rows].sum(axis=0) for rows in self.members])

    def mean(self, weights: Table, values: Table, otherwise: Table) -> Table:
        """(bins, codewords, dim) for values of (frames, dim)."""
        sums = np.tensordot(self.shares, [weights[i].T @ values[i] for i in self.members], 1)
        counts = self.count(weights)[..., None]
        return np.asarray((sums + _ASSUMED * otherwise) / (counts + _ASSUMED))

    def distances(self, frames: Table, centres: Table) -> Table:
        """From each frame to the centres of its bin."""
        result = np.empty((len(frames), centres.shape[1]), np.float32)
        for rows, of_bin in zip(self.members, centres, strict=True):
            result[rows] = squared_distances(frames[rows], of_bin)
        return result


def fit_environment(
    examples: Sequence[Example], codebook: Table, scale: Table, refined: bool
) -> Arrays:
    """One environment's row of each of a model's tables."""
    x = np.concatenate([e.clean for e in examples]) / scale.astype(np.float32)
    z = np.concatenate([e.heard[:, : len(scale)] for e in examples]) / scale.astype(np.float32)
    bins = _Bins(np.concatenate([e.snr_db for e in examples]), sharing=refined)
    every, dim = np.ones((len(z), 1), np.float32), z.shape[1]

    def variance(squares: Table) -> Table:
        means = bins.mean(every, squares.sum(axis=1, keepdims=True) / dim, np.array(0.3))
        return np.maximum(means[:, 0, 0], _LEAST_VARIANCE)

    sdcn = bins.mean(every, x - z, (x - z).mean(axis=0))
    corrections = np.repeat(sdcn, len(codebook), axis=1)
    centres, penalties = codebook - corrections, np.zeros(corrections.shape[:2])
    variances = variance(bins.distances(x - z, sdcn))
    for iteration in range(_ITERATIONS + 1):
        scores = bins.distances(z, centres) / (2 * variances[bins.of_frame, None])
        if refined and iteration == 0:  # the clean partner tells the codeword best
            scores = squared_distances(x, codebook) / 0.8
        scores += penalties[bins.of_frame]
        scores = np.maximum(scores.min(axis=1, keepdims=True) - scores, -30)
        posteriors = softmax(scores.astype(np.float32), axis=1)
        if iteration == _ITERATIONS:
            break
        corrections = bins.mean(posteriors, x - z, sdcn)
        if refined:
            centres = bins.mean(posteriors, z, codebook - sdcn)
            variances = variance(posteriors * bins.distances(z, centres))
            counts = bins.count(posteriors) / bins.shares.sum(axis=1)[:, None] + 0.2
            penalties = dim / 2 * np.log(variances)[:, None] - np.log(counts / counts.sum())
        else:
            centres = codebook - corrections
            variances = variance(posteriors * bins.distances(x - z, corrections))

    tables = {
        "sdcn": sdcn[:, 0],
        "corrections": corrections,
        "centres": centres,
        # The paper compares environments by plain distance, whatever their variances.
        "precisions": 0.5 / variances if refined else np.ones(SNR_BINS),
        "penalties": penalties,
    }
    if refined:
        for rows, of_bin in zip(bins.members, corrections, strict=True):
            z[rows] += posteriors[rows] @ of_bin
        ratio = (x.std(axis=0) + 1e-3) / (z.std(axis=0) + 1e-3)
        tables["gains"] = np.clip(ratio, 0.5, 2) ** _RESTORED
    return _rounded(tables)


def fit_cues(examples: Sequence[Example], scale: Table, cepstral: bool) -> Arrays:
    """One environment's Gaussians for the cues of `compensation/selection.py`."""
    dim, parts = len(scale), []
    for example in examples:
        raw = (example.heard[:, :dim] + example.heard[:, dim:]) / scale
        parts.append(np.hstack([raw, lfilter([1, -1], [1, -CUE_POLE], raw - raw[:1], axis=0)]))
    cues = np.concatenate(parts)
    bins = _Bins(np.concatenate([e.snr_db for e in examples]), sharing=True)
    every = np.ones((len(cues), 1))
    means, squares = (bins.mean(every, x, x.mean(axis=0))[:, 0] for x in (cues, cues**2))
    variances = np.maximum(squares - means**2, _LEAST_VARIANCE / 4)
    # The input's gain must not count. It moves c0 alone, but all of a filter bank's values.
    weights = np.r_[0, np.full(dim - 1, _SHAPE_WEIGHT * cepstral), np.ones(dim)]
    penalties = np.log(variances) @ weights / 2
    return _rounded(
        {
            "cue_means": means,
            "cue_precisions": weights / (2 * variances),
            "cue_penalties": penalties,
        }
    )


def _rounded(tables: Arrays) -> Arrays:
    """Steps of 1/256 are far below what matters, and they make the file much smaller."""
    return {name: (np.round(t * 256) / 256).astype(np.float16) for name, t in tables.items()}
