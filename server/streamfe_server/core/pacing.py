"""Sharing the event loop, so that bulk audio and costly presets cannot starve live streams.

A live stream needs well under 1% of a core, or about 2% if it is cleaned. One that needs much more
runs up a debt, and pays it off by waiting for turns of about a millisecond. However many are
waiting, a turn comes only after a pass of the loop that had little to do, so the live streams
catch up between any two turns.
"""

import asyncio
import math
from collections import deque
from contextlib import suppress
from time import perf_counter

_TURN_S = 0.001
_QUIET_S = 0.0005
_FREE_SHARE, _FREE_SHARE_IF_CLEANED = 0.02, 0.06  # of a core
_MAX_CREDIT_S = 0.005
_RATE_WINDOW_S = 4.0
_SAME_CHUNK_S = 0.1  # messages closer together than this belong to one chunk
# Before there is a rhythm to go by, up to this much audio in long messages is taken for live.
_PLAUSIBLE_CHUNK_S, _LONG_MESSAGE_S = 2.1, 0.15


class Pacer:
    """One client's account. `turns` is shared by all of them."""

    def __init__(self, turns: asyncio.Lock, sample_rate: int, *, is_cleaned: bool = False) -> None:
        self._turns = turns
        self._share = _FREE_SHARE_IF_CLEANED if is_cleaned else _FREE_SHARE
        self.credit = _MAX_CREDIT_S  # in seconds of work
        self._settled = 0.0
        self._smallest, self._largest = sample_rate // 100, sample_rate
        self.slice = sample_rate // 4  # how many samples to take on at once

    def charge(self, began: float, ended: float, size: int = 0) -> bool:
        """Count the work done on `size` samples, and say whether to `wait` before doing more."""
        cost = ended - began
        credit = self.credit + self._share * (began - self._settled)
        self.credit = (credit if credit < _MAX_CREDIT_S else _MAX_CREDIT_S) - cost
        self._settled = ended
        if size >= self.slice and cost < _TURN_S:
            self.slice = min(2 * self.slice, self._largest)
        elif 2 * size > self.slice and cost > 2 * _TURN_S:
            self.slice = max(self.slice // 2, self._smallest)
        return self.credit < 0

    async def wait(self) -> None:
        """Wait for turns until the debt is paid. On an overloaded worker, time pays it first."""
        if self.credit >= 0:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(-self.credit / self._share):
                while self.credit < 0:
                    async with self._turns:
                        await _quiet_pass()
                    self.credit += _TURN_S


async def _quiet_pass() -> None:
    took = math.inf
    while took > _QUIET_S:
        began = perf_counter()
        await asyncio.sleep(0)
        took = perf_counter() - began


class RateWatch:
    """Notices live audio that arrives at another rate than the client declared.

    A file sent at full speed, and a network that stalls, do not look like that: it takes the
    same plausible ratio over two windows in a row.
    """

    def __init__(self, bytes_per_second: int) -> None:
        self._declared = bytes_per_second
        self._opened: float | None = None
        self._bytes = 0
        self._ratios: deque[float] = deque([1.0], maxlen=2)
        self._warned = False

    def observe(self, size: int, now: float) -> float | None:
        """The ratio of the real rate to the declared one, once, if they differ."""
        if self._opened is None:
            self._opened = now
            return None
        self._bytes += size
        if now - self._opened < _RATE_WINDOW_S or self._warned:
            return None
        self._ratios.append(self._bytes / (now - self._opened) / self._declared)
        self._opened, self._bytes = now, 0
        before, ratio = self._ratios
        steady = abs(ratio - before) < 0.03 * ratio
        self._warned = steady and 0.15 < ratio < 6.5 and abs(ratio - 1) > 0.06
        return ratio if self._warned else None


class ChunkWatch:
    """Works out how long a sender may be quiet without having stopped.

    A live sender is quiet while it records its next chunk, which may come as several messages.
    A recording that is sent all at once promises nothing more. The two differ in that a live
    chunk takes about its own length to follow the one before.
    """

    def __init__(self, opened: float) -> None:
        self._arrived = opened
        self._chunk_s = 0.0
        self._longest_live_s = 0.0  # past this, the chunk is a recording

    def observe(self, seconds: float, now: float) -> float:
        """Count a message with `seconds` of audio. Returns how long the next one may take."""
        quiet_s, self._arrived = now - self._arrived, now
        if 2.0 * quiet_s > self._chunk_s or quiet_s > _SAME_CHUNK_S:
            self._chunk_s, self._longest_live_s = 0.0, 2.0 * quiet_s
        self._chunk_s += seconds
        if seconds >= _LONG_MESSAGE_S:
            self._longest_live_s = max(self._longest_live_s, _PLAUSIBLE_CHUNK_S)
        return self._chunk_s if self._chunk_s <= self._longest_live_s else 0.0
