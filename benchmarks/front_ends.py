"""The speed of every preset on one core, and of three against spafe's, in CPU time.

Each side's figure is the best of its rounds, and the rounds alternate, so a busy machine is fair.
"""

import time

import numpy as np
from spafe.features.lpc import lpcc
from spafe.features.pncc import pncc
from spafe.features.rplp import plp
from spafe.utils.preprocessing import SlidingWindow
from threadpoolctl import threadpool_limits

from benchmarks.papers.material import print_heading, print_row
from streamfe import PRESETS, FrontEnd, extract
from streamfe.audio.files import read_audio
from streamfe.data import SAMPLE

ROUNDS = 5
WINDOW = SlidingWindow(0.025, 0.01, "hamming")
SPAFE = {
    "plp": lambda x: plp(x, 16000, order=13, window=WINDOW, nfilts=21, nfft=512),
    "pncc": lambda x: pncc(x, 16000, num_ceps=13, window=WINDOW, nfilts=40, nfft=1024),
    "lpcc": lambda x: lpcc(x, 16000, order=13, window=WINDOW),
}


def best_seconds(*jobs):
    seconds = np.zeros((ROUNDS, len(jobs)))
    for turn, column in np.ndindex(seconds.shape):
        start = time.process_time()
        jobs[column]()
        seconds[turn, column] = time.process_time() - start
    return seconds.min(axis=0)


def report(preset, samples, rate):
    front_end = FrontEnd(preset, rate)
    chunks = np.split(samples, range(rate // 100, len(samples), rate // 100))
    jobs = [
        lambda: [front_end.push(chunk) for chunk in chunks],
        lambda: extract(samples, rate, preset),
    ]
    if preset in SPAFE:
        jobs.append(lambda: SPAFE[preset](samples))
    speeds = len(samples) / rate / best_seconds(*jobs)
    cells = [f"{speed:.0f}" for speed in speeds]
    cells += [f"{speeds[1] / speeds[2]:.0f}"] if preset in SPAFE else ["", ""]
    print_row(preset, *cells)


def main():
    samples, rate = read_audio(SAMPLE)
    # A faint background, as any microphone has: digital silence would be too easy.
    samples += np.random.default_rng(0).normal(0, 1e-3, len(samples)).astype(np.float32)
    print_heading(
        f"Times real time, on {len(samples) / rate:.0f} s of synthesised speech at 16 kHz",
        *("Preset", "10 ms chunks", "Whole, with set-up", "spafe, whole", "Ratio"),
    )
    with threadpool_limits(1):
        for preset in PRESETS:
            report(preset, samples, rate)


if __name__ == "__main__":
    main()
