"""One clock for files and live carriers: it puts packets where their timestamps say.

A packet's lag is its timestamp less the length of all that was played before it. In a whole
recording the lag stays near zero, wanders (jitter) or creeps (two crystals disagree), and the
samples are left alone. At a hole it rises by a packet or more, and stays up. So a packet whose lag
has risen is held until the next few show which it is. That also lets a late packet take its place.
"""

from bisect import insort
from collections import deque
from collections.abc import Hashable, Iterator
from itertools import accumulate
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

from streamfe.audio.report import Jump, Report

Content = TypeVar("Content")

MAX_HOLE_S = 600.0
# All the holes of a recording may take this long, and this many times the length of its audio.
FREE_SILENCE_S, SILENCE_TO_AUDIO = 1200.0, 20

SHORTEST_HOLE_S = 0.008  # several times the rounding of timestamps that count milliseconds
_ROUNDING_S = 0.002
SHORTEST_LATE_START_S = 0.1  # less may be an encoder's delay
_LATEST_ORIGIN_S = 10.0
_HELD_S, _LONGEST_HELD_S, _MOST_HELD = 0.1, 2.0, 256
_RECENT_LAGS = 64
_NOTABLE_DRIFT_S = 0.2
_REMEMBERED_PACKETS, _REMEMBERED_HOLES = 4096, 256
_RESTART_S = 1.0
_LATEST_PACKET_S = 10.0  # an older timestamp is that of new audio, from a clock that was set back


class _Packet(NamedTuple, Generic[Content]):
    start_s: float
    seconds: float
    step_s: float
    content: Content


class Clock(Generic[Content]):
    """Takes packets as they arrive, and gives them back in order, with a `Jump` at each hole.

    Time counts from the timestamp `origin_s`, or else from the first packet. In a format that
    `may_restart`, timestamps begin anew wherever two recordings were joined.
    """

    def __init__(
        self,
        report: Report,
        origin_s: float | None,
        *,
        may_restart: bool = False,
        shortest_hole_s: float = SHORTEST_HOLE_S,
    ) -> None:
        self._report, self._origin_s, self._may_restart = report, origin_s, may_restart
        self._shortest_hole_s = shortest_hole_s
        self._next_s = origin_s or 0.0  # where the last packet to arrive ended
        self._held: list[_Packet[Content]] = []
        self._last: _Packet[Content] | None = None  # the last that was played
        self._due_s = 0.0  # the timestamp that the next packet would have, with no lag
        self._lags = deque([0.0], _RECENT_LAGS)
        self._holes: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED_HOLES)
        self._went_back_s = 0.0

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def take(
        self, content: Content, start_s: float | None, seconds: float, step_s: float | None = None
    ) -> Iterator[Content | Jump]:
        """What can be played now. `step_s` is the least that can be lost, if not `seconds`."""
        start_s = self._next_s if start_s is None else start_s
        self._next_s = start_s + seconds
        packet = _Packet(start_s, seconds, seconds if step_s is None else step_s, content)
        if self._last is None:
            yield from self._begin(start_s)
        elif start_s < self._last.start_s:
            if self._has_missed_its_turn(packet):
                self._report.too_late()
                return
            yield from self.flush()
            yield from self._go_back(start_s)
        insort(self._held, packet, key=attrgetter("start_s"))
        yield from self._release(may_wait=True)

    def flush(self) -> Iterator[Content | Jump]:
        """What is held, since nothing more is coming for now."""
        return self._release(may_wait=False)

    def _begin(self, start_s: float) -> Iterator[Jump]:
        self._due_s = start_s
        if self._origin_s is not None and start_s - self._origin_s > SHORTEST_LATE_START_S:
            self._due_s = self._origin_s
            yield self._skip(start_s - self._origin_s)

    def _has_missed_its_turn(self, packet: _Packet[Content]) -> bool:
        if self._due_s - packet.start_s > (_RESTART_S if self._may_restart else _LATEST_PACKET_S):
            return False
        middle_s = packet.start_s + packet.seconds / 2
        return any(start_s < middle_s < end_s for start_s, end_s in self._holes)

    def _go_back(self, start_s: float) -> Iterator[Jump]:
        """New audio with old timestamps is kept, and time goes on."""
        self._went_back_s = self._due_s - start_s
        if not (self._may_restart and self._went_back_s > _RESTART_S):
            yield Jump(self._report.played_s, -self._went_back_s, is_filled=False)
        self._due_s, self._lags = start_s, deque([0.0], _RECENT_LAGS)
        self._holes.clear()

    def _release(self, *, may_wait: bool) -> Iterator[Content | Jump]:
        while self._held:
            packet = self._held[0]
            step_s = min(packet.step_s, (self._last or packet).step_s)
            least_loss_s = max(0.75 * step_s, self._shortest_hole_s)  # stamps may be rounded
            lag_s = packet.start_s - self._due_s
            if all(lag_s - recent_s >= least_loss_s for recent_s in reversed(self._lags)):
                dues = accumulate((held.seconds for held in self._held), initial=self._due_s)
                lags = [held.start_s - due for held, due in zip(self._held, dues, strict=False)]
                if min(lags) - max(self._lags) >= least_loss_s:
                    if may_wait and self._is_undecided(lags):
                        return
                    yield from self._hole(min(lags) - min(self._lags), step_s)
            yield self._play(self._held.pop(0))

    def _is_undecided(self, lags: list[float]) -> bool:
        if len(lags) == 1:  # one packet's timestamp may be wrong
            return True
        # Packets that are stamped as they arrive come in a burst after a stall, and catch up.
        is_catching_up = lags[-1] < lags[-2] - SHORTEST_HOLE_S
        held_s = sum(held.seconds for held in self._held)
        return len(lags) < _MOST_HELD and held_s < (_LONGEST_HELD_S if is_catching_up else _HELD_S)

    def _hole(self, seconds: float, step_s: float) -> Iterator[Jump]:
        went_back_s, self._went_back_s = self._went_back_s, 0.0
        if abs(seconds - went_back_s) < _HELD_S < went_back_s:  # the timestamps have returned
            self._due_s += seconds
            return
        whole_packets_s = round(seconds / step_s) * step_s if step_s else 0.0
        is_whole = abs(seconds - whole_packets_s) <= _ROUNDING_S
        yield self._skip(whole_packets_s if is_whole else seconds)

    def _skip(self, seconds: float) -> Jump:
        report = self._report
        allowed_s = FREE_SILENCE_S + SILENCE_TO_AUDIO * report.audio_s - report.silence_s
        jump = Jump(report.played_s, seconds, seconds <= min(MAX_HOLE_S, allowed_s))
        if jump.is_filled:
            report.silence_s += seconds
            start_s = self._due_s + self._lags[-1]
            self._holes.append((start_s, start_s + seconds))
        self._due_s += seconds
        return jump

    def _play(self, packet: _Packet[Content]) -> Content:
        lags = self._lags
        lags.append(packet.start_s - self._due_s)
        if abs(lags[-1]) > _NOTABLE_DRIFT_S and min(map(abs, lags)) > _NOTABLE_DRIFT_S:
            self._report.drift(_NOTABLE_DRIFT_S)
        self._due_s += packet.seconds
        self._report.audio_s += packet.seconds
        self._last = packet
        return packet.content


def origin_of(first_s: float, report: Report) -> float:
    """Where time begins, in a format that counts from zero. `first_s` is its earliest timestamp.

    A piece of a longer recording keeps that one's timestamps, and hours of silence help nobody.
    """
    if first_s <= _LATEST_ORIGIN_S:
        return 0.0
    report.notice(f"has timestamps that begin at {first_s:.1f} s: times count from there")
    return first_s


class Repeats:
    """Recognises a packet that comes twice, among the last `remembered`."""

    def __init__(self, report: Report, remembered: int = _REMEMBERED_PACKETS) -> None:
        self._report, self._remembered = report, remembered
        self._seen: set[int] = set()
        self._order: deque[int] = deque()

    def has_seen(self, stamp: Hashable, data: bytes) -> bool:
        if (mark := hash((stamp, data))) in self._seen:
            self._report.repeated()
            return True
        self._seen.add(mark)
        self._order.append(mark)
        if len(self._order) > self._remembered:
            self._seen.remove(self._order.popleft())
        return False
