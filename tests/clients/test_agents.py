"""What the plug-ins for voice agents share. It needs neither framework."""

import asyncio
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import correlate

from streamfe import FrontEnd
from streamfe_clients.agents.ears import CLEANING, Ears, voice
from streamfe_clients.agents.loudspeaker import Loudspeaker
from tests.rigs.agents import resampled, simulate
from tests.rigs.kernels import cache_without

RATE, PIECE = 16000, 320
COUNTING = np.arange(1, 10 * RATE, dtype=np.float32) / 2**18  # each sample tells its own time


def references(actions, seconds, lost=(), jitter_s=0.0, drift=0.0):
    """The reference of each 20 ms, in a row, while `actions` are done at their times.

    The pieces in `lost` never arrive, and are NaN.
    """

    async def listen():
        loop, loudspeaker = asyncio.get_running_loop(), Loudspeaker(RATE)
        began, random = loop.time(), np.random.default_rng(0)
        for at, action in actions:
            loop.call_at(began + at, action, loudspeaker)
        pieces = np.full((round(seconds * 50), PIECE), np.nan)
        for i, piece in enumerate(pieces):
            late = jitter_s * random.random() ** 4 if i else 0
            await asyncio.sleep(began + (i + 1) / 50 * (1 + drift) + late - loop.time())
            if i not in lost:
                piece[:] = loudspeaker.reference(PIECE)
        return pieces.ravel()

    return simulate(listen())


def play(start=0, stop=None):
    return lambda loudspeaker: loudspeaker.play(COUNTING[start:stop], RATE)


def times_in(reference):
    """For each sample, how many seconds of COUNTING had been played."""
    return reference * 2**18 / RATE


def lag(reference, at):
    """When the reference, as it is at that time, says that COUNTING began."""
    return at - times_in(reference)[round(at * RATE)]


@pytest.mark.parametrize("ahead_s", [0, 0.2, 10])
def test_the_reference_is_what_plays_however_early_it_was_written(ahead_s):
    random = np.random.default_rng(1)
    due = [(i, 0.5 + i / RATE - ahead_s + 0.004 * random.random()) for i in range(0, 32000, 640)]
    actions = [(max(at, 0.5 + i * 1e-9), play(i, i + 640)) for i, at in due]
    reference = references(actions, 3, jitter_s=0.08)
    start, lead_s = round(lag(reference, 1) * RATE) + 1, 0.06 * (ahead_s > 0)
    assert 0.5 <= start / RATE + lead_s <= 0.535
    assert not reference[: max(start, RATE // 2 - PIECE)].any()
    # What is read ahead lacks its opening, whose time had passed when it was written.
    known = slice(round(lead_s * RATE), 31800)
    np.testing.assert_allclose(reference[start:][known], COUNTING[known], atol=1e-3)
    assert not reference[start + 32000 :].any()


def test_what_an_interruption_throws_away_is_no_reference_and_the_delay_stays():
    reference = references([(0.5, play()), (1.5, Loudspeaker.stop), (2, play())], 3)
    assert reference[round(1.49 * RATE)]
    assert not reference[round(1.53 * RATE) : 2 * RATE].any()
    assert lag(reference, 2.5) - lag(reference, 1) == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize("losing_s", [0, 0.25])
def test_a_pause_holds_the_rest(losing_s):
    actions = [(0, play(0, 16000)), (0.001, play(16000, 32000))]
    actions += [(1, lambda speaker: speaker.pause(losing_s=losing_s))]
    reference = references([*actions, (1.2, play(32000)), (2, Loudspeaker.resume)], 4)
    assert not reference[round(1.03 * RATE) : round(1.98 * RATE)].any()
    assert lag(reference, 3.5) - lag(reference, 0.5) == pytest.approx(1 - losing_s, abs=1e-3)


def test_the_reference_catches_up_when_the_microphone_loses_audio():
    reference = references([(0, play())], 4, lost=range(50, 65))
    assert lag(reference, 3) == pytest.approx(lag(reference, 0.5), abs=1e-3)


@pytest.mark.parametrize("drift", [-0.005, 0.005])
def test_the_reference_follows_a_microphone_whose_clock_drifts(drift):
    reference = references([(0, play())], 9, drift=drift)
    assert 0 < lag(reference, 8.5) + 8.5 * drift < 0.035


@pytest.mark.parametrize(
    ("rate", "size"), [(8000, 160), (16000, 320), (16000, 512), (24000, 1200), (44100, 1024)]
)
def test_audio_comes_out_as_long_as_it_went_in_and_whole(rate, size):
    time = np.arange(rate) / rate
    sweep = (8000 * np.sin(2 * np.pi * (200 + 1400 * time) * time)).astype(np.int16)
    ears, pieces = Ears(voice({})), np.split(sweep, range(size, rate, size))
    heard = [ears.hear(piece, rate) for piece in pieces]
    assert [(len(a), len(p)) for a, p in heard] == [(len(piece),) * 2 for piece in pieces]
    audio = np.concatenate([audio for audio, _ in heard]).astype(float)
    delay = correlate(audio, sweep.astype(float)).argmax() - len(sweep) + 1
    assert delay <= 0.02 * rate
    np.testing.assert_allclose(audio[delay + 200 :], sweep[200 : rate - delay], atol=20)


def test_the_probabilities_are_the_librarys(speech):
    samples = resampled(speech[:48000] / 32768, 48000)
    ears = Ears(voice({}))
    given = np.concatenate([ears.hear(p, 48000).probability for p in samples.reshape(-1, 480)])
    expected = FrontEnd("voice", 48000, detector="learned-2").push(samples).speech_probability
    np.testing.assert_allclose(given[::480][-len(expected) :], expected, atol=1e-3)


COLD_START = """
import asyncio
import numpy as np
from streamfe_clients.agents.ears import CLEANING, Ears, voice

async def main():
    ears = Ears(voice(CLEANING))
    ready, ticks = asyncio.create_task(ears.ready()), 0
    while not ready.done():
        await asyncio.sleep(0.01)
        ticks += 1
    ears.loudspeaker.play(np.ones(2400, np.int16), 24000)
    print(ticks > 10, len(ears.hear(np.ones(800, np.int16), 8000).audio))

asyncio.run(main())
"""


@pytest.mark.slow
def test_a_cold_start_compiles_in_another_process_while_the_loop_runs(tmp_path):
    assert Ears(voice(CLEANING)).front_end
    environment = os.environ | cache_without("Endpointer.step", tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", COLD_START], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "True 800\n", done.stderr
    assert any(tmp_path.glob("Endpointer.step-*"))
    assert "Compiling" not in done.stderr
    assert done.stderr.count("Another process is compiling") == 1
