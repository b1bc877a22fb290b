"""Runs a built image as its metadata says, and checks it. `.ci/image` calls this."""

import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from streamfe import extract
from streamfe.audio.files import read_audio
from streamfe.data import SAMPLE
from streamfe_clients.client import BlockingStream, Notice
from tests.rigs.server import COMPILE_S, Server, features_of, free_port

TOKEN = "image-check"
USER = 10001


def buildah(*arguments):
    return subprocess.run(
        ["buildah", *arguments], check=True, stdout=subprocess.PIPE
    ).stdout.strip()


@contextmanager
def running(container, command, **env):
    """The server, and the id of its process, which buildah's chroot shares with this machine."""
    flags = [f"--env={name}={value}" for name, value in env.items()]
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            ["buildah", "run", *flags, container, "--", *command],
            stdin=subprocess.DEVNULL,
            stderr=log,
        )
        server, pid = Server(process, Path(log.name)), None
        try:
            pid = server.wait_until_listening()["pid"]
            yield server, pid
        finally:
            if pid and process.poll() is None:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            server.kill()


def check_frames(server, samples, rate, tolerance=0.0):
    with BlockingStream(server.ws_url, rate, encoding="f32le", token=TOKEN) as stream:
        features = features_of(stream.process([samples]))
    np.testing.assert_allclose(features, extract(samples, rate), rtol=0, atol=tolerance)
    print(f"image: {len(features)} frames equal the library's, within {tolerance:g}")


def run_main_job(container, root):
    """installed.py, which decodes each container format, as the image's own user."""
    shutil.copy(Path(__file__).with_name("installed.py"), root / "tmp")
    job = ["portable-cpu", "python3", "-I", "installed.py"]
    subprocess.run(["buildah", "run", "--workingdir=/tmp", container, "--", *job], check=True)


def files_outside_tmp(root):
    """Those that the server's user can have written; buildah's own mount points are root's."""
    paths = (path for path in root.rglob("*") if path.relative_to(root).parts[0] != "tmp")
    files = {path: path.lstat() for path in paths if not path.is_dir()}
    return {
        (path, status.st_mtime_ns)
        for path, status in files.items()
        if status.st_uid == USER or (stat.S_ISREG(status.st_mode) and status.st_mode & stat.S_IWOTH)
    }


def main(image):
    config = json.loads(buildah("inspect", "--type=image", image))["Docker"]["config"]
    command = config["Entrypoint"] + config["Cmd"]
    container = buildah("from", "--pull-never", image).decode()
    root = Path(buildah("mount", container).decode())
    port = free_port()
    env = {"STREAMFE_HOST": "127.0.0.1", "STREAMFE_PORT": port, "STREAMFE_TOKEN": TOKEN}
    probe = ["buildah", "run", f"--env=STREAMFE_PORT={port}", container, "--"]
    probe += config["Healthcheck"]["Test"][1:]
    samples, rate = read_audio(SAMPLE)

    bare = subprocess.run(["buildah", "run", container, "--", *command], capture_output=True)
    assert b"STREAMFE_TOKEN" in bare.stderr, "the image must not start open to all"
    assert subprocess.run(probe, capture_output=True).returncode != 0, "healthy with no server"
    before = files_outside_tmp(root)

    with running(container, command, **env) as (server, pid):
        server.wait_for("ready", patience=COMPILE_S)
        assert "compiling" not in server.logs().lower(), "the kernels were not compiled ahead"
        assert Path(f"/proc/{pid}").stat().st_uid == USER
        subprocess.run(probe, check=True)
        assert "<html" in server.get("/").text
        check_frames(server, samples, rate)
        with BlockingStream(server.ws_url, rate, token=TOKEN) as stream:
            os.kill(pid, signal.SIGTERM)
            assert next(item for item in stream if isinstance(item, Notice)).type == "draining"
            stream.end()
            assert list(stream)[-1].type == "done"
        assert server.process.wait(60) == 0

    run_main_job(container, root)

    # What an older processor gets: no kernel in the image fits, so they are compiled into /tmp.
    # Without fused multiply-add they round differently from this machine's.
    with running(container, command, **env, NUMBA_CPU_NAME="generic") as (server, _):
        check_frames(server, samples, rate, tolerance=2e-3)
    written = files_outside_tmp(root) - before
    assert not written, f"the server wrote outside /tmp: {written}"


if __name__ == "__main__":
    main(sys.argv[1])
