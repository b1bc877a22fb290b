"""One input of a command, as blocks: a file, stdin or the microphone."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamfe.audio.blocks import as_float
from streamfe.audio.files import AudioFile
from streamfe.errors import OptionError
from streamfe_clients.microphone import Microphone
from streamfe_clients.reading import Block, Reading, as_block


@dataclass(frozen=True)
class Input:
    name: str
    sample_rate: int
    blocks: Iterator[Block]
    is_live: bool  # a microphone or a pipe, whose audio cannot be had again
    channels: int = 1  # of each block's samples
    has_reference: bool = False
    seconds: float | None = None  # if it is known beforehand
    stop: Callable[[], None] = lambda: None  # a microphone's ends its blocks

    def for_a_server(self) -> tuple[Iterator[Block], dict[str, int]]:
        """The blocks with any reference as a second channel, and the arguments that say so."""
        if not self.has_reference:
            return self.blocks, {"channels": self.channels}
        return map(_with_both, self.blocks), {"channels": 2, "reference_channel": 1}


def _with_both(block: Block) -> Block:
    assert block.reference is not None
    both = np.column_stack([as_float(block.samples), as_float(block.reference)])
    return replace(block, samples=both, reference=None)


@contextmanager
def open_microphone(
    reading: Reading, device: str | None, duration: float | None
) -> Iterator[Input]:
    channels = {"channel": reading.channel, "reference_channel": reading.reference_channel}
    with Microphone(device, 16000, **channels) as mic:
        yield Input(
            mic.name,
            mic.sample_rate,
            mic.blocks(duration),
            is_live=True,
            has_reference=mic.has_reference,
            stop=mic.stop,
        )


@contextmanager
def open_file(
    reading: Reading, source: str | Path, block_s: float, *, realtime: bool = False
) -> Iterator[Input]:
    """`source` is a path, or - for stdin."""
    if source == "-" and sys.stdin.isatty():
        raise OptionError("stdin is a terminal: pipe audio into it, or use --mic")
    # Not sys.stdin, which Python cannot close at exit while another thread waits on it.
    file = open(sys.stdin.fileno(), "rb", closefd=False) if source == "-" else source  # noqa: SIM115
    with reading.open(file) as audio:
        yield Input(
            "stdin" if source == "-" else audio.name,
            audio.sample_rate,
            _blocks(audio, block_s, realtime),
            is_live=source == "-",
            channels=1 if audio.has_reference else audio.block_channels,
            has_reference=audio.has_reference,
            seconds=audio.length / audio.sample_rate if audio.length else None,
        )


def _blocks(audio: AudioFile, block_s: float, realtime: bool) -> Iterator[Block]:
    due = time.monotonic()
    for samples in audio.blocks(round(audio.sample_rate * block_s)):
        due += len(samples) / audio.sample_rate
        if realtime:
            time.sleep(max(0, due - time.monotonic()))
        yield as_block(samples, audio.has_reference)
