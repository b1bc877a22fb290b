"""Named streams and their subscribers, in one process and through Redis."""

import asyncio
import io
from contextlib import ExitStack
from urllib.parse import quote

import numpy as np
import pytest
import soundfile

from streamfe import FrontEnd, extract
from streamfe_server.core.service import Service
from streamfe_server.publishing import local_hub
from streamfe_server.settings import Settings
from tests.rigs.cluster import redis_server
from tests.rigs.memory import Pipe
from tests.rigs.server import serve, wait_until
from tests.rigs.wire import stalling, wire

KEY = "0123456789abcdef"


@pytest.fixture(scope="module", params=["one process", "redis"])
def pair(request, server):
    """The server to publish on, and the one to subscribe on."""
    if request.param == "one process":
        yield server, server
        return
    with ExitStack() as stack:
        url = stack.enter_context(redis_server()).url
        yield [stack.enter_context(serve("--redis", url)) for _ in range(2)]


def names(server):
    return [stream["name"] for stream in server.get("/v1/streams").json()["streams"]]


def test_subscribers_get_the_publishers_frames_and_events(pair, speech):
    here, there = pair
    name = "<b>küche</b> / 1?"
    path = f"/v1/streams/{quote(name, safe='')}"
    with wire(here, name=name) as publisher, wire(there, path) as one, wire(there, path) as two:
        assert names(there) == [name]
        assert one.ready["fingerprint"] == publisher.ready["fingerprint"]
        publisher.send(speech.tobytes())
        publisher.say("snapshot")
        sent = publisher.finish()
        for subscriber in (one, two):
            heard = subscriber.until("done")
            np.testing.assert_array_equal(heard.features, extract(speech, 16000))
            assert heard.texts[:-1] == [t for t in sent.texts[:-1] if t["type"] != "snapshot"]
            assert heard.last == {**sent.last, "complete": True}
            assert subscriber.close_code() == 1000
    wait_until(lambda: names(there) == [])


def test_a_late_subscriber_starts_at_the_present_or_where_it_asks(pair, speech):
    here, there = pair
    with wire(here, name="late") as publisher:
        publisher.send(speech[:48000].tobytes())
        publisher.say("snapshot")
        present = publisher.until("snapshot").last["frames"]
        with (
            wire(there, "/v1/streams/late") as now,
            wire(there, "/v1/streams/late", start=7) as past,
        ):
            publisher.send(speech[48000:64000].tobytes())
            total = publisher.finish().last["frames"]
            assert now.ready["frames"] == present
            assert now.until("done").indices == list(range(present, total))
            features = past.until("done").features
    np.testing.assert_array_equal(features, extract(speech[:64000], 16000)[7:])


def test_a_name_in_use_is_refused_until_its_stream_ends(pair):
    here, there = pair
    with wire(here, name="taken") as publisher:
        with wire(there, name="taken") as rival:
            assert rival.refusal()[::2] == ("name_in_use", 1008)
        publisher.finish()
        publisher.close_code()
    wait_until(lambda: "taken" not in names(there))
    with wire(there, name="taken") as successor:
        assert successor.ready["type"] == "ready"


def test_an_unknown_name_is_refused(pair):
    with wire(pair[1], "/v1/streams/nobody") as subscriber:
        assert subscriber.refusal()[::2] == ("no_such_stream", 1008)


def test_a_stalled_subscriber_gets_a_gap_and_costs_the_others_no_frame(pair, speech):
    here, there = pair
    audio = np.tile(speech[:160_000], 12)
    options = {"preset": "kaldi-fbank", "deltas": 2}  # large frames, to fill the sockets' buffers
    with (
        wire(here, name="busy", **options) as publisher,
        wire(there, "/v1/streams/busy", socket_options=stalling(there)) as stalled,
        wire(there, "/v1/streams/busy") as attentive,
    ):
        parts = []
        for block in np.split(audio, 24):
            publisher.send(block.tobytes())
            publisher.say("gap")  # an echo that both can wait for
            publisher.until("gap")
            parts.append(attentive.until("gap").features)
        total = publisher.finish().last["frames"]
        assert not attentive.until("done").frames
        late = stalled.until("done")
    expected = extract(audio, 16000, **options)
    np.testing.assert_array_equal(np.concatenate(parts), expected)
    gaps = [gap for gap in late.of("gap") if gap["cause"] == "slow_subscriber"]
    missing = [i for gap in gaps for i in range(gap["frame"], gap["frame"] + gap["frames"])]
    assert missing
    assert sorted(late.indices + missing) == list(range(total))
    np.testing.assert_array_equal(late.features, expected[late.indices])


def test_a_publisher_that_returns_with_its_key_is_not_heard_twice(pair, speech):
    here, there = pair
    with wire(here, name="back", key=KEY) as old, wire(there, "/v1/streams/back") as subscriber:
        old.send(speech[:16000].tobytes())
        old.say("snapshot")
        state = old.until("snapshot").last["state"]
        old.send(speech[16000:50_000].tobytes())
        old.say("snapshot")
        old.until("snapshot")
        with wire(there, name="back", key=KEY) as new:  # the old connection still looks alive
            new.say("restore", state=state)
            new.send(speech[16000:].tobytes())
            sent = new.finish()
        heard = subscriber.until("done")
    np.testing.assert_array_equal(heard.features, extract(speech, 16000))
    assert heard.last == {**sent.last, "complete": True}
    assert not heard.of("gap", "restored")


def test_subscribers_follow_a_reset_and_hear_of_a_publisher_that_vanished(pair, speech):
    here, there = pair
    with wire(here, name="reset") as publisher, wire(there, "/v1/streams/reset") as subscriber:
        publisher.send(speech[:32000].tobytes())
        publisher.say("reset")
        publisher.send(speech[:16000].tobytes())
        publisher.say("flush")
        publisher.until("flushed")
        publisher.vanish()
        subscriber.until("reset")
        heard = subscriber.until("done")
    np.testing.assert_array_equal(heard.features, extract(speech[:16000], 16000))
    assert heard.last["complete"] is False


def test_only_the_subscriber_that_asks_gets_traces(pair, speech):
    here, there = pair
    with (
        wire(here, name="traced") as publisher,
        wire(there, "/v1/streams/traced", trace=1) as watcher,
        wire(there, "/v1/streams/traced") as plain,
    ):

        def traced():
            publisher.send(speech[:1600].tobytes())
            publisher.say("flush")
            return watcher.until("flushed").of("trace")

        wait_until(traced)
        assert not publisher.finish().of("trace")
        assert not plain.until("done").of("trace")


def test_a_subscriber_may_send_keepalive_and_nothing_else(server):
    with wire(server, name="quiet"), wire(server, "/v1/streams/quiet") as subscriber:
        subscriber.say("keepalive")
        assert subscriber.socket.ping().wait(60)
        subscriber.send(b"audio")
        assert subscriber.refusal()[0] == "bad_message"


def test_a_stream_can_still_be_read_after_its_name_is_used_again(pair, speech):
    here, there = pair
    with wire(here, name="reused") as first:
        first.send(speech[:16000].tobytes())
        first.finish()
    wait_until(lambda: "reused" not in names(there))
    query = {"stream_id": first.ready["stream_id"], "start": 0, "epoch": 0}
    with wire(here, name="reused"), wire(there, "/v1/streams/reused", **query) as late:
        assert late.ready["stream_id"] == first.ready["stream_id"]
        np.testing.assert_array_equal(late.until("done").features, extract(speech[:16000], 16000))


def test_a_late_subscriber_is_told_the_rate_that_the_container_gave(pair, speech):
    here, there = pair
    soundfile.write(file := io.BytesIO(), speech[:48000], 16000, format="OGG")
    truth = {"sample_rate": 16000, "fingerprint": FrontEnd().fingerprint}
    with (
        wire(here, name="boxed", encoding="container", sample_rate=None) as publisher,
        wire(there, "/v1/streams/boxed") as early,
    ):
        publisher.send(file.getvalue())
        early.until("format")
        with wire(there, "/v1/streams/boxed") as late:
            assert late.ready.items() >= truth.items()
        [listed] = [s for s in there.get("/v1/streams").json()["streams"] if s["name"] == "boxed"]
        assert listed.items() >= truth.items()
        with wire(there, "/v1/streams") as announcements:
            opened = [announcements.until("opened").last for _ in names(there)]
            assert listed | {"type": "opened"} in opened


@pytest.mark.parametrize("through_redis", [False, True])
def test_a_subscriber_that_returns_after_the_frames_are_gone_gets_a_gap_and_done(
    through_redis, speech, monkeypatch
):
    monkeypatch.setattr(local_hub, "LINGER_S", 0)

    async def main(url):
        service = Service(Settings(redis=url))
        chores = asyncio.create_task(service.run())
        publisher = Pipe(service, sample_rate=16000, name="over", preset="kaldi-mfcc")
        publisher.put(speech[:16000], "end")
        stream_id = (await publisher.until("done"))[0]["stream_id"]
        await publisher.task
        await service.settle()
        await asyncio.sleep(0.01)
        if url:  # as when their time is up
            keys = [f"streamfe:1:{kind}:{stream_id}" for kind in ("log", "ready")]
            assert pytest.importorskip("redis").Redis.from_url(url).delete(*keys) == 2
        late = Pipe(service, "/v1/streams/over", stream_id=stream_id, start=40, epoch=0)
        heard = await late.until("done")
        chores.cancel()
        return heard

    with ExitStack() as stack:
        url = stack.enter_context(redis_server()).url if through_redis else None
        _, gap, done = asyncio.run(main(url))
    assert (gap["type"], gap["frame"], gap["frames"], done["frames"]) == ("gap", 40, 58, 98)


def test_a_split_utterance_is_heard_of_once_when_a_replay_is_cut_differently(speech):
    options = {"preset": "kaldi-mfcc", "max_speech_ms": 700}
    front_end = FrontEnd(**options)
    expected = front_end.push(speech[:64000]).events + front_end.flush().events

    async def main():
        service = Service(Settings())
        query = {"sample_rate": 16000, "name": "split", "key": KEY, **options}
        subscriber = None
        for end in [*range(2500, 64000, 2500), 64000]:  # each gets a little further than the last
            publisher = Pipe(service, **query)
            await publisher.until("ready")
            subscriber = subscriber or Pipe(service, "/v1/streams/split", start=0, epoch=0)
            publisher.put(speech[:end], "end" if end == 64000 else "snapshot")
            await publisher.until("done" if end == 64000 else "snapshot")
        return await subscriber.until("done")

    texts = [text for text in asyncio.run(main()) if isinstance(text, dict) and "frame" in text]
    assert any("decided_at" in text for text in texts)
    assert [(t["type"], t["frame"]) for t in texts] == [(e.type, e.frame) for e in expected]
