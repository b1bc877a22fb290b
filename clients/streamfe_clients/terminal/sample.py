"""The bundled sample in a loop, in the place of a microphone."""

import time
from collections.abc import Iterator
from itertools import count

from streamfe.audio.files import read_audio
from streamfe.data import SAMPLE
from streamfe_clients.microphone import Block

_BLOCK_S = 0.04


class Sample:
    name = "no microphone: a synthesised sample"

    def __init__(self) -> None:
        self._samples, self.sample_rate = read_audio(SAMPLE)
        self._stopped = False

    def blocks(self) -> Iterator[Block]:
        size = round(_BLOCK_S * self.sample_rate)
        began = time.monotonic()
        for start in count(0, size):
            time.sleep(max(0, began + start / self.sample_rate - time.monotonic()))
            if self._stopped:
                return
            yield Block(self._samples.take(range(start, start + size), mode="wrap"))

    def stop(self) -> None:
        self._stopped = True
