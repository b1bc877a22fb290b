"""Codebooks and Gaussian mixtures of clean speech."""

import warnings
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

Table: TypeAlias = NDArray[Any]
_MAX_FRAMES = 60_000  # more change the result little


def _thinned(frames: Table) -> Table:
    return frames[:: -(-len(frames) // _MAX_FRAMES)].astype(np.float32)


def fit_codebook(frames: Table, size: int, random: np.random.Generator) -> Table:
    with warnings.catch_warnings(action="ignore"):  # an empty cluster keeps its place
        return np.asarray(kmeans2(_thinned(frames), size, iter=15, minit="points", seed=random)[0])


def squared_distances(frames: Table, centres: Table) -> Table:
    """From each frame to each centre."""
    products = frames @ centres.T
    return np.asarray((frames**2).sum(axis=1)[:, None] - 2 * products + (centres**2).sum(axis=1))


def fit_mixture(
    frames: Table, size: int, random: np.random.Generator
) -> tuple[Table, Table, Table]:
    """The weights, means and diagonal variances, by EM from a codebook."""
    frames = _thinned(frames)
    spread = frames.std(axis=0) + 1e-3
    means = fit_codebook(frames / spread, size, random) * spread
    variances, weights = np.tile(spread**2 / 2, (size, 1)), np.full(size, 1 / size, np.float32)
    for _ in range(6):
        offsets = np.log(weights) - (means**2 / variances + np.log(variances)).sum(axis=1) / 2
        scores = frames @ (means / variances).T - frames**2 @ (0.5 / variances).T + offsets
        posteriors = softmax(np.maximum(scores - scores.max(axis=1, keepdims=True), -30), axis=1)
        counts = posteriors.sum(axis=0)[:, None] + 1e-3
        means = posteriors.T @ frames / counts
        variances = np.maximum(posteriors.T @ frames**2 / counts - means**2, 0.03 * spread**2)
        weights = np.maximum(counts[:, 0] / counts.sum(), 1e-5)
    return weights, means, variances
