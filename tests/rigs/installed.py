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
LOSSLESS = {"memo.m4a": "alac", "talk.mkv": "flac", "talk.wav": "pcm_s16le"}
LOSSY = {"talk.m4a": "aac", "talk.webm": "libopus", "talk.ogg": "libopus", "talk.mp3": "mp3"}
fetch = build_opener(ProxyHandler({})).open


def run(*arguments):
    return subprocess.run([COMMAND, *arguments], check=True, stdout=subprocess.PIPE).stdout


def encode(name, codec):
    with av.open(name, "w") as container:
        track = container.add_stream(codec, rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None], "s16", "mono")
        frame.sample_rate, frame.pts = rate, 0
        container.mux(track.encode(frame) + track.encode(None))
    return name


samples, rate = soundfile.read(SAMPLE, dtype="int16")
run("extract", SAMPLE, "-o", "local.npy")
assert np.load("local.npy").shape == (2005, 39)
for name, codec in LOSSLESS.items():
    run("extract", encode(name, codec), "-o", "got.npy")
    assert np.array_equal(np.load("got.npy"), np.load("local.npy")), name
loudness = streamfe.extract(samples, rate, "kaldi-fbank").max(axis=1)
for name, codec in LOSSY.items():
    run("extract", encode(name, codec), "-p", "kaldi-fbank", "-o", "got.npy")
    got = np.load("got.npy").max(axis=1)
    assert 0 <= len(got) - len(loudness) <= 10, name  # an encoder may pad either end
    shifts = np.lib.stride_tricks.sliding_window_view(got, len(loudness))
    assert np.corrcoef(loudness, shifts)[0, 1:].max() > 0.97, name
run("clean", "memo.m4a", "-o", "clean.wav")
assert soundfile.info("clean.wav").frames == len(samples)
assert b"The audio looks good" in run("check", "memo.m4a")
if find_spec("matplotlib"):
    run("extract", "memo.m4a", "-o", "got.npy", "--plot", "memo.png")
if find_spec("pocketsphinx"):
    assert len(run("transcribe", SAMPLE).split()) > 20
assert b"--channel" in run("extract", "--help")
assert b"8 codewords" in run("inspect", "paper")

serve = [COMMAND, "serve", "--host", "127.0.0.1", "--port", "0"]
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
print(f"main job: passed on Python {sys.version.split()[0]}, with PyAV {av.__version__}")
