"""Choosing among channels, and noticing those that cancel each other, as a miswired cable gives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.blocks import Block, as_float

CHANNELS_CANCEL = (
    "the channels cancel each other, so their mean is close to silence: one of them is inverted. "
    "Choose a single channel"
)
_CANCELLING = 0.05  # the power of the sum over the sum of the powers; unrelated channels give 1
_SILENT_POWER = 1e-8  # -80 dB of full scale
_WATCHED_SAMPLES = 4096


class Selection(NamedTuple):
    """What a user wants of a recording. Channels and tracks count from 0.

    Without `downmix`, the channels of surround sound are not scaled for their mean.
    """

    channel: int | None = None
    reference_channel: int | None = None
    track: int | str | None = None  # a number, or a language tag
    downmix: bool = True

    def problem(self, channels: int) -> str | None:
        """Why audio of this many channels cannot give it, worded to follow the audio's name."""
        for number in (self.channel, self.reference_channel):
            if number is not None and not 0 <= number < channels:
                return f"has no channel {number}: it has {channels}, counted from 0"
        if self.reference_channel is not None and channels == 1:
            return "has one channel, so with a reference channel none is left for the microphone"
        if self.channel is not None and self.channel == self.reference_channel:
            return f"cannot have channel {self.channel} as both the microphone and the reference"
        return None

    def width(self, channels: int) -> int:
        """The columns of what `pick` returns."""
        if self.reference_channel is not None:
            return 2
        return channels if self.channel is None else 1

    def microphones(self, block: Block) -> Block:
        """The columns whose mean is the microphone."""
        if self.channel is not None:
            return block[:, self.channel : self.channel + 1]
        if self.reference_channel is not None:
            return np.delete(block, self.reference_channel, axis=1)
        return block

    def pick(self, block: Block) -> Block:
        """The microphones' columns. With a reference, two columns: their mean, and then it."""
        microphones = self.microphones(block)
        if self.reference_channel is None:
            return microphones
        reference = block[:, self.reference_channel]
        if microphones.shape[1] == 1:
            return np.column_stack([microphones, reference])
        with np.errstate(all="ignore"):  # NaN and infinity are for the front end to refuse
            mean = as_float(microphones).mean(axis=1, dtype=np.float64)
        return np.column_stack([mean.astype(np.float32), as_float(reference)])


def split_reference(block: Block) -> tuple[Block, Block]:
    """The microphone and the reference, from a block that was read with a `reference_channel`."""
    return np.ascontiguousarray(block[:, 0]), np.ascontiguousarray(block[:, 1])


def better_signs(block: Block, signs: NDArray[np.float32]) -> NDArray[np.float32] | None:
    """Signs that make the channels agree, or None unless they cancel when added with `signs`."""
    with np.errstate(all="ignore"):  # NaN and infinity are for the front end to refuse
        channels = np.ascontiguousarray(as_float(block).T)
        channels = channels - channels.mean(axis=1, keepdims=True)
        covariance = channels @ channels.T / len(block)
        power = covariance.trace()
        if not (power > _SILENT_POWER and signs @ covariance @ signs < _CANCELLING * power):
            return None
    agreeing = np.where(covariance[covariance.diagonal().argmax()] < 0, -1, 1)
    return np.array(agreeing * agreeing[0], np.float32)


class CancellationWatch:
    """Looks for cancelling channels in a live stream, and leaves its samples alone."""

    def __init__(self) -> None:
        self._held: list[Block] = []
        self._count = 0
        self._found = False

    def finds_it_in(self, block: Block) -> bool:
        """True once, for the block with which the cancellation becomes clear."""
        if self._found or block.shape[1] == 1:
            return False
        self._held.append(block.copy())
        self._count += len(block)
        if self._count >= _WATCHED_SAMPLES:
            window, self._held, self._count = np.concatenate(self._held), [], 0
            self._found = better_signs(window, np.ones(block.shape[1], np.float32)) is not None
        return self._found


def with_signs(block: Block, signs: NDArray[np.float32]) -> Block:
    """The block with its channels multiplied by 1 or -1, in its own type."""
    if block.dtype == np.int16:
        return np.clip(block * signs, -32768, 32767).astype(np.int16)
    signed: Block = block * signs
    return signed
