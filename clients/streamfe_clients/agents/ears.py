"""One caller's front end, for audio of any rate that comes in pieces of any size."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe import Config, FrontEnd, OptionError
from streamfe.audio.resampler import Resampler
from streamfe.engine.framing import FULL_SCALE
from streamfe.engine.lanes import Floats
from streamfe.frontend import checked_rate
from streamfe.presets import resolve
from streamfe.warmup import build_aside
from streamfe_clients.agents.loudspeaker import Loudspeaker

CLEANING = {"echo": "cancel", "denoise": "learned"}  # what a filter does unless told otherwise
_builder = ThreadPoolExecutor(1, "streamfe")  # one thread, so that many callers compile only once

Samples = NDArray[np.int16 | np.float32]


class Heard(NamedTuple):
    """Each has one value for each sample that went in."""

    audio: NDArray[np.int16]
    probability: Floats  # of speech


def voice(options: dict[str, Any]) -> Config:
    config = resolve("voice", options)
    if not config.audio:
        raise OptionError("the plug-ins for voice agents need audio=true")
    return config


class Ears:
    """The front end is built in the background. Wait until it is ready, or the methods block."""

    def __init__(self, config: Config) -> None:
        self._built = _builder.submit(_build, config)
        self._rate = config.analysis_rate
        self.loudspeaker = Loudspeaker(self._rate) if config.echo == "cancel" else None
        self._caller_rate = 0
        self._probability = np.zeros(1, np.float32)

    @property
    def front_end(self) -> FrontEnd:
        return self._built.result()

    @property
    def is_ready(self) -> bool:
        return self._built.done()

    async def ready(self) -> None:
        if not self.is_ready:
            await asyncio.to_thread(self._built.result)

    def hear(self, samples: Samples, rate: int) -> Heard:
        """Take in mono audio. What comes out is as long, at the same rate, and a little late."""
        front_end, count = self.front_end, len(samples)
        if rate != self._caller_rate:
            self._set_rate(checked_rate(rate))
        heard = self._down.push(samples) if self._down else samples
        reference = self.loudspeaker.reference(len(heard)) if self.loudspeaker else None
        frames = front_end.push(heard, reference)
        assert frames.audio is not None
        if len(frames):
            self._probability = frames.speech_probability
        rows = np.arange(count) * len(self._probability) // max(count, 1)
        probability, self._probability = self._probability[rows], self._probability[-1:]
        cleaned = self._up.push(frames.audio) if self._up else frames.audio
        return Heard(self._exactly(count, cleaned), probability)

    def _set_rate(self, rate: int) -> None:
        self._caller_rate = rate
        self._down = Resampler(rate, self._rate) if rate != self._rate else None
        self._up = Resampler(self._rate, rate) if rate != self._rate else None
        self._waiting = np.empty(0, np.float32)

    def _exactly(self, count: int, cleaned: Floats) -> NDArray[np.int16]:
        """The next `count` samples. Silence stands in for those that are held back at the start."""
        waiting = np.concatenate([self._waiting, cleaned])
        if (missing := count - len(waiting)) > 0:
            # Audio is cleaned 10 ms at a time. Other sizes need that much in hand, or they click.
            hop = self._caller_rate / 100
            waiting = np.pad(waiting, (missing + (int(hop) + 1 if count % hop else 0), 0))
        self._waiting = waiting[count:]
        scaled = np.rint(waiting[:count] * FULL_SCALE).clip(-FULL_SCALE, FULL_SCALE - 1)
        return scaled.astype(np.int16)


def _build(config: Config) -> FrontEnd:
    _load_the_resampler()
    return build_aside(config, config.analysis_rate)


@cache
def _load_the_resampler() -> None:
    build_aside(voice({}), 48000)
