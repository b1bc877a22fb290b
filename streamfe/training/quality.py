"""Trains the network of `quality/network.py` on simulated scenes, whose truth is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy import signal

from streamfe.engine.archive import Arrays
from streamfe.engine.lanes import Floats
from streamfe.frontend import FrontEnd
from streamfe.quality import network
from streamfe.quality.bands import CONFIG, RATE, ROWS, above_rumble, decibels, powers
from streamfe.training import faults
from streamfe.training.simulation import (
    Simulation,
    babble,
    excerpt,
    reverberate,
    rms,
    telephone,
    with_rms,
)
from streamfe.training.surroundings import Surroundings

SECONDS = 6  # of a scene
SNR_DB, C50_DB = (-15, 45), (-5, 30)  # the ends of the scales
_MOST_OWN_NOISE = 10**-3.1  # as a share of a recording's power, for it to count as clean
_STEP_DB = 0.5  # the contrasts are kept in bytes
_BATCH = 24


class Scenes:
    def __init__(self, speech: Sequence[Floats], sounds: Simulation, random: Generator) -> None:
        self._random = random
        self._front_end = FrontEnd(CONFIG, RATE, detector="energy", audio=False)
        measured = ((with_rms(x, 0.05), self._own_noise(x)) for x in speech)
        self._speech = [(x, own) for x, own in measured if own < _MOST_OWN_NOISE]
        self._rooms = sounds.responses
        self._surroundings = around = Surroundings([sounds], RATE)
        crowds = [babble(speech, RATE, random) for _ in range(24)]
        self._noises = [
            *(around.noise(random) for _ in range(200)),
            *crowds,
            *(reverberate(crowd, around.room(random)) for crowd in crowds),
            *(reverberate(crowd, around.room(random)) for crowd in crowds),
            *sounds.noises,
        ]

    def _bands(self, samples: Floats) -> Floats:
        rows = [self._front_end.push(samples).features, self._front_end.flush().features]
        return powers(np.concatenate(rows))

    def _own_noise(self, samples: Floats) -> float:
        """Its power as a share of the recording's, from the quietest tenths of a second."""
        power = above_rumble(self._bands(samples))
        tenths = power[: len(power) // 10 * 10].reshape(-1, 10).mean(axis=1)
        return float(np.percentile(tenths, 3) / power.mean())

    def _pick(self, choices: Sequence[Floats]) -> Floats:
        return choices[int(self._random.integers(len(choices)))]

    def _talk(self, recording: Floats) -> Floats:
        """A scene and the second before it: one voice at some speed, which may pause."""
        random, length = self._random, (SECONDS + 1) * RATE
        talk = excerpt(recording, length * 5 // 4, random)
        if random.random() < 0.5:
            talk = signal.resample_poly(talk, 8, random.choice([6, 7, 9])).astype(np.float32)
        talk = talk[:length]
        if random.random() < 0.4:
            start = random.integers(-2 * RATE, length)
            stop = start + random.integers(RATE, 6 * RATE)
            ramp = RATE // 25
            times = np.arange(length, dtype=np.float32)
            talk = talk * np.clip(np.maximum(start - times, times - stop) / ramp, 0, 1)
        return np.asarray(talk, np.float32)

    def _room(self) -> Floats:
        random, kind = self._random, self._random.random()
        if kind < 0.3:
            return np.ones(1, np.float32)
        if kind < 0.65:
            return self._pick(self._rooms)
        if kind < 0.85:
            return self._surroundings.room(random)
        return faults.diffuse_room(random.uniform(0.15, 1.5), random.uniform(-10, 8), random)

    def _background(self, level: float) -> Floats:
        random, length = self._random, SECONDS * RATE
        noise = excerpt(self._pick(self._noises), length, random)
        snr_db = random.uniform(-6, 28) if random.random() < 0.7 else random.uniform(28, 55)
        noise = with_rms(noise, level * 10 ** (-snr_db / 20))
        if random.random() < 0.25:  # it starts or stops
            cut = random.integers(length)
            noise[slice(cut) if random.random() < 0.5 else slice(cut, None)] *= 0.02
        return noise

    def _line(self, *signals: Floats) -> list[Floats]:
        """The same microphone and band for each."""
        random, kind = self._random, self._random.random()
        response = self._surroundings.microphone(random, spread_db=4)
        if kind < 0.35:
            return list(signals)
        if kind < 0.5:
            band = signal.firwin(127, (250, 3600), fs=RATE, pass_zero=False)
            response = np.asarray(np.convolve(response, band))
        elif kind < 0.56:
            response = telephone(response, RATE)
        elif kind < 0.68:
            response = faults.muffled(
                response, random.uniform(800, 4000), random.choice([4, 8, 16])
            )
        response = (response / np.abs(np.fft.rfft(response)).max()).astype(np.float32)
        return [reverberate(samples, response) for samples in signals]

    def draw(self) -> tuple[list[network.View], Floats]:
        """Each second's view, and its SNR, C50, fidelity and the weight of the last two."""
        random = self._random
        recording, own_share = self._speech[random.integers(len(self._speech))]
        talk, room = self._talk(recording), self._room()
        spoken = talk[RATE:]
        speech = reverberate(talk, room)
        speech = speech[RATE:] * np.float32(rms(talk) / max(rms(speech), 1e-9))
        speech, noise = self._line(speech, self._background(0.05))
        heard = speech + noise
        if random.random() < 0.1:
            heard = faults.clipped(heard, random.uniform(1, 45))
        if random.random() < 0.1:
            heard = faults.with_dropouts(heard, random.uniform(1, 20), random)
        if random.random() < 0.06:  # a gate, as on many calls
            tenths = np.abs(heard).reshape(-1, RATE // 50).mean(axis=1)
            heard = heard * np.repeat(tenths > 0.03 * tenths.max(), RATE // 50)
        spoken, speech, noise, heard = (
            self._bands(x).reshape(SECONDS, ROWS, -1) for x in (spoken, speech, noise, heard)
        )
        speech_power, noise_power = (above_rumble(x.mean(axis=1)) for x in (speech, noise))
        # What the recording itself holds between words is noise too.
        own = speech_power.max() * max(own_share / 2, 2e-5)
        snr_db = decibels(speech_power - 4 * own) - decibels(noise_power + own)
        weight = np.clip((decibels(above_rumble(spoken.mean(axis=1))) + 45) / 12, 0, 1)
        truth = [
            np.clip(snr_db, *SNR_DB),
            np.full(SECONDS, np.clip(faults.c50_of(np.pad(room, (0, RATE // 10))), *C50_DB)),
            _fidelity(spoken, heard),
            weight,
        ]
        return [network.view(second) for second in heard], np.array(truth, np.float32).T


def _fidelity(spoken: Floats, heard: Floats) -> Floats:
    """After STOI (Taal, Hendriks, Heusdens and Jensen, 2011), on the top 35 dB of each band."""
    courses = []
    for bands in (spoken, heard):
        bands = bands.reshape(SECONDS, ROWS, -1, 4).sum(axis=3)
        peaks = bands.max(axis=1, keepdims=True)
        course = np.log(bands + 3e-4 * peaks + 1e-6 * peaks.max(axis=2, keepdims=True))
        course -= course.mean(axis=1, keepdims=True)
        courses.append(course / np.sqrt((course**2).sum(axis=1, keepdims=True) + 1))
    return np.asarray((courses[0] * courses[1]).sum(axis=1).mean(axis=1))


def outputs_of(layers: Any, contrast_db: Any, shape_db: Any, level_db: Any) -> Any:
    """What `Estimator` computes, for a batch of whole scenes."""
    scenes, seconds = level_db.shape
    groups = (contrast_db / 10 + 1).reshape(-1, ROWS, network.GROUPS, network.GROUP).transpose(1, 2)

    def windows(x: Any, size: int, step: int) -> Any:
        count = (x.shape[2] - size) // step + 1
        steps = x.reshape(*x.shape[:2], x.shape[2] // step, -1)
        parts = [steps[:, :, n : n + count] for n in range(-(-size // step))]
        return torch.cat(parts, dim=3)[..., : size * x.shape[3]]

    patches = layers["patches"](windows(groups, network.PATCH_ROWS, network.PATCH_STEP)).relu()
    runs = layers["runs"](windows(patches, network.RUN, network.RUN_STEP)).relu()
    moments = layers["moments"](runs.transpose(1, 2).flatten(2)).relu()
    pooled = [moments.mean(dim=1), moments.amax(dim=1), shape_db.flatten(0, 1) / 20 + 1]
    summary = layers["summary"](torch.cat(pooled, dim=1)).relu().reshape(scenes, seconds, -1)

    before, moves = torch.zeros_like(summary), torch.zeros(scenes, seconds, network.PAST + 1)
    known = torch.arange(seconds).clamp(max=network.PAST)
    for age in range(1, network.PAST + 1):
        before[:, age:] += summary[:, :-age] / known[age:, None]
        moves[:, age:, age - 1] = ((level_db[:, :-age] - level_db[:, age:]) / 20).clamp(-2, 2)
    moves[..., network.PAST] = known / network.PAST
    hidden = layers["hidden"](torch.cat([summary, before, moves], dim=2)).relu()
    return layers["outputs"](hidden).float() * torch.from_numpy(network.OUTPUT_SCALES)


def examples(scenes: Scenes, count: int) -> list[Any]:
    contrasts, shapes, levels, truths = [], [], [], []
    for _ in range(count):
        views, truth = scenes.draw()
        contrasts.append(np.rint([view.contrast_db / _STEP_DB for view in views]).astype(np.int8))
        shapes.append([view.shape_db for view in views])
        levels.append(np.array([view.level_db for view in views], np.float32))
        truths.append(truth)
    return [torch.from_numpy(np.array(x)) for x in (contrasts, shapes, levels, truths)]


def train(data: list[Any], epochs: int) -> Arrays:
    torch.manual_seed(0)
    contrasts, shapes, levels, truths = data
    layers = torch.nn.ModuleDict({k: torch.nn.Linear(*v) for k, v in network.LAYERS.items()})
    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=0.05, fused=True)
    steps = epochs * -(-len(truths) // _BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 4e-3, total_steps=steps, pct_start=0.1
    )
    scales = torch.tensor([6, 6, 0.15])
    is_quick = bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    for _ in range(epochs):
        for batch in torch.randperm(len(truths)).split(_BATCH):
            contrast_db = contrasts[batch].to(torch.bfloat16 if is_quick else torch.float32)
            with torch.autocast("cpu", enabled=is_quick):
                outputs = outputs_of(layers, contrast_db * _STEP_DB, shapes[batch], levels[batch])
            truth, weight = truths[batch, :, :3], truths[batch, :, 3]
            losses = torch.nn.functional.smooth_l1_loss(
                outputs / scales, truth / scales, reduction="none", beta=0.5
            )
            optimiser.zero_grad()
            (losses[..., 0] + weight * losses[..., 1:].sum(dim=2)).mean().backward()
            torch.nn.utils.clip_grad_norm_(layers.parameters(), 1)
            optimiser.step()
            schedule.step()
    arrays = {}
    for name, layer in layers.items():
        arrays[f"{name}_weights"] = layer.weight.detach().numpy().T.astype(np.float16, order="C")
        arrays[f"{name}_bias"] = layer.bias.detach().numpy().astype(np.float16)
    return arrays
