"""Real Redis and nginx on loopback, and a DNS server that stands in for Docker's."""

import shutil
import socket
import struct
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.rigs.server import free_port, wait_until

NGINX_CONF = Path(__file__).parents[2] / "docker" / "nginx.conf"


class Daemon:
    def __init__(self, command, port):
        if not shutil.which(command[0]):
            pytest.skip(f"{command[0]} is not installed")
        self.command, self.port = [str(word) for word in command], port

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL)
        wait_until(self._listens)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def _listens(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def redis_server():
    pytest.importorskip("redis")
    port = free_port()
    daemon = Daemon(["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""], port)
    daemon.url = f"redis://127.0.0.1:{port}"
    return daemon


@contextmanager
def nginx(replica_hosts, replica_port):
    """The shipped configuration, with only its addresses and its folder changed."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder, _dns(replica_hosts) as dns_port:
        Path(folder).chmod(0o755)
        configuration = NGINX_CONF.read_text()
        for shipped, local in {
            "/tmp/": f"{folder}/",
            "/dev/stdout": f"{folder}/access.log",
            "127.0.0.11": f"127.0.0.1:{dns_port}",
            "listen 8080": f"listen 127.0.0.1:{port}",
            "streamfe:8000": f"streamfe:{replica_port}",
        }.items():
            assert shipped in configuration
            configuration = configuration.replace(shipped, local)
        path = Path(folder, "nginx.conf")
        path.write_text(configuration)
        with Daemon(["nginx", "-e", "stderr", "-c", path, "-g", "daemon off;"], port) as daemon:
            daemon.url, daemon.ws_url = f"http://127.0.0.1:{port}", f"ws://127.0.0.1:{port}"
            yield daemon


@contextmanager
def _dns(hosts):
    """Answers every question with the addresses `hosts` (RFC 1035, section 4.1)."""
    records = b"".join(
        struct.pack("!HHHIH", 0xC00C, 1, 1, 600, 4) + socket.inet_aton(host) for host in hosts
    )
    counts = struct.pack("!5H", 0x8180, 1, len(hosts), 0, 0)

    def answer():
        while server.fileno() >= 0:
            with suppress(OSError):
                question, asker = server.recvfrom(512)
                server.sendto(question[:2] + counts + question[12:] + records, asker)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(0.2)
        threading.Thread(target=answer, daemon=True).start()
        yield server.getsockname()[1]
