"""Where `segment` and `transcribe` split speech that runs past `max_speech_ms`.

The front end's own splits would not do, since these commands begin an utterance before it does.
"""

from collections.abc import Sequence

import numpy as np


def best_pause(probabilities: Sequence[float], threshold: float, limit: int) -> tuple[int, int]:
    """The first row of the longest pause that begins by row `limit`, and the row after its last.

    Without a pause, both are the least speech-like row of the later half.
    """
    values = np.array(probabilities, np.float32)
    changes = np.diff(np.r_[0, values >= np.float32(threshold), 1])
    firsts, stops = np.flatnonzero(changes < 0), np.flatnonzero(changes > 0)[1:]
    if pauses := [(int(a), int(b)) for a, b in zip(firsts, stops, strict=True) if a <= limit]:
        return max(reversed(pauses), key=lambda pause: pause[1] - pause[0])
    weakest = limit - int(np.argmin(values[limit : limit // 2 : -1]))
    return weakest, weakest
