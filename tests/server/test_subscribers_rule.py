"""Every frame reaches a subscriber once and in order, or a gap says that it did not.

Real clients talk to two replicas through a real Redis, while connections are cut, streams are
reset, restored and taken over, and Redis stops and starts. Only the sockets are left out. The
truth comes from a front end that is given the same audio directly.
"""

import asyncio
import base64
from collections import Counter

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from streamfe import Event, Frames, FrontEnd
from streamfe.protocol import ServiceError, encode_text
from streamfe_clients.client import Notice, Stream, Subscription, link
from streamfe_server.core.service import Service
from streamfe_server.settings import Settings
from tests.rigs.cluster import redis_server
from tests.rigs.memory import Network
from tests.rigs.server import PATIENCE_S

OPTIONS = {"preset": "kaldi-mfcc", "deltas": 1, "delta_mode": "centered", "audio": True}
REPLICA = st.integers(0, 1)


class Truth:
    """The stream as one sequence: each row's bytes, and a name for each published text."""

    def __init__(self):
        self.front_end = FrontEnd(**OPTIONS)
        self.rows = {}  # a row's bytes -> its position in the sequence, and its frame number
        self.texts = []
        self.audio = []

    def take(self, frames):
        self.audio.append(frames.audio)
        first = len(self.rows)
        for i, row in enumerate(frames.features):
            self.rows[row.tobytes()] = first + i, frames.start + i
        assert len(self.rows) == first + len(frames), "two rows are alike"
        self.texts += frames.events

    def note(self, kind):
        self.texts.append(kind)


class Follower:
    """Reads a subscription. One with `released` behaves as the first release did: no epoch."""

    def __init__(self, service, name, released):
        self.released, self.items = released, []
        self.network = Network(service, room=2, withheld=["epoch", "sample"] if released else [])
        self.subscription = Subscription("ws://127.0.0.1", name, retry_seconds=PATIENCE_S)
        self.subscription._endpoint = self.network

    async def read(self):
        try:
            async for item in self.subscription:
                self.items.append(item)
        except ServiceError as error:
            self.items.append(error)

    def check_audio(self):
        """Each stretch follows the one before, or a gap comes between, and none comes twice."""
        due, excused = None, False
        for item in [] if self.released else self.items:
            if isinstance(item, Frames):
                assert due in (None, item.audio_start) or (excused and item.audio_start > due)
                due, excused = item.audio_start + len(item.audio), False
            elif isinstance(item, Notice):
                due = None if item.type in ("reset", "restored") else due
                excused |= item.type == "gap" and item.fields["cause"] != "audio_lost"

    def check(self, truth, from_start):
        """Returns whether it has had every row up to the last, or a gap in its place."""
        position, frame, texts = 0 if from_start else None, self.subscription.ready["frames"], []
        excused = gapped = False
        self.check_audio()
        for item in self.items:
            assert not isinstance(item, Exception), item
            if isinstance(item, Frames):
                assert item.start == frame
                for row in item.features:
                    at, number = truth.rows[row.tobytes()]
                    assert number == frame
                    assert position in (None, at) or (excused and at > position)
                    position, frame, excused = at + 1, frame + 1, False
            elif isinstance(item, Event):
                texts.append(item)
            elif item.type == "gap" and item.fields["cause"] != "audio_lost":
                assert item.fields["frame"] == frame
                gapped, count = True, item.fields["frames"]
                excused |= count is None
                frame += count or 0
                position = position if excused or position is None else position + count
            elif item.type in ("reset", "restored"):
                frame = item.fields.get("frames", 0)
                texts += [] if excused else [item.type]
            elif item.type in ("flushed", "gap"):
                texts.append(item.type)
        if not self.released:
            published = iter(truth.texts)
            assert all(text in published for text in texts), "text is repeated or out of order"
        self.texts, self.gapped = texts, gapped
        return position in (None, len(truth.rows)) or excused


class Machine(RuleBasedStateMachine):
    redis = speech = tally = None

    @initialize(backlog=st.sampled_from([40, 100_000]), shared=st.sampled_from([True, True, False]))
    def start(self, backlog, shared):
        self.runner, self.random = asyncio.Runner(), np.random.default_rng(0)
        self.truth, self.followers, self.tasks, self.saved = Truth(), [], [], None
        self.shared, self.redis_up, self.may_lose = shared, True, backlog < 100_000
        self.tally["runs"] += 1
        self.name = f"run {self.tally['runs']}"
        url = self.redis.url if shared else None
        one, two = (Service(Settings(redis=url, backlog_frames=backlog)) for _ in range(2))
        self.replicas = [one, two if shared else one]
        self.network = Network(one)
        options = {"snapshot_seconds": 1.5, "timed_events": False, **OPTIONS}
        self.stream = Stream("ws://127.0.0.1", 16000, name=self.name, **options)
        self.stream._endpoint = self.network

        async def connect():
            self.tasks += [asyncio.create_task(replica.run()) for replica in {*self.replicas}]
            await self.stream.__aenter__()

        self.run(connect())
        self.subscribe(1, released=False)
        self.subscribe(0, released=True)

    def run(self, job=None, then_wait=0.0):
        async def bounded():
            async with asyncio.timeout(20):
                if job:
                    await job
                await asyncio.sleep(then_wait)

        self.runner.run(bounded())

    @rule(samples=st.integers(1, 12_000) | st.integers(1, 150), at=st.integers(0, 300_000))
    def speak(self, samples, at):
        audio = self.speech[at : at + samples] // 2
        audio = audio + self.random.integers(-9, 9, len(audio), np.int16)  # so that rows differ
        self.truth.take(self.truth.front_end.push(audio))
        self.run(self.stream.send(audio), 0.01)

    @rule(kind=st.sampled_from(["flush", "gap", "reset", "reset", "save", "restore"]))
    def control(self, kind):
        truth, front_end = self.truth, self.truth.front_end
        if kind == "flush":
            truth.take(front_end.flush())
            truth.note("flushed")
            self.run(self.stream.flush())
        elif kind == "gap":
            front_end.mark_gap()
            truth.note("gap")
            self.run(self.stream.mark_gap())
        elif kind == "reset":
            front_end.reset()
            truth.note("reset")
            self.run(self.stream.reset())
        elif kind == "save" or self.saved is None:
            truth.take(front_end.flush())  # rows that were held would come out twice alike
            truth.note("flushed")
            self.run(self.stream.flush())
            self.saved = front_end.snapshot()
        else:
            front_end.restore(self.saved)
            truth.note("restored")
            self.stream._queue(encode_text("restore", state=base64.b64encode(self.saved).decode()))
        self.speak(2000, 40_000)

    @rule()
    def hold_up_the_publishers_answers(self):
        """Its snapshots stay unconfirmed, so the next replay goes further back."""
        self.network.sockets[-1].flowing.clear()

    @rule(replica=REPLICA, noticed=st.booleans())
    def take_over(self, replica, noticed):
        self.network.service = self.replicas[replica]
        self.network.cut(noticed)
        self.run(then_wait=0.02)

    @precondition(lambda self: len(self.followers) < 5)
    @rule(replica=REPLICA, released=st.booleans())
    def subscribe(self, replica, released):
        follower = Follower(self.replicas[replica], self.name, released)

        async def connect():
            await follower.subscription.__aenter__()
            self.tasks.append(asyncio.create_task(follower.read()))
            self.followers.append(follower)

        try:
            self.run(connect())
        except ServiceError as error:
            if len(self.followers) < 2 or error.code not in ("no_such_stream", "redis_unavailable"):
                raise

    @rule(which=st.integers(0, 4))
    def stall_a_subscriber(self, which):
        self.followers[which % len(self.followers)].network.sockets[-1].flowing.clear()

    @rule(which=st.integers(0, 4), replica=REPLICA)
    def move_a_subscriber(self, which, replica):
        network = self.followers[which % len(self.followers)].network
        network.service = self.replicas[replica]
        network.cut()
        self.run(then_wait=0.01)

    @precondition(lambda self: self.shared)
    @rule()
    def stop_or_start_redis(self):
        (self.redis.stop if self.redis_up else self.redis.start)()
        self.redis_up, self.may_lose = not self.redis_up, True
        self.tally["outages"] += self.redis_up
        self.run(then_wait=0.05)

    @invariant()
    def the_rule_holds(self):
        for i, follower in enumerate(self.followers):
            follower.check(self.truth, from_start=i < 2)

    def teardown(self):
        if not hasattr(self, "runner"):
            return
        with self.runner:
            if self.shared and not self.redis_up:
                self.stop_or_start_redis()
            self.truth.take(self.truth.front_end.flush())
            self.run(self.finish())
        for i, follower in enumerate(self.followers):
            assert follower.check(self.truth, from_start=i < 2)
            assert follower.items[-1].fields["complete"]
            self.tally["with gaps" if follower.gapped else "whole"] += 1
            if not follower.released:
                assert self.may_lose or not follower.gapped
                if i == 0 and not follower.gapped:
                    assert follower.texts == self.truth.texts
                    heard = [item.audio for item in follower.items if isinstance(item, Frames)]
                    np.testing.assert_array_equal(
                        np.concatenate([[], *heard]), np.concatenate(self.truth.audio)
                    )

    async def finish(self):
        networks = [self.network, *(follower.network for follower in self.followers)]
        for network in networks:
            network.sockets[-1].flowing.set()
        # A stream that has ended is gone from a Redis that restarted, so everyone returns first.
        while not all(network.is_connected for network in networks[1:]):
            await asyncio.sleep(0.01)
        await self.stream.end()
        async for _ in self.stream:
            pass
        await asyncio.gather(*self.tasks[len({*self.replicas}) :])


def test_the_rule_holds_whatever_happens(speech, monkeypatch):
    pytest.importorskip("redis")
    from streamfe_server.publishing import redis_hub

    monkeypatch.setattr(redis_hub, "_RENEW_S", 0.03)
    monkeypatch.setattr(link, "_LONGEST_PAUSE_S", 0.05)
    with redis_server() as redis:
        tally = Counter()
        machine = type("Machine", (Machine,), {"redis": redis, "speech": speech, "tally": tally})
        # Tasks interleave by the clock, so a failure could not be shrunk reliably.
        limits = settings(max_examples=40, stateful_step_count=40, phases=[Phase.generate])
        run_state_machine_as_test(machine, settings=limits)
    assert min(tally["outages"], tally["with gaps"], tally["whole"]) >= 10, tally
