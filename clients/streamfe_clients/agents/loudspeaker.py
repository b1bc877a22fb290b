"""The echo canceller's reference: what the agent played while each piece of audio was recorded.

A synthesiser gives audio in bursts, ahead of its playing, and the microphone's audio comes with the
network's jitter. So both are laid on one clock, the event loop's, which is counted in samples.
"""

import asyncio
import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.resampler import Resampler
from streamfe.engine.lanes import Floats

# The reference is read this far behind the clock, so that the agent's audio may come a little late.
_LEAST_LAG_S, _LAG_S, _MOST_LAG_S = 0.010, 0.014, 0.025
# A sound card's echo can return sooner than that, and would precede its reference. But a sound card
# takes audio early, so once the queue has been this long, the reference is read that far ahead.
_LEAD_S = 0.06
_JITTER_S = 1.0  # within this time, some piece of the microphone's audio comes promptly
_TICK_S = 0.01  # transports start to play on such a grid, so this often keeps the delay the same
_KEPT_S = 2.0  # of what has been played, for a microphone that is behind


class Loudspeaker:
    """Follows a queue of audio that plays in real time. It gives audio at `rate`."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._resampler: Resampler | None = None
        self._pieces: deque[tuple[int, Floats]] = deque()  # each with the time at which it starts
        self._end = 0  # when the queue runs dry
        self._paused: list[Floats] | None = None  # what will play on resuming
        self._position = 0  # the time that the microphone's next sample stands for
        self._lead = 0
        self._arrivals: deque[tuple[int, int]] = deque()  # recent ones: the time, and the lag

    def play(self, samples: NDArray[np.int16 | np.float32], rate: int) -> None:
        """Add mono audio to the queue."""
        if self._resampler is None or self._resampler.source != rate:
            self._resampler = Resampler(rate, self._rate)
        if self._paused is not None:
            self._paused.append(self._resampler.push(samples))
            return
        if self._restart_if_dry():
            self._resampler.end_utterance()
        self._append(self._resampler.push(samples))

    def stop(self) -> None:
        """Throw away what has not been played yet."""
        self._cut()
        self._resampler = None
        if self._paused:
            self._paused.clear()

    def pause(self, *, losing_s: float = 0.0) -> None:
        """Hold what has not been played yet, but for its first `losing_s` seconds."""
        if self._paused is not None:
            return
        rest = self._cut()
        self._paused = [rest[self._samples(losing_s) :]]
        if not len(rest):
            self._resampler = None  # it holds the last samples of an utterance that is over

    def resume(self) -> None:
        held, self._paused = self._paused or [], None
        for samples in held:
            self._restart_if_dry()
            self._append(samples)

    def reference(self, count: int) -> Floats:
        """What was playing during the `count` samples that have just come from the microphone."""
        self._position += count
        self._follow_the_microphone()
        stop = self._position + self._lead
        return self._read(stop - count, stop)

    def _follow_the_microphone(self) -> None:
        """Counting samples ignores jitter. Only lost audio or a drifting clock needs a jump."""
        now, arrivals = self._now(), self._arrivals
        arrivals.append((now, now - self._position))
        while arrivals[0][0] < now - self._samples(_JITTER_S):
            arrivals.popleft()
        least = min(lag for _, lag in arrivals)
        if not self._samples(_LEAST_LAG_S) <= least <= self._samples(_MOST_LAG_S):
            jump = least - self._samples(_LAG_S)
            self._position += jump
            self._arrivals = deque((at, lag - jump) for at, lag in arrivals)

    def _restart_if_dry(self) -> bool:
        now, tick = self._now(), self._samples(_TICK_S)
        is_dry = now > self._end + self._samples(_LEAST_LAG_S)
        if is_dry:
            self._end = now + -now % tick
        return is_dry

    def _append(self, samples: Floats) -> None:
        if self._end - self._now() > self._samples(_LEAD_S):
            self._lead = self._samples(_LEAD_S)
        self._pieces.append((self._end, samples))
        self._end += len(samples)
        self._forget(self._now() - self._samples(_KEPT_S))

    def _cut(self) -> Floats:
        """Take what has not been played yet off the queue."""
        now = self._now()
        rest = self._read(now, max(now, self._end))
        self._pieces = deque((at, piece[: now - at]) for at, piece in self._pieces if at < now)
        self._end = 0
        return rest

    def _read(self, start: int, stop: int) -> Floats:
        out = np.zeros(stop - start, np.float32)
        for at, piece in self._pieces:
            if at >= stop:
                break
            first, last = max(start, at), min(stop, at + len(piece))
            if first < last:
                out[first - start : last - start] = piece[first - at : last - at]
        return out

    def _forget(self, before: int) -> None:
        while self._pieces and self._pieces[0][0] + len(self._pieces[0][1]) < before:
            self._pieces.popleft()

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._rate)

    def _now(self) -> int:
        try:
            return self._samples(asyncio.get_running_loop().time())
        except RuntimeError:  # outside a loop
            return self._samples(time.monotonic())
