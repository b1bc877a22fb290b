"""The main job from an installed wheel. It imports nothing from the checkout."""

import json
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import soundfile

import streamfe
from streamfe.data import SAMPLE

assert Path(streamfe.__file__).is_relative_to(sys.prefix)
COMMAND = Path(sys.prefix, "bin/streamfe")
fetch = build_opener(ProxyHandler({})).open


def run(*arguments):
    return subprocess.run([COMMAND, *arguments], check=True, stdout=subprocess.PIPE).stdout


samples, rate = soundfile.read(SAMPLE, dtype="int16")
run("extract", SAMPLE, "-o", "local.npy")
assert np.load("local.npy").shape == (2005, 39)
assert b"8 codewords" in run("inspect", "paper")

serve = [COMMAND, "serve", "--port", "0"]
with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as server:
    try:
        events = (json.loads(line) for line in server.stderr if line.startswith("{"))
        url = next(event["url"] for event in events if event["event"] == "listening")
        next(event for event in events if event["event"] == "ready")
        for preset in ("robust", "neural"):
            run("stream", SAMPLE, "--url", url.replace("http", "ws"), "-p", preset, "-o", "got.npy")
            assert np.array_equal(np.load("got.npy"), streamfe.extract(samples, rate, preset))
        files = re.findall(r'(?:src|href)="/?(monitor/[^"]+)"', fetch(url).read().decode())
        assert any(name.endswith(".js") for name in files)
        assert all(fetch(f"{url}/{name}").read() for name in files)
    finally:
        server.terminate()
print("wheel: passed")
