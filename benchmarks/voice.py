"""The voice path against WebRTC's AEC3 with Silero, on one core and in one run.

    python -m benchmarks.voice CORPUS

Each job hears the same real calls from a cold start, in 20 ms chunks of int16. The loudspeaker
plays in all of them, so the echo's filter is at work. The time of one of our stages is what it
adds to the job before. It needs the extras `benchmarks` and `train`.
"""

import argparse
import os
import tracemalloc
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import soundfile
from livekit import rtc

from benchmarks.cancellers import HOP, RATE, Aec3
from benchmarks.timing import least_seconds
from streamfe import FrontEnd
from streamfe.training.silero import Silero

CALLS = ("far-end-2", "double-talk-2", "far-end-4", "double-talk-4")
CHUNK, TURNS = 2 * HOP, 7
STAGES = {
    "audio and log mel": {"detector": "energy"},
    "detector=learned-2": {"detector": "learned-2"},
    "echo=cancel": {"detector": "learned-2", "echo": "cancel"},
    "denoise=learned": {"detector": "learned-2", "echo": "cancel", "denoise": "learned"},
}
WHOLE = STAGES["denoise=learned"]


def read_call(path):
    """The microphone and the reference, in whole chunks."""
    samples = soundfile.read(path, dtype="int16")[0]
    return samples[: len(samples) // CHUNK * CHUNK].T.copy()


def ours(call, options):
    heard, played = (list(signal.reshape(-1, CHUNK)) for signal in call)
    chunks = list(zip(heard, played if "echo" in options else [None] * len(heard), strict=True))

    def run():
        front_end = FrontEnd("voice", **options)
        for microphone, reference in chunks:
            frames = front_end.push(microphone, reference)
            _ = frames.audio, frames.features, frames.speech_probability
        assert "echo" not in options or front_end.echo.delay_ms is not None

    return run


def aec3(call, *, cancels):
    """If it does not cancel, what is left is the cost of reaching it from Python."""
    hops = list(zip(*(signal.reshape(-1, HOP) for signal in call), strict=True))

    def run():
        cancel = Aec3()
        if not cancels:
            cancel.module = rtc.AudioProcessingModule()
        for microphone, reference in hops:
            cancel(microphone, reference)

    return run


def bytes_of_a_stream(call):
    """Beyond the weights, which streams share. Kernels cannot allocate, so Python sees it all."""
    tracemalloc.start()
    front_end = FrontEnd("voice", **WHOLE)
    for microphone, reference in zip(*call.reshape(2, -1, CHUNK), strict=True):
        front_end.push(microphone, reference)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    folder = parser.parse_args().corpus / "extra/real/echo"
    calls, silero, jobs = [read_call(folder / f"{name}.flac") for name in CALLS], Silero(), {}
    for at, call in enumerate(calls):
        # The peers do not take turns chunk by chunk, so each keeps the processor's caches.
        jobs["AEC3", at] = aec3(call, cancels=True)
        jobs["binding", at] = aec3(call, cancels=False)
        jobs["Silero", at] = partial(silero.probabilities, call[0] / np.float32(32768))
        jobs |= {(name, at): ours(call, options) for name, options in STAGES.items()}
    least, seconds = least_seconds(jobs, TURNS), sum(call.shape[1] for call in calls) / RATE
    costs = {name: sum(least[name, at] for at in range(len(calls))) for name, _ in jobs}
    peers, before = costs["AEC3"] + costs["Silero"], 0.0
    rows = {"AEC3": costs["AEC3"], "  of it, the binding": costs["binding"]}
    rows |= {"Silero": costs["Silero"], "both": peers}
    for name in STAGES:
        rows[name], before = costs[name] - before, costs[name]
    print(f"ms of CPU for a second of audio, over {seconds:.0f} s")
    for name, cost in {**rows, "all of ours": before}.items():
        print(f"  {name:20} {1000 * cost / seconds:6.2f}")
    print(f"ours is {peers / before:.2f} times as fast")
    print(f"with the binding taken off, {(peers - costs['binding']) / before:.2f} times")
    print(f"a stream takes {bytes_of_a_stream(calls[0]) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
