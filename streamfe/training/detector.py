"""Training the speech detector of `detection/learned.py` on simulated scenes, with PyTorch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from streamfe.audio.samples import FULL_SCALE
from streamfe.detection.cues import CUES, FIRST_STEP_S, STEP_S, Cues
from streamfe.engine.archive import Arrays
from streamfe.engine.compiler import call
from streamfe.engine.lanes import LANES, Floats
from streamfe.errors import AudioError
from streamfe.training.recordings import Report, silently
from streamfe.training.recurrent import Descent, Net
from streamfe.training.scenes import HOP, Scenes, bridged, label
from streamfe.training.silero import RATE, Silero
from streamfe.training.simulation import Simulation

UNITS = 96
_SCENES = ((12, 0.85), (2, 0.15))  # their length in seconds, and their share of the hours
_BATCH, _CHUNK = 48, 100  # scenes at once, and the steps that a gradient reaches back
_TURN_GAP = 150  # hops: a shorter pause belongs to the turn around it
_LEAST_SPEECH = 500  # hops
_CUE_STEP = 0.125  # cues wait in memory as bytes, in steps of about half a decibel
_INPUT_SCALE = 0.5  # brings the cues to a spread of about 1


@dataclass(frozen=True)
class Examples:
    cues: NDArray[np.int8]  # (scenes, steps, CUES)
    targets: NDArray[np.bool_]  # (scenes, steps, 2): in a word, and in a turn


def cues_of(samples: Floats) -> Floats:
    """A recording's cues from a cold start, as the detector's stage measures them."""
    cues, step, first = Cues(RATE), round(STEP_S * RATE), round(FIRST_STEP_S * RATE)
    out = np.empty((max((len(samples) - first) // step + 1, 0), CUES), np.float32)
    audio = np.pad(samples * np.float32(FULL_SCALE), (cues.length - first, LANES))
    call(Cues.measure_all, cues, audio, step, out)
    return out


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


def fit(groups: Sequence[Examples], epochs: float, seed: int, report: Report) -> Arrays:
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    random, net = np.random.default_rng(seed), Net(CUES, 2, UNITS)
    plan = [g for g in groups for _ in range(max(math.ceil(epochs * len(g.cues) / _BATCH), 4))]
    total = sum(examples.cues.shape[1] // _CHUNK for examples in plan)
    descent = Descent(net, total, peak_rate=3e-3)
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
            descent.step(functional.binary_cross_entropy_with_logits(logits, wanted))
        report("Training the detector", descent.done, total)
    net.rescale_inputs(torch.full([CUES], _INPUT_SCALE), torch.zeros(CUES))
    return net.stored()


def train_detector(
    utterances: Sequence[Floats],
    sounds: Sequence[Simulation],
    *,
    hours: float,
    epochs: float,
    seed: int = 0,
    report: Report = silently,
) -> Arrays:
    """A detector's weights, from clean speech at 16 kHz and from rooms and sounds without any."""
    teacher, speech = Silero(), []
    for samples in utterances:
        speech.append(label(samples, teacher))
        report("Labelling", len(speech), len(utterances))
    if sum(int(utterance.speech.sum()) for utterance in speech) < _LEAST_SPEECH:
        raise AudioError("the clean audio has under 5 s of speech: a detector needs hours of it")
    scenes = Scenes(speech, sounds, np.random.default_rng(seed))
    return fit(simulate(scenes, hours, seed, report), epochs, seed, report)
