"""A real `streamfe serve` process on a free port of loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from streamfe.frames import Frames

PATIENCE_S = 120
COMPILE_S = 900  # with a cold cache the server compiles every kernel before it is ready
STREAMFE = [sys.executable, "-m", "streamfe_clients.cli"]


class Server:
    """`url`, `ws_url` and `port` are known once it listens."""

    def __init__(self, process, log_file):
        self.process = process
        self._log_file = log_file

    def logs(self):
        return self._log_file.read_text()

    def events(self, name):
        """The JSON log lines of one kind."""
        lines = [json.loads(line) for line in self.logs().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line["event"] == name]

    def get(self, path, **arguments):
        return self.request("GET", path, **arguments)

    def request(self, method, path, **arguments):
        defaults = {"trust_env": False, "timeout": PATIENCE_S, "verify": False}
        return httpx.request(method, self.url + path, **defaults | arguments)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return sum(s.value for s in samples if s.name == name and s.labels == labels)

    def wait_for(self, event, count=1, patience=PATIENCE_S):
        def logged():
            alive = self.process.poll() is None
            found = len(self.events(event)) >= count
            assert found or alive, f"the server exited:\n{self.logs()}"
            return found

        wait_until(logged, patience)
        return self.events(event)[-1]

    def wait_until_listening(self):
        listening = self.wait_for("listening", patience=COMPILE_S)
        self.url = listening["url"]
        self.ws_url = self.url.replace("http", "ws", 1)
        self.port = int(self.url.rpartition(":")[2])
        return listening

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE_S)


@contextmanager
def serve(*flags, port=0, env=None, ready=True, program=STREAMFE):
    """`env` adds to the environment. With `ready`, waits until every kernel is compiled."""
    flags = [str(flag) for flag in flags]
    with tempfile.TemporaryDirectory() as folder:
        log_file = Path(folder, "log")
        with log_file.open("w") as log:
            process = subprocess.Popen(
                [*program, "serve", "--port", str(port), *flags],
                env={**os.environ, **(env or {})},
                stdin=subprocess.DEVNULL,
                stderr=log,
            )
        server = Server(process, log_file)
        try:
            listening = server.wait_until_listening()
            if ready:
                server.wait_for("ready", listening["workers"], COMPILE_S)
            yield server
            assert "Traceback" not in server.logs(), server.logs()
        finally:
            process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            server.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, patience=PATIENCE_S):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def features_of(items):
    """The rows among what a client yields."""
    return np.concatenate([item.features for item in items if isinstance(item, Frames)])
