"""Training the speech detector of `detection/learned.py` on simulated scenes, with PyTorch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from streamfe.detection.cues import CUES, FIRST_STEP_S, STEP_S, Cues
from streamfe.detection.model import CONVOLUTIONS, OUTPUTS, PATTERNS, DetectorModel
from streamfe.engine.archive import Arrays
from streamfe.engine.compiler import call
from streamfe.engine.framing import FULL_SCALE
from streamfe.engine.lanes import LANES, Floats
from streamfe.errors import AudioError
from streamfe.training.recordings import Report
from streamfe.training.recurrent import Descent, Net
from streamfe.training.scenes import HOP, Labelled, Scenes, bridged, label
from streamfe.training.silero import RATE, Silero

UNITS = 96
_SCENES = ((12, 0.85), (2, 0.15))  # their length in seconds, and their share of the hours
_BATCH, _CHUNK = 48, 100  # scenes at once, and the steps that a gradient reaches back
_TURN_GAP = 150  # hops: a shorter pause belongs to the turn around it
# A false start costs a whole pause, and a late one is mended by the lead-in, so speech weighs less
# than other sound. But a word at the very start may be all that a recording holds.
_SPEECH_DISCOUNT, _OPENING_WEIGHT = 0.4, 2.0
_FALSE_START_WEIGHT = 1.5
_LEAST_SPEECH = 500  # hops
_CUE_STEP = 0.125  # cues wait in memory as bytes, in steps of about half a decibel
_INPUT_SCALE = 0.5  # brings the cues to a spread of about 1


@dataclass(frozen=True)
class Examples:
    cues: NDArray[np.int8]  # (scenes, steps, CUES)
    targets: NDArray[np.bool_]  # (scenes, steps, 2): in a word, and in a turn


class DetectorNet(Net):
    def __init__(self) -> None:
        super().__init__(PATTERNS, OUTPUTS, UNITS)
        self.filters = nn.ModuleDict({c.name: nn.Linear(c.inputs, c.outputs) for c in CONVOLUTIONS})

    def forward(self, inputs: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        for name, width, stride, _, _ in CONVOLUTIONS:
            # Copies of slices, whose gradient is several times quicker than that of `unfold`.
            blocks = inputs.split(math.gcd(width, stride), -1)
            ahead, step = width // blocks[0].shape[-1], stride // blocks[0].shape[-1]
            starts = range(0, len(blocks) - ahead + 1, step)
            patches = torch.cat([block for i in starts for block in blocks[i : i + ahead]], -1)
            inputs = self.filters[name](patches.unflatten(-1, (-1, width))).relu().flatten(-2)
        return super().forward(inputs, state)

    def start_from(self, model: DetectorModel) -> None:
        filters = {
            f"filters.{name}.{theirs}": torch.tensor(model[f"{name}_{ours}"])
            for name in self.filters
            for theirs, ours in (("weight", "weights"), ("bias", "bias"))
        }
        filters[f"filters.{CONVOLUTIONS[0].name}.weight"] /= _INPUT_SCALE
        self.load_state_dict(Net.of(model).state_dict() | filters)

    def arrays(self) -> dict[str, Tensor]:
        arrays = super().arrays()
        for name, layer in self.filters.items():
            arrays |= {
                f"{name}_weights": layer.weight.detach(),
                f"{name}_bias": layer.bias.detach(),
            }
        return arrays


def cues_of(samples: Floats) -> Floats:
    """A recording's cues from a cold start, as the detector's stage measures them."""
    cues, step, first = Cues(RATE), round(STEP_S * RATE), round(FIRST_STEP_S * RATE)
    out = np.empty((max((len(samples) - first) // step + 1, 0), CUES), np.float32)
    audio = np.pad(samples * np.float32(FULL_SCALE), (cues.length - first, LANES))
    call(Cues.measure_all, cues, audio, step, out)
    return out


def labelled(utterances: Sequence[Floats], report: Report) -> list[Labelled]:
    teacher, speech = Silero(), []
    for samples in utterances:
        speech.append(label(samples, teacher))
        report("Labelling", len(speech), len(utterances))
    if sum(int(utterance.speech.sum()) for utterance in speech) < _LEAST_SPEECH:
        raise AudioError("the clean audio has under 5 s of speech: a detector needs hours of it")
    return speech


def simulate(scenes: Scenes, hours: float, seed: int, report: Report) -> list[Examples]:
    """Long scenes, and many short ones, from which it learns to start cold."""
    counts = [max(round(share * hours * 3600 / seconds), 1) for seconds, share in _SCENES]
    groups, done = [], 0
    for count, (seconds, _) in zip(counts, _SCENES, strict=True):
        shape = count, round(seconds / STEP_S)
        groups.append(Examples(np.empty((*shape, CUES), np.int8), np.empty((*shape, 2), bool)))
        for cues, targets in zip(groups[-1].cues, groups[-1].targets, strict=True):
            scene = scenes.draw(seconds * RATE // HOP + 1, np.random.default_rng([seed, done]))
            cues[:] = np.rint(cues_of(scene.samples) / _CUE_STEP).clip(-127, 127)
            # A step has two hops, and is labelled by the one at the centre of its window.
            targets[:] = np.column_stack([scene.speech, bridged(scene.speech, _TURN_GAP)])[1::2]
            report("Simulating", done := done + 1, sum(counts))
    return groups


def fit(
    groups: Sequence[Examples],
    epochs: float,
    seed: int,
    report: Report,
    base: DetectorModel | None = None,
) -> Arrays:
    """A network for `learned`, or from the weights of `base`, one for `learned-2`."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    random, net = np.random.default_rng(seed), DetectorNet()
    if base:
        net.start_from(base)
    plan = [g for g in groups for _ in range(max(math.ceil(epochs * len(g.cues) / _BATCH), 4))]
    total = sum(examples.cues.shape[1] // _CHUNK for examples in plan)
    descent = Descent(net, total, peak_rate=2e-3 if base else 3e-3)
    opening = _OPENING_WEIGHT * (torch.arange(_CHUNK) * STEP_S < 0.4)[:, None]
    state: Any = None
    for examples in (plan[index] for index in random.permutation(len(plan))):
        chosen = random.integers(len(examples.cues), size=_BATCH)
        cues, targets = (torch.from_numpy(a[chosen]) for a in (examples.cues, examples.targets))
        if state:
            # Most scenes start cold. The rest follow another, as when a stream's room changes.
            warm = torch.from_numpy(random.random((_BATCH, 1)) < 0.2)
            state = tuple(part * warm for part in state)
        for start in range(0, cues.shape[1], _CHUNK):
            inputs = cues[:, start : start + _CHUNK].float() * (_CUE_STEP * _INPUT_SCALE)
            logits, state = descent.forward(inputs, state)
            wanted = targets[:, start : start + _CHUNK].float()
            weights = 1 + wanted * (opening * (start == 0) - _SPEECH_DISCOUNT)
            if base:
                # A word's edges cost the same either way. Only a start outside any turn costs more.
                weights[..., 0] += _SPEECH_DISCOUNT * wanted[..., 0]
                weights[..., 0] += _FALSE_START_WEIGHT * (1 - wanted[..., 1])
            descent.step(functional.binary_cross_entropy_with_logits(logits, wanted, weights))
        report("Training the detector", descent.done, total)
    with torch.no_grad():
        net.filters[CONVOLUTIONS[0].name].weight *= _INPUT_SCALE
    return net.stored()
