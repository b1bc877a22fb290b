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
_SCENE_S = 12
_BATCH, _CHUNK = 48, 100  # scenes at once, and the steps that a gradient reaches back
_TURN_GAP = 100  # hops: a shorter pause belongs to the turn around it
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


def simulate(scenes: Scenes, hours: float, seed: int, report: Report) -> Examples:
    count, steps = max(round(hours * 3600 / _SCENE_S), 1), round(_SCENE_S / STEP_S)
    examples = Examples(np.empty((count, steps, CUES), np.int8), np.empty((count, steps, 2), bool))
    for index in range(count):
        scene = scenes.draw(_SCENE_S * RATE // HOP + 1, np.random.default_rng([seed, index]))
        examples.cues[index] = np.rint(cues_of(scene.samples) / _CUE_STEP).clip(-127, 127)
        # A step is labelled by the hop at the centre of its window, and there are two to a step.
        for column, flags in enumerate((scene.speech, bridged(scene.speech, _TURN_GAP))):
            examples.targets[index, :, column] = flags[1::2]
        report("Simulating", index + 1, count)
    return examples


def fit(examples: Examples, epochs: float, seed: int, report: Report) -> Arrays:
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    random, net = np.random.default_rng(seed), Net(CUES, 2, UNITS)
    count, steps, _ = examples.cues.shape
    batches = max(math.ceil(epochs * count / _BATCH), 4)
    total = batches * (steps // _CHUNK)
    descent = Descent(net, total, peak_rate=3e-3)
    state: Any = None
    for _ in range(batches):
        chosen = random.integers(count, size=_BATCH)
        cues, targets = (torch.from_numpy(a[chosen]) for a in (examples.cues, examples.targets))
        if state:
            # Most scenes start cold. The rest follow another, as when a stream's room changes.
            warm = torch.from_numpy(random.random((_BATCH, 1)) < 0.3)
            state = tuple(part * warm for part in state)
        for start in range(0, steps, _CHUNK):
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
