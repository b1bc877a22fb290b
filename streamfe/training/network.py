"""Training the network of `compensation/neural.py`, with PyTorch."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from streamfe.compensation.model import NETWORK_SPAN, Model
from streamfe.engine.archive import Arrays
from streamfe.training.features import Example
from streamfe.training.loss import Loss
from streamfe.training.recordings import Report
from streamfe.training.recurrent import Descent, Net

UNITS = 192
_BATCH, _CHUNK = 32, 100  # streams at once, and the frames that a gradient reaches back
_INTERLEAVED = 6  # batches take turns, so that successive steps see different environments


def splice(inputs: Tensor) -> Tensor:
    """Each frame beside those that the network looks ahead to, so with fewer frames."""
    length = inputs.shape[1] - NETWORK_SPAN + 1
    return torch.cat([inputs[:, i : i + length] for i in range(NETWORK_SPAN)], -1)


def _steps(
    examples: Sequence[Example], random: np.random.Generator
) -> Iterator[tuple[int, int, list[Example]]]:
    """Without end: a slot for the recurrent state, a first frame, and a batch of streams."""
    while True:
        order = [examples[i] for i in random.permutation(len(examples))]
        batches = [order[i : i + _BATCH] for i in range(0, len(order), _BATCH)]
        slots: list[Iterator[tuple[int, list[Example]]]] = [
            (
                (start, batch)
                for batch in batches[slot::_INTERLEAVED]
                for start in range(0, max(len(e.clean) for e in batch), _CHUNK)
            )
            for slot in range(_INTERLEAVED)
        ]
        active = list(range(_INTERLEAVED))
        while active:
            slot = active[random.integers(len(active))]
            if item := next(slots[slot], None):
                yield slot, *item
            else:
                active.remove(slot)


def _window(arrays: list[Any], start: int, length: int) -> Tensor:
    """Frames from `start` on of each stream, whose last frame repeats past its end."""
    rows = np.arange(start, start + length)
    return torch.from_numpy(np.stack([a.take(rows, axis=0, mode="clip") for a in arrays])).float()


def train_network(
    examples: Sequence[Example],
    base: Model,
    epochs: float,
    seed: int,
    report: Report,
    rate: float | None = None,
) -> Arrays:
    """A new network, or that of `base` fine-tuned, as a model's arrays."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    deviation = torch.tensor(base["deviation"]).float()
    dim, loss = len(deviation), Loss(examples, deviation, seed)
    sample = torch.cat([torch.tensor(e.heard[::20]).float() for e in examples])
    centre, spread = (x.repeat(NETWORK_SPAN) for x in (sample.mean(0), sample.std(0) + 0.05))
    tuning = "network" in base.parts
    net = Net.of(base) if tuning else Net(len(centre), dim, UNITS)
    if tuning:
        net.rescale_inputs(spread, centre)

    batch_frames = min(_BATCH, len(examples)) * _CHUNK
    total = max(math.ceil(epochs * sum(len(e.clean) for e in examples) / batch_frames), 20)
    descent = Descent(net, total, peak_rate=rate or (3e-4 if tuning else 3e-3))
    states: dict[int, Any] = {}
    steps = _steps(examples, np.random.default_rng(seed))
    for done, (slot, start, batch) in zip(range(1, total + 1), steps, strict=False):
        heard = _window([e.heard for e in batch], start, _CHUNK + NETWORK_SPAN - 1)
        clean = _window([e.clean for e in batch], start, _CHUNK) / deviation
        valid = torch.arange(start, start + _CHUNK) < torch.tensor([[len(e.clean)] for e in batch])
        inputs = (splice(heard) - centre) / spread
        correction, states[slot] = descent.forward(inputs, states[slot] if start else None)
        output = heard[:, :_CHUNK, :dim] / deviation + correction
        descent.step(loss(output, clean, valid, _window([e.labels for e in batch], start, _CHUNK)))
        report("Training the network", done, total)
    net.rescale_inputs(1 / spread, -centre / spread)
    return net.stored()
