"""The main job from an installed wheel. It imports nothing from the checkout."""

import io
import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import av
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
with av.open("memo.m4a", "w") as memo:  # lossless, so it must give the same features
    track = memo.add_stream("alac", rate, layout="mono", format="s16p")
    frame = av.AudioFrame.from_ndarray(samples[None], "s16p", "mono")
    frame.sample_rate, frame.pts = rate, 0
    memo.mux(track.encode(frame) + track.encode(None))
plot = ["--plot", "memo.png"] if find_spec("matplotlib") else []
run("extract", "memo.m4a", "-o", "memo.npy", *plot)
assert np.array_equal(np.load("memo.npy"), np.load("local.npy"))
if find_spec("pocketsphinx"):
    assert len(run("transcribe", SAMPLE).split()) > 20
assert b"--channel" in run("extract", "--help")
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
        uploaded = fetch(f"{url}/v1/extract", Path("memo.m4a").read_bytes()).read()
        assert np.array_equal(np.load(io.BytesIO(uploaded)), np.load("local.npy"))
        files = re.findall(r'(?:src|href)="/?(monitor/[^"]+)"', fetch(url).read().decode())
        assert any(name.endswith(".js") for name in files)
        assert all(fetch(f"{url}/{name}").read() for name in files)
    finally:
        server.terminate()
print("wheel: passed")
