"""Channels of opposite polarity, as a miswired cable gives. Their mean is close to silence."""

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
        if self._found:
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
