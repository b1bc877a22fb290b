"""Training features. They come out of the streaming pipeline, exactly as they will in use."""

from dataclasses import dataclass

import numpy as np

from streamfe.assembly import observing_stages
from streamfe.config import Config
from streamfe.engine.lanes import Floats
from streamfe.engine.stage import Stage
from streamfe.environment.model import Model, network_inputs
from streamfe.frames import FLAGS, MUTED, PAUSED, SNR_DB
from streamfe.frontend import FrontEnd
from streamfe.training.recordings import Pair, Stream


@dataclass(frozen=True)
class Example:
    """One stream's frames, without the muted ones."""

    clean: Floats  # less their mean over the stream, which is what CMN strives for
    heard: Floats  # what the compensation is given: first the features after running CMN
    snr_db: Floats


class _Observer(FrontEnd):
    """A front end that stops where its compensation would begin."""

    def __init__(self, config: Config, model: Model) -> None:
        self._observing = config, model
        super().__init__(bare(config), config.analysis_rate)
        self.dim = network_inputs(self.dim) if config.compensation == "neural" else self.dim

    def _stages(self) -> list[Stage]:
        return observing_stages(*self._observing)


def bare(config: Config) -> Config:
    """The static features of a configuration, and nothing after them."""
    return Config(**config.analysis)


def static_features(config: Config, stream: Stream) -> tuple[Floats, Floats]:
    """A stream's features before CMN, and their marks."""
    return _run(FrontEnd(bare(config), config.analysis_rate), stream)


def example(config: Config, model: Model, pair: Pair) -> Example:
    clean, clean_marks = static_features(config, pair.clean)
    heard, marks = _run(_Observer(config, model), pair.heard)
    counted = lacks(clean_marks, MUTED | PAUSED)
    mean = clean[counted].sum(axis=0) / max(counted.sum(), 1)
    audible = lacks(clean_marks, MUTED) & lacks(marks, MUTED)
    return Example(np.float32(clean - mean)[audible], heard[audible], marks[audible, SNR_DB])


def lacks(marks: Floats, flags: int) -> "np.typing.NDArray[np.bool_]":
    """Which rows have none of these flags."""
    return np.asarray(marks[:, FLAGS].astype(int) & flags == 0)


def _run(front_end: FrontEnd, stream: Stream) -> tuple[Floats, Floats]:
    parts = [part for samples in stream for part in (front_end.push(samples), front_end.flush())]
    return np.concatenate([p.features for p in parts]), np.concatenate([p.marks for p in parts])
