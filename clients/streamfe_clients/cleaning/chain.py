"""The front end's sample stages by themselves.

The audio is that of `FrontEnd("voice", ...)`, bit for bit. No frames are made, which saves
compiling their stages on the first run.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.blocks import as_float
from streamfe.audio.resampler import Resampler
from streamfe.audio.samples import to_mono
from streamfe.cleaning.cleaner import Cleaner
from streamfe.cleaning.model import cleaners_for
from streamfe.config import Config
from streamfe.engine.compiler import native
from streamfe.engine.lanes import Floats
from streamfe.engine.sample_chain import BLOCK, SampleBlock
from streamfe.errors import AudioError, OptionError
from streamfe.frames import EchoReport
from streamfe.frontend import checked_rate
from streamfe_clients.reading import Block

RATE = Cleaner.rate
_NO_SAMPLES = np.empty(0, np.float32)


class Stretch(NamedTuple):
    """The next samples of three signals at `RATE`. The cleaned ones come a little later."""

    heard: Floats
    played: Floats  # silence, if there is no reference
    cleaned: Floats


class Converter:
    """From any samples that a front end takes to mono floats at another rate."""

    def __init__(self, source: int, target: int) -> None:
        try:
            checked_rate(source)
        except OptionError as error:  # here it is one recording's fault, and not the run's
            raise AudioError(str(error)) from None
        self._resampler = Resampler(source, target) if source != target else None

    def push(self, samples: NDArray[Any]) -> Floats:
        mono = as_float(to_mono(samples))
        return self._resampler.push(mono) if self._resampler else mono

    def flush(self) -> Floats:
        return self._resampler.flush() if self._resampler else _NO_SAMPLES


class Chain:
    """Cleans one recording. Whatever needs compiling is compiled here."""

    def __init__(self, config: Config, sample_rate: int = RATE) -> None:
        self._heard, self._played = Converter(sample_rate, RATE), Converter(sample_rate, RATE)
        self._cleaner = Cleaner(models) if (models := cleaners_for(config)) else None
        self._block = SampleBlock(BLOCK + Cleaner.held)
        if self._cleaner:
            self._step = native(Cleaner.step, self._cleaner, self._block)
        self.echo: EchoReport | None = None  # as of the last moment when there was one

    def run(self, blocks: Iterable[Block]) -> Iterator[Stretch]:
        for block in blocks:
            heard, played = self._heard.push(block.samples), _NO_SAMPLES
            if block.reference is not None:
                played = self._played.push(block.reference)
            for at in range(0, len(heard), BLOCK):
                yield self._clean(heard[at : at + BLOCK], played[at : at + BLOCK], is_last=False)
        yield self._clean(self._heard.flush(), self._played.flush(), is_last=True)

    def _clean(self, heard: Floats, played: Floats, *, is_last: bool) -> Stretch:
        block, count, cleaned = self._block, len(heard), heard
        played = played if len(played) == count else np.zeros(count, np.float32)
        if self._cleaner:
            block.samples[:count], block.reference[:count] = heard, played
            block.count, block.is_last = count, is_last
            self._step(self._cleaner.address, block.address)
            cleaned = block.out[: block.count]
            if (echo := self._cleaner.echo) and echo.delay_ms is not None:
                self.echo = echo
        return Stretch(heard, played, cleaned.clip(-1, 1))
