"""Fairness is checked by the order of work, with made-up costs, and never by the clock."""

import asyncio

import pytest

from streamfe_server.core import pacing
from streamfe_server.core.pacing import Pacer, RateWatch


@pytest.mark.parametrize(
    ("is_cleaned", "cost_s", "waits"),
    [(False, 100e-6, False), (False, 700e-6, True), (True, 700e-6, False), (True, 2e-3, True)],
)
def test_a_live_stream_waits_only_if_it_costs_more_than_its_kind(is_cleaned, cost_s, waits):
    pacer = Pacer(asyncio.Lock(), 32000, is_cleaned=is_cleaned)
    assert any(pacer.charge(0.02 * i, 0.02 * i + cost_s, 640) for i in range(10_000)) == waits


def test_however_many_are_in_debt_a_pass_of_the_loop_runs_one_of_them(monkeypatch):
    monkeypatch.setattr(pacing, "perf_counter", lambda: 0.0)

    async def scenario():
        asyncio.get_running_loop().time = lambda: 0.0  # or on a busy machine, time pays the debts
        turns, order = asyncio.Lock(), []

        async def bulk(name):
            pacer, now = Pacer(turns, 32000), 0.0
            pacer.charge(now, now := now + 0.005)  # uses up its credit
            for _ in range(20):
                pacer.charge(now, now := now + 0.001)
                await pacer.wait()
                order.append(name)

        work = asyncio.gather(*map(bulk, "abcdefgh"))
        while not work.done():
            order.append(".")
            await asyncio.sleep(0)
        return "".join(order)

    order = asyncio.run(scenario())
    assert max(map(len, order.split("."))) <= 2
    assert set(order.replace(".", "")[:16]) == set("abcdefgh")


def test_bulk_work_gets_no_turn_until_the_live_streams_have_caught_up(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pacing, "perf_counter", lambda: now[0])

    async def scenario():
        monkeypatch.setattr(pacing, "_FREE_SHARE", 1e-9)  # so that time alone pays nothing
        pacer = Pacer(asyncio.Lock(), 32000)
        pacer.credit = -0.0005
        turn = asyncio.create_task(pacer.wait())
        for cost, has_had_its_turn in (0.002, False), (0.0001, True):
            for _ in range(20):
                now[0] += cost
                await asyncio.sleep(0)
            assert turn.done() == has_had_its_turn

    asyncio.run(scenario())


@pytest.mark.parametrize(("cost_per_second", "seconds"), [(0.0005, 1.0), (0.04, 1 / 32), (9, 0.01)])
def test_slices_settle_near_a_millisecond_of_work(cost_per_second, seconds):
    pacer = Pacer(asyncio.Lock(), 32000)
    for _ in range(20):
        pacer.charge(0, cost_per_second * pacer.slice / 32000, pacer.slice)
    assert pacer.slice == seconds * 32000


def warnings_for(speeds):
    watch, now, found = RateWatch(32000), 0.0, []
    for speed in speeds:
        now += 0.02 / speed
        found.append(watch.observe(640, now))
    return [ratio for ratio in found if ratio]


@pytest.mark.parametrize("ratio", [3, 0.5, 2, 48000 / 44100])
def test_live_audio_at_another_rate_is_noticed_once(ratio):
    assert warnings_for([ratio] * 5000) == [pytest.approx(ratio)]


def test_true_live_audio_a_file_and_a_stall_are_not():
    assert not warnings_for([1] * 5000)
    assert not warnings_for([500] * 500_000)
    assert not warnings_for([1] * 500 + [0.004] + [1000] * 250 + [1] * 2000)
