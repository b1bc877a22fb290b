"""Starting and stopping."""

import signal
import subprocess

import numpy as np
import pytest
import typer.main
from websockets.exceptions import InvalidStatus

from streamfe import extract
from streamfe_clients.cli import app
from streamfe_server import Settings
from tests.rigs.server import STREAMFE, serve
from tests.rigs.wire import wire


def test_sigterm_lets_streams_finish_and_an_idle_subscriber_does_not_hold_it_up(speech):
    with (
        serve("--drain-seconds", 600) as server,
        wire(server, name="last") as client,
        wire(server, "/v1/streams/last") as subscriber,
    ):
        assert server.get("/readyz").status_code == 200
        server.process.terminate()
        assert client.until("draining").last["seconds"] > 500
        subscriber.until("draining")
        server.process.terminate()  # a second one changes nothing
        assert (server.get("/readyz").status_code, server.get("/healthz").status_code) == (503, 200)
        with pytest.raises(InvalidStatus, match="503"), wire(server):
            pass
        client.send(speech.tobytes())
        np.testing.assert_array_equal(client.finish().features, extract(speech, 16000))
        assert server.process.wait(60) == 0


@pytest.mark.parametrize(("number", "deadline"), [(signal.SIGTERM, 0.3), (signal.SIGINT, 600)])
def test_the_deadline_or_ctrl_c_ends_a_stream_that_stays(number, deadline):
    with serve("--drain-seconds", deadline) as server, wire(server) as client:
        server.process.send_signal(number)
        client.until("draining")
        assert client.close_code() == 1012
        assert server.process.wait(60) == 0


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--port", "{port}"], "in use"),
        (["--port", "70000"], "--port"),
        (["--host", "0.0.0.0"], "--token"),
        (["--tls-cert", __file__], "PEM"),
        (["--redis", "localhost"], "redis://"),
        (["--model", __file__], "model"),
        (["--preset", "sphinx"], "--mic"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_mistake_at_start_gets_one_message(server, flags, advice):
    flags = [flag.format(port=server.port) for flag in flags]
    result = subprocess.run(
        [*STREAMFE, "serve", *flags], capture_output=True, text=True, timeout=120
    )
    [message] = result.stderr.splitlines()
    assert (result.returncode, result.stdout) == (1, "")
    assert advice in message


def test_help_shows_the_true_defaults():
    flags = {flag.name: flag for flag in typer.main.get_command(app).commands["serve"].params}
    for name, setting in Settings.model_fields.items():
        assert flags[name].show_default == str(setting.default) or not setting.default
