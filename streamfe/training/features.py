"""Training features. They come out of the streaming pipeline, exactly as they will in use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.assembly import observing_stages
from streamfe.compensation.model import Model
from streamfe.config import Config
from streamfe.engine.frame import WorkingFrame, features, running_mean, values
from streamfe.engine.lanes import Floats, copy
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.frames import FLAGS, MUTED, PAUSED, Frames, joined
from streamfe.frontend import FrontEnd
from streamfe.training.recordings import UNLABELLED, Labels, Pair, Stream


@dataclass(frozen=True)
class Example:
    """One stream's frames, without the muted ones."""

    clean: Floats  # less their mean over the stream, which is what CMN strives for
    heard: Floats  # what the compensation is given: the features after CMN, their mean, ...
    snr_db: Floats
    labels: Labels


class _AppendMean(Stage):
    def __init__(self, dim: int) -> None:
        self.reads, self.leaves = [features(dim), running_mean(dim)], [values(2 * dim)]
        self.dim = dim

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        copy(frame.values[self.dim :], frame.mean, self.dim)
        return True


class _Observer(FrontEnd):
    """A front end that stops where its compensation would begin."""

    def __init__(self, config: Config, model: Model) -> None:
        self._observing = config, model
        steering = {"adapt_to", "detector", "detector_model"} if config.adapt_to == "speech" else ()
        options = {name: getattr(config, name) for name in steering}
        super().__init__(bare(config), config.analysis_rate, **options)

    def _stages(self) -> list[Stage]:
        config, model = self._observing
        stages = observing_stages(config, model)
        if config.compensation != "neural":
            stages.append(_AppendMean(config.static_dim))
        self.dim = stages[-1].leaves[0].size
        return stages


def bare(config: Config) -> Config:
    """The static features of a configuration, and nothing after them."""
    return Config(**config.analysis)


def static_features(config: Config, stream: Stream) -> list[Frames]:
    """Each utterance's features before CMN."""
    return utterance_frames(FrontEnd(bare(config), config.analysis_rate), stream)


def utterance_frames(front_end: FrontEnd, stream: Stream) -> list[Frames]:
    """Each utterance pushed and flushed in turn."""
    return [joined([front_end.push(samples), front_end.flush()]) for samples in stream]


def is_counted(frames: Frames) -> NDArray[np.bool_]:
    """Which frames the running mean takes in."""
    return np.asarray(frames.marks[:, FLAGS].astype(int) & (MUTED | PAUSED) == 0)


def example(config: Config, model: Model, pair: Pair) -> Example:
    utterances = static_features(config, pair.clean)
    clean, heard = (
        joined(utterances),
        joined(utterance_frames(_Observer(config, model), pair.heard)),
    )
    counted = clean.features[is_counted(clean)]
    mean = counted.sum(axis=0) / np.float32(max(len(counted), 1))
    labels = np.full(len(clean), UNLABELLED, np.int32)
    for frames, known in zip(utterances, pair.labels or (), strict=False):
        count = min(len(frames), len(known))
        labels[frames.start : frames.start + count] = known[:count]
    audible = ~(clean.muted | heard.muted)
    columns: list[Any] = [clean.features - mean, heard.features, heard.snr_db, labels]
    return Example(*(column[audible] for column in columns))
