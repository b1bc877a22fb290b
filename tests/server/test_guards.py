"""Tokens, Origin and Host, TLS, and every limit."""

import base64
import io
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from websockets.exceptions import ConnectionClosed, InvalidStatus

from streamfe.data import bundled_models
from streamfe.errors import OptionError
from streamfe.protocol import ServiceError
from streamfe_clients.client import BlockingStream
from streamfe_server.settings import load_settings
from tests.rigs.server import serve, wait_until
from tests.rigs.wire import stalling, wire

TOKEN = "s3cret+/=token"


@pytest.fixture(scope="module")
def guarded():
    flags = ["--allow-origin", "https://app.example.com", "--allow-host", "speech.example.com"]
    flags += ["--model", f"ours={bundled_models()['default']}"]
    with serve(*flags, env={"STREAMFE_TOKEN": f"old-token, {TOKEN}"}) as running:
        yield running


@pytest.fixture(scope="module")
def small():
    limits = {
        "max-streams": 2,
        "max-subscribers": 1,
        "max-uploads": 1,
        "max-message-bytes": 100_000,
        "max-upload-bytes": 200_000,
        "max-upload-seconds": 10,
        "stall-seconds": 2,
    }
    with serve(*(f"--{name}={value}" for name, value in limits.items())) as running:
        yield running


@pytest.fixture
def limited(small):
    for kind in ("streams", "subscribers", "uploads"):
        wait_until(lambda kind=kind: small.metric(f"streamfe_{kind}") == 0)
    return small


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def silence(seconds, container):
    file = io.BytesIO()
    soundfile.write(file, np.zeros(seconds * 16000), 16000, format=container)
    return file.getvalue()


@pytest.mark.parametrize("path", ["/v1/stream", "/v1/streams/mic"])
@pytest.mark.parametrize("headers", [{}, bearer("wrong"), bearer(""), {"Authorization": TOKEN}])
def test_a_socket_needs_the_token(guarded, path, headers):
    with wire(guarded, path, socket_options={"additional_headers": headers}) as client:
        assert client.refusal()[::2] == ("unauthorized", 1008)


def test_any_token_opens_by_header_or_by_subprotocol_and_none_is_logged(guarded):
    encoded = base64.urlsafe_b64encode(TOKEN.encode()).decode().rstrip("=")
    for options in ({"additional_headers": bearer(token)} for token in ("old-token", TOKEN)):
        with wire(guarded, socket_options=options) as client:
            assert client.ready["type"] == "ready"
    with wire(
        guarded, socket_options={"subprotocols": ["streamfe", f"bearer.{encoded}"]}
    ) as client:
        assert (client.ready["type"], client.socket.subprotocol) == ("ready", "streamfe")
    with wire(guarded, token="old-token") as client:
        assert client.refusal()[0] == "unauthorized"
    assert not any(secret in guarded.logs() for secret in ("s3cret", "old-token", encoded))


def test_a_model_is_known_by_its_name_and_its_path_stays_private(guarded):
    path, options = bundled_models()["default"], {"additional_headers": bearer(TOKEN)}
    with wire(guarded, model="ours", socket_options=options) as client:
        assert client.ready["config"]["model"] == "ours"
        assert str(path.parent) not in str(client.ready)
    with wire(guarded, model=path, socket_options=options) as client:
        code, message, _ = client.refusal()
    assert (code, "ours" in message) == ("bad_model", True)


def test_the_api_needs_the_token_and_probes_do_not(guarded):
    for method, path in [("GET", "/v1/streams"), ("GET", "/v1/presets"), ("POST", "/v1/extract")]:
        refused = guarded.request(method, path)
        assert (refused.status_code, refused.headers["WWW-Authenticate"]) == (401, "Bearer")
        assert guarded.request(method, path, headers=bearer(TOKEN)).status_code != 401
    for path in ("/healthz", "/readyz", "/metrics", "/openapi.json"):
        assert guarded.get(path).status_code == 200


@pytest.mark.parametrize("origin", ["https://evil.example", "null", "http://127.0.0.1:1"])
def test_a_foreign_page_cannot_listen(server, origin):
    with (
        wire(server, name="private"),
        pytest.raises(InvalidStatus, match="403"),
        wire(server, "/v1/streams/private", socket_options={"origin": origin}),
    ):
        pass
    assert server.request("POST", "/v1/extract", headers={"Origin": origin}).status_code == 403
    wait_until(lambda: server.metric("streamfe_streams") == 0)


def test_a_name_rebound_to_loopback_is_refused(server):
    class Rebound:
        ws_url = f"ws://evil.example:{server.port}"

    options = {
        "sock": socket.create_connection(("127.0.0.1", server.port)),
        "origin": f"http://evil.example:{server.port}",
    }
    with pytest.raises(InvalidStatus, match="403"), wire(Rebound, socket_options=options):
        pass
    for host, status in {"evil.example": 403, "localhost:1": 200, "[::1]:8000": 200}.items():
        assert server.get("/v1/streams", headers={"Host": host}).status_code == status


def test_the_servers_own_page_and_listed_sites_are_let_in(guarded):
    for origin in (guarded.url, "https://app.example.com"):
        options = {"origin": origin, "additional_headers": bearer(TOKEN)}
        with wire(guarded, socket_options=options) as client:
            assert client.ready["type"] == "ready"
    answer = guarded.get("/healthz", headers={"Host": "speech.example.com", "Origin": origin})
    assert answer.headers["Access-Control-Allow-Origin"] == origin


def test_listening_beyond_loopback_needs_a_token_or_consent():
    with pytest.raises(OptionError, match="--no-auth"):
        load_settings(host="0.0.0.0")
    assert load_settings(host="0.0.0.0", token=["t"]).token
    assert load_settings(host="0.0.0.0", no_auth=True).no_auth


def test_a_bad_setting_is_named_and_a_secret_is_not_repeated(monkeypatch):
    with pytest.raises(OptionError, match="--token") as refusal:
        load_settings(token=["two words"])
    assert "words" not in str(refusal.value)
    monkeypatch.setenv("STREAMFE_MAX_STREAMS", "many")
    with pytest.raises(OptionError, match="STREAMFE_MAX_STREAMS"):
        load_settings()
    assert load_settings(max_streams=0).max_streams == 0


def test_tls(tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext"
    subprocess.run(
        [*request.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert],
        check=True,
        capture_output=True,
    )
    with serve("--tls-cert", cert, "--tls-key", key, ready=False) as server:
        tls = ssl.create_default_context(cafile=cert)
        with BlockingStream(server.ws_url, 16000, tls=tls) as stream:
            assert list(stream.process([bytes(3200)]))[-1].type == "done"
        with pytest.raises(ServiceError, match="not trusted"), BlockingStream(server.ws_url, 16000):
            pass
        plain = server.ws_url.replace("wss", "ws")
        with pytest.raises(ServiceError, match="wss://"), BlockingStream(plain, 16000):
            pass


def test_streams_and_subscribers_past_the_limit_are_told_to_try_later(limited):
    with wire(limited, name="a"), wire(limited) as second, wire(limited, "/v1/streams/a"):
        with wire(limited) as third:
            assert third.refusal()[::2] == ("too_many_streams", 1013)
        with wire(limited, "/v1/streams/a") as subscriber:
            assert subscriber.refusal()[::2] == ("too_many_subscribers", 1013)
        assert limited.get("/readyz").status_code == 200
        second.finish()
        second.close_code()
        with wire(limited) as third:
            assert third.ready["type"] == "ready"


def test_a_message_past_the_limit_is_refused(limited):
    with wire(limited) as client:
        client.send(bytes(100_000))
        client.send(bytes(100_001))
        assert client.refusal()[::2] == ("too_large", 1009)


def test_a_client_that_never_reads_is_slowed_then_dropped(limited):
    options = {"preset": "kaldi-fbank", "deltas": 2}
    with wire(limited, socket_options=stalling(limited), **options) as client:

        def flood():
            with suppress(ConnectionClosed):
                for _ in range(5000):
                    client.send(bytes(64_000))

        before = limited.metric("streamfe_frames_total")
        threading.Thread(target=flood, daemon=True).start()
        wait_until(lambda: limited.metric("streamfe_errors_total", code="slow_client"))
        wait_until(lambda: limited.metric("streamfe_streams") == 0)
    assert limited.metric("streamfe_frames_total") - before < 20_000  # of a million


@pytest.mark.parametrize("opening", [b"", b"GET / HTTP/1.1\r\nHost: loc"])
def test_a_request_that_never_comes_is_dropped(limited, opening):
    with socket.create_connection(("127.0.0.1", limited.port), timeout=120) as silent:
        silent.sendall(opening)
        with suppress(ConnectionResetError):
            assert silent.recv(1) == b""


def test_uploads_past_the_limits_are_refused(limited):
    def refusal(body, query=""):
        wait_until(lambda: limited.metric("streamfe_uploads") == 0)
        answer = limited.request("POST", f"/v1/extract?{query}", content=body)
        return answer.status_code, answer.json()["code"]

    assert refusal(silence(7, "WAV")) == (413, "too_large")
    assert refusal(iter([silence(7, "WAV")])) == (413, "too_large")  # with no Content-Length
    assert refusal(silence(11, "FLAC")) == (413, "too_long")
    assert refusal(silence(9, "FLAC"), "preset=kaldi-fbank&deltas=2") == (413, "too_large")


def test_an_upload_counts_against_the_limit_until_its_client_leaves(limited):
    with socket.create_connection(("127.0.0.1", limited.port)) as slow:
        slow.sendall(b"POST /v1/extract HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
        wait_until(lambda: limited.metric("streamfe_uploads") == 1)
        answer = limited.request("POST", "/v1/extract", content=silence(1, "WAV"))
        assert (answer.status_code, answer.json()["code"]) == (503, "too_many_uploads")
    wait_until(lambda: limited.metric("streamfe_uploads") == 0)


def test_silence_times_out_but_our_client_keeps_its_stream_alive():
    with serve("--idle-seconds", 3) as server, BlockingStream(server.ws_url, 16000) as patient:
        stalled = socket.create_connection(("127.0.0.1", server.port), timeout=120)
        stalled.sendall(
            b"POST /v1/extract HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n"
        )
        with stalled, wire(server) as client:
            assert client.refusal()[::2] == ("idle_timeout", 1008)
            assert b" 408 " in stalled.recv(100)
        patient.end()
        assert [item.type for item in patient] == ["done"]


def test_a_site_whose_name_only_begins_like_an_allowed_one_is_refused(guarded):
    headers = {**bearer(TOKEN), "Origin": "https://app.example.com.evil.example"}
    assert guarded.request("POST", "/v1/extract", headers=headers).status_code == 403
