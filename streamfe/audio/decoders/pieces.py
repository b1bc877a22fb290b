"""What every decoder yields."""

from typing import NamedTuple

from streamfe.audio.blocks import Block

BLOCK_SIZE = 1 << 16
MAX_BLOCK_VALUES = 1 << 20  # samples times channels


class Form(NamedTuple):
    """`length` counts samples per channel, and is None unless the file states it exactly."""

    sample_rate: int
    channels: int
    length: int | None = None
    piped: bool = False  # the samples are to be passed on as they arrive

    @property
    def live(self) -> bool:
        return self.piped and self.length is None

    def block_size(self, wanted: int = BLOCK_SIZE) -> int:
        return max(1, min(wanted, MAX_BLOCK_VALUES // self.channels))


class Piece(NamedTuple):
    """Consecutive samples. A decoder's first piece may have none, and only announce the form."""

    form: Form
    samples: Block
