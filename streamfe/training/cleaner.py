"""Training the mask networks of `cleaning/` on simulated mixtures, with PyTorch."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from streamfe.cleaning.bands import BANDS, Bands
from streamfe.cleaning.echo import MICROPHONE_MEMORY, REFERENCE_MEMORY, LinearCanceller
from streamfe.cleaning.hop import History, Hop
from streamfe.cleaning.model import BAND_UNITS, CUES, HINTS, OUTPUTS, Task
from streamfe.cleaning.noise import Dereverberator
from streamfe.cleaning.transform import HOP, new_spectrum
from streamfe.engine.archive import Arrays
from streamfe.engine.compiler import call
from streamfe.engine.lanes import LANES, Floats, load, store
from streamfe.engine.structs import Struct, kernel
from streamfe.training.mixtures import Mixture, echo_mixture, noise_mixture
from streamfe.training.recordings import Report
from streamfe.training.recurrent import Descent, Net
from streamfe.training.scenes import Labelled, Scenes

# Of shape (hops, planes, BANDS). After the cues come the log power before the mask, the log power
# that is wanted, and whether the talker speaks.
Example = NDArray[np.int8]

UNITS = 192
_HOPS = 1200
_BATCH, _CHUNK = 48, 80  # scenes at once, and the hops that a gradient reaches back
_STEP = 0.125  # examples wait in memory as bytes, in steps of about half a decibel
_INPUT_SCALE = 0.3  # brings the cues to a spread of about 1
_COMPRESSION = 0.3  # of magnitudes, so that weak sounds count too (Braun and Tashev, 2021)
_LOST_SPEECH = {"echo": 2.5, "denoise": 1.5}  # how much more it costs than what is left in
_DECISION = {"echo": 0.02, "denoise": 0.003}  # the weight of knowing when the talker speaks


class MaskNet(Net):
    """The network of `cleaning/mask.py`. Its outputs are each band's logit, and the talker's."""

    def __init__(self, kinds: int) -> None:
        super().__init__(kinds * BANDS, OUTPUTS, UNITS)
        self.band = nn.Linear(kinds + HINTS, BAND_UNITS)
        self.gain = nn.Parameter(torch.randn(BAND_UNITS) * 0.3)

    def forward(self, inputs: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        outputs, state = super().forward(inputs, state)
        hints, speech = outputs.split([HINTS * BANDS, 1], -1)
        # With the planes first, the layer that all bands share is one matrix product.
        planes = torch.cat([inputs.to(hints.dtype), hints], -1).unflatten(-1, (-1, BANDS))
        planes = planes.movedim(-2, 0).flatten(1)
        units = torch.addmm(self.band.bias[:, None], self.band.weight, planes).relu()
        own = (self.gain[None] @ units).view(*inputs.shape[:-1], BANDS)
        return torch.cat([hints[..., :BANDS] + own, speech], -1), state

    def arrays(self) -> dict[str, Tensor]:
        band = {"band_weights": self.band.weight, "band_bias": self.band.bias}
        more = {name: a.detach() for name, a in (band | {"gain_weights": self.gain}).items()}
        return super().arrays() | more


class _Listener(Struct):
    """Runs the linear part of a step over a mixture, from a cold start."""

    def __init__(self, task: Task) -> None:
        self.linear = linear = LinearCanceller() if task == "echo" else Dereverberator()
        self.cues = linear.cues.values if isinstance(linear, LinearCanceller) else linear.cues
        self.hop = Hop(History(MICROPHONE_MEMORY), History(REFERENCE_MEMORY))
        self.wanted, self.spectrum, self.bands = History(4 * HOP), new_spectrum(), Bands()

    @kernel
    def listen(self, audio: Floats, planes: Floats, used: NDArray[np.bool_]) -> None:
        """Fill a row of `planes` for each hop in which the network would run."""
        hop = self.hop
        for row in range(len(planes)):
            for index, history in enumerate((hop.microphone, hop.reference, self.wanted)):
                history.write(hop.end, audio[index][hop.end : hop.end + HOP])
            hop.advance()
            used[row] = self.linear.subtract(hop) and not hop.is_muted
            for i in range(0, self.cues.size, LANES):
                store(planes[row], i, load(self.cues, i))
            self.wanted.analyse(hop.end, hop.transform, self.spectrum)
            self.bands.log_power(hop.spectrum, planes[row, len(self.cues)])
            self.bands.log_power(self.spectrum, planes[row, len(self.cues) + 1])


def example_of(task: Task, mixture: Mixture) -> Example:
    audio = np.array([mixture.microphone, mixture.reference, mixture.wanted], np.float32)
    planes = np.empty((len(mixture.speech), CUES[task] + 3, BANDS), np.float32)
    used = np.empty(len(planes), np.bool_)
    call(_Listener.listen, _Listener(task), audio, planes, used)
    planes[:, -1] = np.roll(mixture.speech, 1)[:, None]  # the hop at the centre of the window
    # Errors are weighed against the talker's level: half in each band, and half over all.
    usual = np.exp(planes[:, -2]).mean(axis=0) + 0.2 * np.exp(planes[:, -3]).mean(axis=0)
    planes[:, -3:-1] -= np.log(usual * usual.mean()) / 2
    return np.asarray(np.rint(planes[used] / _STEP).clip(-127, 127), np.int8)


def quietest(speech: Sequence[Labelled]) -> list[Labelled]:
    """Without the tenth that has the most noise of its own, which a network would learn to keep."""

    def noisiness(utterance: Labelled) -> float:
        power = np.square(utterance.samples).reshape(-1, HOP).mean(axis=1) + 1e-14
        return float(np.divide(*np.percentile(power, [5, 95]))) if len(power) else np.inf

    limit = np.percentile(scores := list(map(noisiness, speech)), 90, method="higher")
    return [utterance for utterance, score in zip(speech, scores, strict=True) if score <= limit]


def simulate(task: Task, scenes: Scenes, hours: float, seed: int, report: Report) -> list[Example]:
    draw = echo_mixture if task == "echo" else noise_mixture
    count, examples = max(round(hours * 360_000 / _HOPS), 4), []
    for done in range(count):
        examples.append(example_of(task, draw(scenes, _HOPS, np.random.default_rng([seed, done]))))
        report("Simulating", done + 1, count)
    return [example for example in examples if len(example) >= 2 * _CHUNK]


def _chunks(examples: Sequence[Example], random: np.random.Generator) -> Iterator[tuple[Any, bool]]:
    """One scene after another, and with each chunk whether the network's state goes on."""
    while True:
        example = examples[int(random.integers(len(examples)))]
        for start in range(0, len(example) - _CHUNK + 1, _CHUNK):
            # Some scenes follow another with no cold start, as in a long stream.
            yield example[start : start + _CHUNK], start > 0 or random.random() < 0.25


def loss_of(task: Task, outputs: Tensor, truth: Tensor) -> Tensor:
    before, wanted, speech = truth.unbind(-2)
    kept = torch.exp(_COMPRESSION * (functional.logsigmoid(outputs[..., :-1]) + before / 2))
    excess = kept - torch.exp(_COMPRESSION / 2 * torch.minimum(wanted, before))
    errors = functional.leaky_relu(excess, _LOST_SPEECH[task] ** 0.5).square().mean()
    decision = functional.binary_cross_entropy_with_logits(outputs[..., -1], speech[..., 0])
    return 30 * (errors + _DECISION[task] * decision)


def fit(
    task: Task, examples: Sequence[Example], epochs: float, seed: int, report: Report
) -> Arrays:
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    random, kinds = np.random.default_rng(seed), CUES[task]
    net = MaskNet(kinds)
    total = max(round(epochs * sum(map(len, examples)) / (_BATCH * _CHUNK)), 20)
    descent = Descent(net, total, peak_rate=3e-3)
    streams = [_chunks(examples, random) for _ in range(_BATCH)]
    state: Any = None
    for _ in range(total):
        chunks, goes_on = zip(*map(next, streams), strict=True)
        planes = torch.from_numpy(np.stack(chunks))
        state = state and tuple(part * torch.tensor(goes_on)[:, None] for part in state)
        inputs = planes[:, :, :kinds].flatten(2) * (_STEP * _INPUT_SCALE)
        outputs, state = descent.forward(inputs, state)
        descent.step(loss_of(task, outputs, planes[:, :, kinds:] * _STEP))
        report("Training the network", descent.done, total)
    with torch.no_grad():
        net.input.weight *= _INPUT_SCALE
        net.band.weight[:, :kinds] *= _INPUT_SCALE
    return net.stored()
