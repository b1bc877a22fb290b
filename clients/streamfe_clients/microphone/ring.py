"""The buffer between PortAudio's callback and the thread that reads the microphone."""

from collections import deque
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

RING_S = 10.0

# Why audio was lost: in the device, because the reader fell behind, or with the device gone.
Cause = Literal["overflow", "overrun", "unplugged"]


class Ring:
    """A buffer for one writer and one reader. It needs no lock, as each changes its own count."""

    def __init__(self, size: int, channels: int) -> None:
        self._samples = np.empty((size, channels), np.float32)
        self._written = 0
        self._read = 0
        self._overran = False
        self._breaks: deque[tuple[int, Cause]] = deque()  # where audio is missing, and why

    def write(self, samples: NDArray[np.float32], count: int, _time: object, status: Any) -> None:
        """PortAudio's callback."""
        size = len(self._samples)
        if self._written + count - self._read > size:
            self._overran = True
            return
        if self._overran or status.input_overflow:
            self._breaks.append((self._written, "overrun" if self._overran else "overflow"))
            self._overran = False
        start = self._written % size
        head = min(count, size - start)
        self._samples[start : start + head] = samples[:head]
        self._samples[: count - head] = samples[head:]
        self._written += count

    def read(self, most: float) -> tuple[NDArray[np.float32], Cause | None]:
        """The next unbroken run of samples, and the cause of any loss just before it."""
        end, cause = self._written, None
        while self._breaks and self._breaks[0][0] == self._read:
            cause = self._breaks.popleft()[1]
        if self._breaks:
            end = min(end, self._breaks[0][0])
        start = self._read % len(self._samples)
        run = self._samples[start : start + int(min(end - self._read, most))].copy()
        self._read += len(run)
        return run, cause
