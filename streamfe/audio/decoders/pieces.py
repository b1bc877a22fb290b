"""What every decoder yields."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfe.audio.blocks import Block
from streamfe.audio.report import Jump, Report
from streamfe.audio.surround import Speakers

BLOCK_SIZE = 1 << 16
MAX_BLOCK_VALUES = 1 << 20  # samples times channels


class Form(NamedTuple):
    """`length` counts samples per channel, and is None unless the file states it exactly."""

    sample_rate: int
    channels: int
    length: int | None = None
    piped: bool = False  # the samples are to be passed on as they arrive
    speakers: Speakers = ()

    @property
    def live(self) -> bool:
        return self.piped and self.length is None

    def block_size(self, wanted: int = BLOCK_SIZE) -> int:
        return max(1, min(wanted, MAX_BLOCK_VALUES // self.channels))


class Piece(NamedTuple):
    """Consecutive samples. A decoder's first piece may have none, and only announce the form."""

    form: Form
    samples: Block


def silence(jump: Jump, form: Form, report: Report) -> Iterator[Piece]:
    """Tells of a jump as its turn comes, and gives its zeros a block at a time."""
    report.jump(jump)
    count, size = round(jump.seconds * form.sample_rate) if jump.is_filled else 0, form.block_size()
    for done in range(0, count, size):
        yield Piece(form, np.zeros((min(size, count - done), form.channels), np.float32))
