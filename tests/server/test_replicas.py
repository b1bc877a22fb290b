"""Two replicas behind the shipped nginx configuration, with Redis."""

import os
import signal
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from streamfe import Event, FrontEnd, extract
from streamfe.frames import Frames
from streamfe_clients.client import BlockingStream, BlockingSubscription, Notice
from tests.rigs.cluster import nginx, redis_server
from tests.rigs.server import features_of, free_port, serve, wait_until
from tests.rigs.wire import wire

HOSTS = ("127.0.0.2", "127.0.0.3")
BACKLOG = ("--backlog-frames", 3000)  # the tests read their subscriptions only now and then
PAUSING = {"snapshot_seconds": 3, "timed_events": False}  # and they pause inside utterances


class Cluster:
    def __init__(self, stack):
        self._stack, self._port = stack, free_port()
        self.redis = stack.enter_context(redis_server())
        self.proxy = stack.enter_context(nginx(HOSTS, self._port))
        self.replicas = {}

    def start(self, host):
        flags = ["--host", host, "--redis", self.redis.url, "--drain-seconds", 120, *BACKLOG]
        self.replicas[host] = self._stack.enter_context(serve(*flags, port=self._port))

    def publishers_first(self):
        return sorted(HOSTS, key=lambda host: -self.replicas[host].metric("streamfe_streams"))


@pytest.fixture(scope="module")
def shared_cluster():
    with ExitStack() as stack:
        yield Cluster(stack)


@pytest.fixture
def cluster(shared_cluster):
    for host in HOSTS:
        replica = shared_cluster.replicas.get(host)
        if replica is None or replica.process.poll() is not None:
            shared_cluster.start(host)
    return shared_cluster


def read_to(client, frame):
    items = []
    for item in client:
        items.append(item)
        if isinstance(item, Frames) and item.start + len(item) >= frame:
            return items
    raise AssertionError("the stream ended early")


def notices(items):
    return [item.type for item in items if isinstance(item, Notice)]


def assert_unbroken(items, audio):
    front_end = FrontEnd()
    expected = [front_end.push(audio), front_end.flush()]
    assert features_of(items).tobytes() == features_of(expected).tobytes()
    assert [item for item in items if isinstance(item, Event)] == [
        event for frames in expected for event in frames.events
    ]
    assert "gap" not in notices(items)
    assert notices(items)[-1] == "done"


def test_a_replica_killed_in_mid_stream_costs_no_frame(cluster, speech):
    with BlockingStream(cluster.proxy.ws_url, 16000, name="crash", **PAUSING) as stream:
        doomed, other = (cluster.replicas[host] for host in cluster.publishers_first())
        with BlockingSubscription(other.ws_url, "crash") as subscription:
            stream.send(speech[:120_000])
            sent, heard = read_to(stream, 740), read_to(subscription, 740)
            stream.send(speech[120_000:200_001])  # on its way as the replica dies
            doomed.kill()
            stream.send(speech[200_001:])
            stream.end()
            sent, heard = sent + list(stream), heard + list(subscription)
    assert "reconnected" in notices(sent)
    assert_unbroken(sent, speech)
    assert_unbroken(heard, speech)


def test_a_rolling_restart_costs_no_frame(cluster, speech):
    url, sent, heard = cluster.proxy.ws_url, [], []
    with (
        BlockingStream(url, 16000, name="deploy", **PAUSING) as stream,
        BlockingSubscription(url, "deploy") as subscription,
    ):
        for i, host in enumerate(cluster.publishers_first()):
            stream.send(speech[i * 128_000 :][:64_000])
            sent += read_to(stream, i * 800 + 390)
            heard += read_to(subscription, i * 800 + 390)
            cluster.replicas[host].process.terminate()
            stream.send(speech[i * 128_000 + 64_000 :][:64_000])
            assert cluster.replicas[host].process.wait(60) == 0  # long before its deadline
            cluster.start(host)
        stream.send(speech[256_000:])
        stream.end()
        sent, heard = sent + list(stream), heard + list(subscription)
    assert notices(sent).count("draining") == notices(sent).count("reconnected") == 2
    assert "reconnected" in notices(heard)
    assert_unbroken(sent, speech)
    assert_unbroken(heard, speech)


def test_without_redis_streams_carry_on_and_subscribers_get_a_gap(cluster, speech):
    here, there = cluster.replicas.values()
    with wire(here, name="outage") as publisher, wire(there, "/v1/streams/outage") as subscriber:

        def speak(part):
            publisher.send(part.tobytes())
            publisher.say("gap")
            return publisher.until("gap").features

        parts = [speak(speech[:32000])]
        before = subscriber.until("gap")
        cluster.redis.stop()
        wait_until(lambda: here.metric("streamfe_redis_up") == 0)
        parts.append(speak(speech[32000:64000]))
        with wire(here) as direct:
            assert direct.finish().last == {"type": "done", "frames": 0}
        assert there.get("/v1/streams").json()["code"] == "redis_unavailable"
        assert there.get("/readyz").status_code == 200
        cluster.redis.start()
        wait_until(lambda: there.get("/v1/streams").json().get("streams"))
        publisher.send(speech[64000:96000].tobytes())
        parts.append(publisher.finish().features)
        after = subscriber.until("done")
    expected = extract(speech[:96000], 16000)
    np.testing.assert_array_equal(np.concatenate(parts), expected)
    [gap] = after.of("gap")
    assert (gap["cause"], gap["frame"]) == ("interrupted", len(before.features))
    np.testing.assert_array_equal(after.features, expected[gap["frame"] + gap["frames"] :])


def test_redis_keeps_little_and_nothing_for_ever(cluster, speech):
    import redis

    with wire(cluster.proxy, name="long") as publisher:
        for block in np.split(np.tile(speech[:160_000], 4), 2000):
            publisher.send(block.tobytes())
        publisher.say("snapshot")
        publisher.until("snapshot")
        store = redis.Redis(port=cluster.redis.port)
        log = f"streamfe:1:log:{publisher.ready['stream_id']}"
        wait_until(lambda: store.exists(log))
        assert store.xlen(log) < 1700  # of 2,000
        wait_until(lambda: all(store.ttl(key) != -1 for key in store.scan_iter()))


def test_nginx_passes_the_monitors_origin_and_uploads_but_not_metrics(cluster):
    from streamfe.data import SAMPLE

    url = cluster.proxy.url
    with wire(cluster.proxy, socket_options={"origin": url}) as client:
        assert client.ready["type"] == "ready"
    with httpx.Client(base_url=url, trust_env=False, timeout=120) as http:
        assert http.post("/v1/extract", content=SAMPLE.read_bytes()).status_code == 200
        assert http.get("/metrics").status_code == 404


def test_workers_share_streams_and_metrics_and_a_dead_one_is_replaced(cluster, speech):
    with serve("--workers", 2, "--redis", cluster.redis.url, *BACKLOG) as server:
        with (
            BlockingStream(server.ws_url, 16000, name="workers", **PAUSING) as stream,
            BlockingSubscription(server.ws_url, "workers") as subscription,
        ):
            assert [server.metric("streamfe_streams") for _ in range(5)] == [1] * 5
            stream.send(speech[:100_000])
            sent = read_to(stream, 600)
            os.kill(server.wait_for("stream opened")["pid"], signal.SIGKILL)
            stream.send(speech[100_000:])
            stream.end()
            assert_unbroken(sent + list(stream), speech)
            assert_unbroken(list(subscription), speech)
        server.wait_for("ready", count=3)
        assert server.metric("streamfe_streams") == 0
        assert server.stop() == 0


def test_several_workers_without_redis_say_that_names_need_it():
    with serve("--workers", 2, ready=False) as server:
        with wire(server, name="kitchen") as client:
            assert client.refusal()[0] == "needs_redis"
        with wire(server) as client:
            assert client.ready["type"] == "ready"
        assert "--redis" in server.logs()
