"""Blocks of samples, and cutting a stream of them into other sizes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Block = NDArray[Any]  # int16, or floats in [-1, 1], with time as the first axis


def as_float(block: Block) -> Block:
    return block / np.float32(32768) if block.dtype == np.int16 else block


class Regrouper:
    """Hands out a stream's samples in blocks of the size that its reader asks for."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._source = iter(blocks)
        self._held: list[Block] = []
        self._count = 0
        self._error: Exception | None = None

    def blocks(self, size: int, *, wait: bool = True) -> Iterator[Block]:
        """Without `wait`, a block is as short as what has arrived. The last may be, in any case."""
        while self._gather(size if wait else 1):
            joined = self._held[0] if len(self._held) == 1 else self._joined()
            block, rest = joined[:size], joined[size:]
            self._held, self._count = [rest] if len(rest) else [], len(rest)
            yield block
        if self._error:  # only now, so that the samples before a fault are not lost with it
            raise self._error

    def _gather(self, count: int) -> bool:
        try:
            while self._count < count and (block := next(self._source, None)) is not None:
                if len(block):
                    self._held.append(block)
                    self._count += len(block)
        except Exception as error:
            self._error = error
        return self._count > 0

    def _joined(self) -> Block:
        mixed = len({block.dtype for block in self._held}) > 1
        return np.concatenate(list(map(as_float, self._held)) if mixed else self._held)
