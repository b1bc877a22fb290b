"""What training asks of the network's output.

Squared error alone gives features that are too smooth and too close to the mean, which a recogniser
hears as other sounds. So the loss also asks that a Gaussian mixture of clean speech, over the
features and their derivatives, classify each output frame as it does the clean one. Where there
are transcripts, `senones.py` adds a recogniser's verdict.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from streamfe.training.clusters import fit_mixture
from streamfe.training.features import Example
from streamfe.training.recordings import UNLABELLED

_CLASSES = 256
_SHARPNESS = 0.35  # softens the mixture's posteriors, whose dimensions are not independent
_CLASS_WEIGHT = 0.4
_SENONE_WEIGHT = 0.2
_SECOND = 0.7  # brings second differences to the spread of the others


def _with_derivatives(x: Tensor) -> Tensor:
    """Features beside their first and second differences, scaled to about the same spread."""
    first = x[:, 5:-1] - x[:, 1:-5]
    second = (x[:, 6:] - x[:, 2:-4]) - (x[:, 4:-2] - x[:, :-6])
    return torch.cat([x[:, 3:-3], first, _SECOND * second], -1)


class Loss:
    """Squared error, plus the disagreement of a mixture and, with labels, the senone loss."""

    def __init__(self, examples: Sequence[Example], deviation: Tensor, seed: int) -> None:
        some = examples[:: max(len(examples) // 60, 1)]
        clean = torch.cat([torch.tensor(e.clean) for e in some]).float() / deviation
        frames = _with_derivatives(clean[None])[0].numpy()
        classes = min(_CLASSES, len(frames) // 100)
        weights, means, variances = fit_mixture(frames, classes, np.random.default_rng(seed))
        offsets = np.log(weights) - (means**2 / variances + np.log(variances)).sum(axis=1) / 2
        self.offsets = _SHARPNESS * torch.tensor(offsets).float()
        self.weights = (
            _SHARPNESS * torch.tensor(np.hstack([means / variances, -0.5 / variances])).float()
        )
        self.units = torch.cat([deviation, deviation, deviation / _SECOND])
        self.senone_loss = None
        if any(e.labels.max() != UNLABELLED for e in examples):
            from streamfe.training.senones import SenoneLoss

            self.senone_loss = SenoneLoss()

    def classify(self, x: Tensor) -> Tensor:
        return functional.linear(torch.cat([x, x * x], -1), self.weights, self.offsets)

    def __call__(self, output: Tensor, clean: Tensor, valid: Tensor, labels: Tensor) -> Tensor:
        rows = valid[:, 6:].flatten().nonzero()[:, 0]
        if len(rows) < 2:
            return 0 * output.sum()
        output, clean = (_with_derivatives(x).flatten(0, 1)[rows] for x in (output, clean))
        loss = functional.mse_loss(output, clean)
        loss += _CLASS_WEIGHT * functional.cross_entropy(
            self.classify(output), self.classify(clean).softmax(-1)
        )
        if self.senone_loss:
            loss += _SENONE_WEIGHT * self.senone_loss(
                output * self.units, labels[:, 3:-3].flatten()[rows].long()
            )
        return loss
