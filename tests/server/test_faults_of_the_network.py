"""What odd clients, proxies and Redis servers do to the service, and what it does about it."""

import asyncio
import http.client
import io
import json
import logging
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import pytest

from streamfe import Event, FrontEnd, extract
from streamfe.data import SAMPLE
from streamfe.errors import OptionError
from streamfe.protocol import ServiceError
from streamfe_clients.client import BlockingStream, BlockingSubscription, Stream, link
from streamfe_server.core.service import Service
from streamfe_server.settings import Settings
from tests.rigs.cluster import NGINX_CONF, nginx, redis_server
from tests.rigs.kernels import cache_without
from tests.rigs.memory import Network
from tests.rigs.server import PATIENCE_S, features_of, free_port, serve, wait_until
from tests.rigs.wire import stalling, wire

RELEASED_CLIENT = Path(__file__).parents[1] / "fixtures" / "client-v1.zip"


def test_an_offer_of_http2_is_ignored_and_head_is_answered(server, speech):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE_S)
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    connection.request("POST", "/v1/extract", SAMPLE.read_bytes(), offer)
    features = np.load(io.BytesIO(connection.getresponse().read()))
    np.testing.assert_array_equal(features, extract(speech, 16000))
    connection.request("HEAD", "/healthz")
    answer = connection.getresponse()
    assert (answer.status, answer.read()) == (200, b"")


def test_an_upload_is_told_what_was_left_out(server):
    answer = server.request("POST", "/v1/extract", content=SAMPLE.read_bytes() + b"junk" * 9999)
    assert "does not end where" in json.loads(answer.headers["Streamfe-Notices"])[0]


def test_a_stream_is_warned_of_floats_cancelling_channels_and_idle_options(server, speech):
    voice = speech[16000:64000]
    for query, audio, words in (
        ({}, voice / np.float32(32768), "32-bit floats"),
        ({"channels": 2}, np.column_stack([voice, -voice]), "cancel"),
        ({"preset": "kaldi-fbank", "cepstra": 5}, voice, "cepstra has no effect"),
    ):
        with wire(server, **query) as client:
            client.send(audio.tobytes())
            assert words in client.finish().of("warning")[0]["message"]
    with wire(server, channels=2, channel=1) as client:
        client.send(np.column_stack([-voice, voice]).tobytes())
        np.testing.assert_array_equal(client.finish().features, extract(voice, 16000))


def test_a_client_that_has_stopped_reading_goes_though_little_is_sent_to_it():
    with (
        serve("--stall-seconds", 1, ready=False) as server,
        wire(server, socket_options=stalling(server)) as client,
    ):
        for _ in range(40):
            client.send(bytes(1600))
        wait_until(lambda: server.metric("streamfe_errors_total", code="slow_client"), 30)


@pytest.mark.parametrize("kind", ["snapshot", "reset"])
def test_one_streams_slow_snapshot_or_reset_does_not_hold_up_another(kind, speech, monkeypatch):
    began, other_is_done, waits = threading.Event(), threading.Event(), []

    async def main():
        service = Service(Settings())
        slow, other = (Stream("ws://127.0.0.1", 16000, preset="kaldi-mfcc") for _ in range(2))
        slow._endpoint = other._endpoint = Network(service)
        async with slow, other:
            await other.flush()
            await anext(other)
            work = getattr(FrontEnd, kind)

            def slowly(front_end):
                began.set()
                waits.append(other_is_done.wait(10))
                return work(front_end)

            monkeypatch.setattr(FrontEnd, kind, slowly)
            await getattr(slow, kind)()
            await asyncio.to_thread(began.wait)
            items = [item async for item in other.process([speech[:8000]])]
            other_is_done.set()
            assert (await anext(slow)).type == kind
        return items

    assert len(features_of(asyncio.run(main()))) == 48
    assert all(waits)


def test_a_sender_that_stops_has_its_utterance_ended_and_its_frames_unchanged(server, speech):
    with (
        BlockingStream(server.ws_url, 16000, name="stops") as stream,
        BlockingSubscription(server.ws_url, "stops") as subscription,
    ):
        stream.send(speech[:30000])
        heard = {stream: [], subscription: []}
        for client, items in heard.items():
            for item in client:
                items.append(item)
                if item == Event("utterance_end", 185):
                    break
        stream.send(speech[30000:56000])
        stream.end()
        for client, items in heard.items():
            items += client
            np.testing.assert_array_equal(features_of(items), extract(speech[:56000], 16000))
            kinds = [i.type for i in items if isinstance(i, Event) and i.type != "environment"]
            assert kinds == ["utterance_start", "utterance_end"] * 2


def test_a_ping_that_queues_behind_audio_does_not_end_the_connection(server, speech, monkeypatch):
    """The uplink takes a second, which is twenty pings, to pass on what the client has written."""
    monkeypatch.setattr(link, "_PING_S", 0.05)
    monkeypatch.setattr(link, "_SILENT_PINGS", 15)

    def relay(source, target, pause_s):
        with suppress(OSError):
            while data := source.recv(4096):
                target.sendall(data)
                time.sleep(pause_s)
            target.shutdown(socket.SHUT_WR)

    def accept():
        near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", server.port))
        threading.Thread(target=relay, args=[far, near, 0], daemon=True).start()
        relay(near, far, 0.015)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        with BlockingStream(f"127.0.0.1:{listener.getsockname()[1]}", 16000) as stream:
            items = list(stream.process([speech]))
    assert "reconnecting" not in [getattr(item, "type", "") for item in items]
    assert len(features_of(items)) == 2005


@pytest.mark.parametrize(
    "proxy", ["socks5h://me:hunter2@127.0.0.1:{}", "ftp://me:hunter2@127.0.0.1:{}"]
)
def test_a_proxy_that_cannot_be_used_is_named_without_its_password(proxy, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("https_proxy", proxy.format(free_port()))
    endpoint = link.Endpoint(f"ws://127.0.0.1:{free_port()}", None, None)
    endpoint._settings["proxy"] = True  # as for any host but this machine
    with pytest.raises(ServiceError, match=r"proxy|reach") as refusal:
        asyncio.run(endpoint.open("/v1/stream", {}))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("command", "cause"),
    [("CONFIG SET maxmemory 1", "maxmemory"), ("ACL SETUSER default -xadd", "refuses a command")],
)
def test_a_redis_that_refuses_is_named_as_the_cause(command, cause):
    with redis_server() as redis, serve("--redis", redis.url, ready=False) as server:
        pytest.importorskip("redis").Redis(port=redis.port).execute_command(*command.split())
        server.wait_for("redis down")
        with wire(server, name="full") as publisher, wire(server, "/v1/streams/full") as listener:
            code, message, _ = listener.refusal()
            assert (code, cause in message) == ("redis_unavailable", True), message
            assert publisher.finish().of("warning")[0]["code"] == "redis_unavailable"


@pytest.mark.slow
def test_after_a_failover_the_link_finds_the_new_primary(tmp_path):
    """The address is a link to a socket file, which is moved as a DNS name would be."""
    connect = pytest.importorskip("redis").Redis
    old, new, address = redis_server(), redis_server(), tmp_path / "primary"
    for daemon, name in ((old, "old"), (new, "new")):
        daemon.command += ["--unixsocket", str(tmp_path / name), "--dir", str(tmp_path)]
    address.symlink_to("old")
    with old, new, serve("--redis", f"unix://{address}", ready=False) as server:
        server.wait_for("redis up")
        connect(port=old.port).execute_command("REPLICAOF", "127.0.0.1", new.port)
        server.wait_for("redis down")
        address.unlink()
        address.symlink_to("new")
        server.wait_for("redis up", count=2, patience=20)
        with wire(server, name="after") as publisher, wire(server, "/v1/streams/after") as listener:
            publisher.finish()
            assert listener.until("done").last["complete"]


@pytest.mark.slow
def test_a_subscriber_that_lags_at_the_end_is_waited_for_and_a_dead_one_is_logged(speech):
    with serve("--stall-seconds", 2, ready=False) as server, wire(server, name="lag") as publisher:
        with (
            wire(server, "/v1/streams/lag", socket_options=stalling(server)) as slow,
            wire(server, "/v1/streams/lag", socket_options=stalling(server)),
        ):
            for block in np.split(speech[:16000], 50):
                publisher.send(block.tobytes())
                time.sleep(0.005)
            publisher.finish()
            deadline = time.monotonic() + 12
            while time.monotonic() < deadline:
                slow.socket.ping()
                time.sleep(0.2)
            np.testing.assert_array_equal(
                slow.until("done").features, extract(speech[:16000], 16000)
            )
        [dropped] = server.events("dropped")
        assert (dropped["code"], dropped["path"]) == ("slow_client", "/v1/streams/lag")


def test_options_in_a_redis_url_take_effect_or_are_named(caplog):
    pytest.importorskip("redis")
    from streamfe_server.publishing.redis_link import RedisLink

    with caplog.at_level(logging.WARNING, "streamfe.server"):
        pool = RedisLink(
            "redis://localhost/3?socket_timeout=9&protocol=3", 5
        ).client.connection_pool
    assert pool.connection_kwargs.items() >= {"db": 3, "socket_timeout": 9, "protocol": 2}.items()
    assert caplog.records[0].fields == {"options": ["protocol"]}
    with pytest.raises(OptionError, match="cannot take the option 'tiemout'") as refusal:
        RedisLink("redis://:hunter2@localhost?tiemout=1", 5)
    assert "hunter2" not in str(refusal.value)


def test_nginx_buffers_no_upload_logs_no_query_and_refuses_in_json(capfd):
    flags = ["--token", "ours", "--max-upload-bytes", 10_000]
    with serve(*flags, ready=False) as server, nginx(["127.0.0.1"], server.port) as proxy:
        with socket.create_connection(("127.0.0.1", proxy.port), PATIENCE_S) as slow:
            head = b"POST /v1/extract HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000\r\n\r\n"
            slow.sendall(head + b"only the start")
            assert slow.recv(100).startswith(b"HTTP/1.1 401")
        with httpx.Client(base_url=proxy.url, trust_env=False, timeout=PATIENCE_S) as http:
            headers = {"Authorization": "Bearer ours"}
            answer = http.post("/v1/extract", content=bytes(20_000), headers=headers)
            assert (answer.status_code, answer.json()["code"]) == (413, "too_large")
            server.kill()
            assert http.get("/v1/stream?key=hunter2").json()["code"] == "unreachable"
    assert "hunter2" not in capfd.readouterr().err


def test_the_compose_files_name_their_projects():
    for path in NGINX_CONF.parent.glob("compose*.yaml"):
        assert "\nname: streamfe" in path.read_text()


OLD_PROGRAM = """
import json, sys, numpy as np, streamfe
from streamfe.frames import Frames
from streamfe_clients.client import BlockingStream, BlockingSubscription
assert ".zip" in streamfe.__file__
audio = np.frombuffer(sys.stdin.buffer.read(), np.int16)
with (
    BlockingStream(sys.argv[1], 16000, name="old", snapshot_seconds=1) as stream,
    BlockingSubscription(sys.argv[1], "old") as subscription,
):
    stream.send(audio)
    stream.reset()
    stream.send(audio)
    stream.end()
    rows = [[i.features for i in c if isinstance(i, Frames)] for c in (stream, subscription)]
print(json.dumps([[np.concatenate(r).tolist() for r in rows], list(subscription.ready["config"])]))
"""


def test_the_first_releases_client_still_publishes_and_subscribes(server, speech, tmp_path):
    command = [sys.executable, "-c", OLD_PROGRAM, server.ws_url]
    environment = {**os.environ, "PYTHONPATH": str(RELEASED_CLIENT)}
    audio = speech[:48000]
    output = subprocess.check_output(command, input=audio.tobytes(), env=environment, cwd=tmp_path)
    (sent, followed), options = json.loads(output)
    expected = np.concatenate([FrontEnd().push(audio).features, extract(audio, 16000)])
    assert sent == followed == expected.tolist()
    # That release's `transcribe --name` refuses a stream with any option that it does not have.
    assert len(options) == 48
    assert "detector" not in options


def test_a_cold_server_compiles_in_another_process(server, tmp_path, speech):
    # `server` has filled the cache. With none, all would be compiled again, at the tests' expense.
    with serve(env=cache_without("FilterBank.step", tmp_path), ready=False) as cold:
        with wire(cold, preset="kaldi-fbank") as client:
            client.send(speech[:8000].tobytes())
            assert len(client.finish().indices) == 48
        assert "Compiling" not in cold.logs()
        assert "Another process is compiling" in cold.logs()
    assert any(tmp_path.glob("FilterBank.step-*"))


def test_files_are_offered_by_name_and_no_others_are_opened(tmp_path, speech):
    from streamfe.data import DETECTOR

    (stats := tmp_path / "ours.stats").write_text(f"[ {'2 ' * 13} 1\n {'8 ' * 13} 0 ]")
    with serve("--model", stats, "--model", f"vad={DETECTOR}", ready=False) as server:
        with wire(
            server, preset="kaldi-mfcc", cmvn="ours", detector="learned", detector_model="vad"
        ) as client:
            client.send(speech[:8000].tobytes())
            expected = (extract(speech[:8000], 16000, "kaldi-mfcc") - 2) / 2
            np.testing.assert_allclose(client.finish().features, expected, atol=1e-5)
            assert str(tmp_path) not in json.dumps(client.ready)
        for name in (stats, "default"):
            with wire(server, cmvn=name) as client:
                assert client.refusal()[:2] == (
                    "bad_model",
                    "cmvn: this server's models are ours, vad",
                )
