"""Training the network of `environment/neural.py`, with PyTorch."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from streamfe.engine.archive import Arrays
from streamfe.environment.model import NETWORK_SPAN, Model
from streamfe.training.features import Example
from streamfe.training.loss import Loss
from streamfe.training.recordings import Report

UNITS = 192
_BATCH, _CHUNK = 32, 100  # streams at once, and the frames that a gradient reaches back
_INTERLEAVED = 6  # batches take turns, so that successive steps see different environments


class Net(nn.Module):  # type: ignore[misc]
    def __init__(self, inputs: int, dim: int, units: int) -> None:
        super().__init__()
        self.input = nn.Linear(inputs, units)
        self.lstm = nn.LSTM(units, units, batch_first=True)
        self.hidden = nn.Linear(2 * units, units)
        self.output = nn.Linear(units, dim)

    def forward(self, inputs: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """Corrections, in deviations, for (streams, frames, inputs)."""
        a = self.input(inputs).relu()
        h, state = self.lstm(a, state)
        return self.output(self.hidden(torch.cat([a, h], -1)).relu()), state

    def arrays(self) -> dict[str, Tensor]:
        lstm = dict(self.lstm.named_parameters())
        arrays = {
            "gate_weights": torch.cat([lstm["weight_ih_l0"], lstm["weight_hh_l0"]], 1),
            "gate_bias": lstm["bias_ih_l0"] + lstm["bias_hh_l0"],
        }
        for name in ("input", "hidden", "output"):
            layer = getattr(self, name)
            arrays |= {f"{name}_weights": layer.weight, f"{name}_bias": layer.bias}
        return {name: array.detach() for name, array in arrays.items()}

    @classmethod
    def of(cls, model: Model) -> "Net":
        units, inputs = model["input_weights"].shape
        net = cls(inputs, len(model["mean"]), units)
        state = {
            "lstm.weight_ih_l0": model["gate_weights"][:, :units],
            "lstm.weight_hh_l0": model["gate_weights"][:, units:],
            "lstm.bias_ih_l0": model["gate_bias"],
            "lstm.bias_hh_l0": 0 * model["gate_bias"],
        }
        for name in ("input", "hidden", "output"):
            state |= {
                f"{name}.weight": model[f"{name}_weights"],
                f"{name}.bias": model[f"{name}_bias"],
            }
        net.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
        return net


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
    examples: Sequence[Example], base: Model, epochs: float, seed: int, report: Report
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
        _rescale_inputs(net, spread, centre)

    batch_frames = min(_BATCH, len(examples)) * _CHUNK
    total = max(math.ceil(epochs * sum(len(e.clean) for e in examples) / batch_frames), 20)
    optimisers = _optimisers(net)
    peak = 3e-4 if tuning else 3e-3
    # bfloat16 is much faster where the processor has it, and very slow elsewhere.
    fast = bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    states: dict[int, Any] = {}
    steps = _steps(examples, np.random.default_rng(seed))
    for done, (slot, start, batch) in zip(range(1, total + 1), steps, strict=False):
        heard = _window([e.heard for e in batch], start, _CHUNK + NETWORK_SPAN - 1)
        clean = _window([e.clean for e in batch], start, _CHUNK) / deviation
        valid = torch.arange(start, start + _CHUNK) < torch.tensor([[len(e.clean)] for e in batch])
        with torch.autocast("cpu", torch.bfloat16, enabled=fast):
            correction, state = net(
                (splice(heard) - centre) / spread, states[slot] if start else None
            )
        states[slot] = tuple(part.detach() for part in state)
        net.zero_grad()
        loss(
            heard[:, :_CHUNK, :dim] / deviation + correction.float(),
            clean,
            valid,
            _window([e.labels for e in batch], start, _CHUNK),
        ).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0, error_if_nonfinite=True)
        for optimiser in optimisers:
            # Up over the first twentieth of the steps, then straight down.
            optimiser.param_groups[0]["lr"] = peak * min(20 * done / total, 1.02 - done / total)
            optimiser.step()
        report("Training the network", done, total)
    _rescale_inputs(net, 1 / spread, -centre / spread)
    return {name: array.numpy().astype(np.float16) for name, array in net.arrays().items()}


def _optimisers(net: Net) -> list[torch.optim.Optimizer]:
    """Muon (Jordan et al., 2024) for the inner matrices, and AdamW for the rest."""
    inner = {name: p for name, p in net.named_parameters() if p.ndim == 2 and "output" not in name}
    rest = [p for name, p in net.named_parameters() if name not in inner]
    return [
        torch.optim.Muon(inner.values(), weight_decay=0.1, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(rest, weight_decay=0),
    ]


def _rescale_inputs(net: Net, scale: Tensor, offset: Tensor) -> None:
    """Make the network give for x what it gave for scale * x + offset."""
    with torch.no_grad():
        net.input.bias += net.input.weight @ offset
        net.input.weight *= scale
