"""Channels of opposite polarity, as a miswired cable gives. Their mean is close to silence."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Block = NDArray[Any]  # (samples, channels), as int16 or as floats in [-1, 1]

CHANNELS_CANCEL = (
    "the channels cancel each other, so their mean is close to silence: one of them is inverted. "
    "Choose a single channel"
)
_CANCELLING = 0.05  # the power of the sum over the sum of the powers; unrelated channels give 1
_SILENT_POWER = 1e-8  # -80 dB of full scale
_WATCHED_SAMPLES = 4096


def as_float(block: Block) -> Block:
    """The samples on the scale of [-1, 1]."""
    return block / np.float32(32768) if block.dtype == np.int16 else block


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


def regrouped(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """The same samples in blocks of `size`, and a shorter one at the end or before an error."""
    held: list[Block] = []
    count = 0
    try:
        for block in blocks:
            held.append(block)
            count += len(block)
            if count >= size:
                joined = np.concatenate(held) if len(held) > 1 else block
                whole = count - count % size
                held, count = [joined[whole:]], count - whole
                yield from (joined[start : start + size] for start in range(0, whole, size))
    except Exception:
        if count:
            yield np.concatenate(held)
        raise
    if count:
        yield np.concatenate(held)
