"""A caller on a loudspeaker, for a real Pipecat pipeline or a real LiveKit session.

Time is simulated: the event loop skips its waits, so a call is quick and always the same.
"""

import asyncio
import selectors
from collections import deque
from contextlib import contextmanager
from unittest.mock import Mock, patch

import numpy as np
from scipy.signal import fftconvolve, resample_poly

TICK_S = 0.01  # the loudspeaker and the microphone work in such steps, as in WebRTC
AGENT_RATE = 24000


class _SkippingSelector(selectors.DefaultSelector):
    now = 1000.0

    def select(self, timeout=None):
        if not (events := super().select(None if timeout is None else 0)):
            self.now += timeout or 0
        return events


class SimulatedLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._clock = _SkippingSelector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def run_in_executor(self, executor, function, *arguments):
        """At once, or time would run on while the thread works."""
        future = self.create_future()
        future.set_result(function(*arguments))
        return future


def simulate(coroutine):
    with no_network(), asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        return runner.run(coroutine)


def resampled(samples, rate):
    """From floats at 16 kHz to int16."""
    scaled = resample_poly(samples, rate, 16000) * 32768
    return np.rint(scaled).clip(-32768, 32767).astype(np.int16)


class Call:
    """The agent says `said`, and as each step of it is played, the microphone gets that of `echo`.

    `talker` is heard whatever the agent does, and sets the length of the call. All three are floats
    at 16 kHz. The microphone's audio comes `network_s` later, up to `jitter_s` more, at `rate`.
    """

    def __init__(self, said, echo, talker, *, rate, network_s=0.06, jitter_s=0.015):
        self.said, self.rate = resampled(said, AGENT_RATE), rate
        self._echo, self._talker = (resampled(x, rate).astype(int) for x in (echo, talker))
        self._network_s, self._jitter_s = network_s, jitter_s
        self._queue, self._written = deque(), 0  # of the steps of `said`
        self.paused = False
        self.played_s = 0.0
        self.interruptions = []  # in seconds since the microphone began
        self.received = []  # the audio that a recogniser would get

    @property
    def now(self):
        return asyncio.get_running_loop().time() - self._began

    @property
    def queued_s(self):
        return len(self._queue) * TICK_S

    def write(self, audio):
        """Queue the next stretch of `said`, as bytes."""
        first, self._written = self._written, self._written + len(audio) // 2
        step = round(TICK_S * AGENT_RATE)
        self._queue.extend(range(first // step, self._written // step))

    def clear(self):
        """Drop the queue. When the agent speaks again, it starts from the beginning."""
        self._queue.clear()
        self._written = 0

    async def microphone(self, seconds):
        """Pieces of that length, as bytes."""
        pieces = asyncio.Queue()
        recording = asyncio.create_task(self._record(round(seconds / TICK_S), pieces))
        jitter = np.random.default_rng(0)
        while piece := await pieces.get():
            recorded_at, audio = piece
            late = self._network_s + self._jitter_s * jitter.random() ** 2
            await asyncio.sleep(recorded_at + late - self.now)
            yield audio
        await recording

    async def _record(self, steps, pieces):
        self._began, size, piece = asyncio.get_running_loop().time(), self.rate // 100, []
        for tick in range(len(self._talker) // size):
            heard = self._talker[tick * size :][:size].copy()
            if self._queue and not self.paused:
                echo = self._echo[self._queue.popleft() * size :][:size]
                heard[: len(echo)] += echo
                self.played_s += TICK_S
            await asyncio.sleep((tick + 1) * TICK_S - self.now)
            piece.append(heard.clip(-32768, 32767).astype(np.int16).tobytes())
            if len(piece) == steps:
                pieces.put_nowait((self.now, b"".join(piece)))
                piece = []
        pieces.put_nowait(None)


def simulated_call(agent, talker=None, *, at=0.0, seconds, **settings):
    """The agent's echo is 6 dB down in a small room. The talker starts `at` seconds in.

    Both voices are int16 at 16 kHz.
    """
    random = np.random.default_rng(0)
    room = 0.03 * random.standard_normal(2000) * np.exp(-np.arange(2000) / 300)
    room[:40], room[40] = 0, 1
    said = agent / 32768
    heard = 3e-4 * random.standard_normal(round(seconds * 16000))
    if talker is not None:
        voice = heard[round(at * 16000) :][: len(talker)]
        voice += talker[: len(voice)] * 0.5 * said.std() / talker.std()
    return Call(said, fftconvolve(said, 0.5 * room), heard, **settings)


@contextmanager
def no_network():
    """Refuses every look-up and connection that Python makes, and fails if there was one."""
    refuse = Mock(side_effect=OSError("no network in this test"))
    with patch("socket.getaddrinfo", refuse), patch("socket.socket.connect", refuse):
        yield
    assert not refuse.called, refuse.call_args_list
