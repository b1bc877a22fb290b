"""One recording, from its blocks to its file and its picture, in flat memory."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path

from streamfe.audio.samples import to_mono, to_reference
from streamfe.config import Config
from streamfe.errors import AudioError, StreamfeError
from streamfe_clients.cleaning.chain import RATE, Chain
from streamfe_clients.cleaning.output import AudioOutput
from streamfe_clients.cleaning.plot import Comparison
from streamfe_clients.extraction.outputs import inside
from streamfe_clients.reading import Block
from streamfe_clients.sources import Input


@dataclass
class Cleaned:
    samples: int = 0
    echo: str = ""  # what became of it, in words, if it was looked for
    found_no_echo: bool = False
    failure: StreamfeError | None = None  # what ended live audio early

    @property
    def seconds(self) -> float:
        return self.samples / RATE


@dataclass(frozen=True)
class Cleaning:
    config: Config
    output: AudioOutput
    plot: Path | None
    many: bool
    stopping: threading.Event = field(default_factory=threading.Event)

    def run(self, key: str, audio: Input, advance: Callable[[float], None]) -> Cleaned:
        """`advance` is told each further share of the recording that is done, if that is known."""
        result = Cleaned()
        picture = inside(self.plot, key, "png") if self.plot and self.many else self.plot
        comparison = Comparison(has_reference=audio.has_reference)
        chain = Chain(self.config, audio.sample_rate)
        with self.output.open(key, RATE) as write:
            for stretch in chain.run(self._blocks(audio, result)):
                write(stretch.cleaned)
                result.samples += len(stretch.cleaned)
                if picture:
                    comparison.add(stretch)
                if audio.seconds:
                    advance(len(stretch.cleaned) / RATE / audio.seconds)
            if not result.samples:  # an empty result must not replace a good one
                raise result.failure or AudioError(f"{audio.name} gave no audio")
        if chain.echo:
            result.echo = (
                f"the echo came {chain.echo.delay_ms:.0f} ms late, and at the end "
                f"{chain.echo.removed_db:.0f} dB of it was removed"
            )
        elif self.config.echo == "cancel":
            result.echo, result.found_no_echo = "no echo of the reference was found", True
        if picture:
            comparison.save(picture, ": ".join(filter(None, (key, result.echo))), result.seconds)
        return result

    def _blocks(self, audio: Input, result: Cleaned) -> Iterator[Block]:
        """What a microphone or a pipe gave cannot be had again, so it is kept after a fault."""
        try:
            for block in audio.blocks:
                if self.stopping.is_set():
                    raise CancelledError
                yield _checked(block)
        except StreamfeError as error:
            if not audio.is_live:
                raise
            result.failure = error


def _checked(block: Block) -> Block:
    samples, played = to_mono(block.samples), block.reference
    return Block(samples, reference=None if played is None else to_reference(played, len(samples)))
