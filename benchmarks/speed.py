"""Speed against kaldi-native-fbank and librosa, on one core and in one run.

    python -m benchmarks.speed

Each job's CPU time is the least of several turns, and the jobs take turns, so a busy machine
slows them all alike. Peers are given their fastest input, and every frame is fetched.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import kaldi_native_fbank as knf
import librosa
import numba
import numpy as np
import scipy.fft
import soundfile

from benchmarks.timing import least_seconds
from streamfe import FrontEnd, extract
from streamfe.data import SAMPLE

SAMPLES = np.tile(soundfile.read(SAMPLE, dtype="int16")[0], 3)[: 60 * 16000]
CHUNKS = list(SAMPLES.reshape(-1, 160))


def kaldi_native(chunks):
    lists = [chunk.astype(float).tolist() for chunk in chunks]
    options = knf.MfccOptions()
    options.frame_opts.dither = 0

    def run():
        peer, fetched = knf.OnlineMfcc(options), 0
        for chunk in lists:
            peer.accept_waveform(16000, chunk)
            for index in range(fetched, fetched := peer.num_frames_ready):
                peer.get_frame(index)

    return run


def in_chunks(preset, rate=16000, ms=10, **options):
    front_end = FrontEnd(preset, rate, **options)
    chunks = list(SAMPLES[np.arange(60 * rate) * 16000 // rate].reshape(-1, rate * ms // 1000))

    def run():
        for chunk in chunks:
            _ = front_end.push(chunk).features

    return run


def librosa_mfcc():
    audio = SAMPLES / np.float32(32768)
    sizes = {"n_mfcc": 13, "n_mels": 23, "n_fft": 512, "win_length": 400, "hop_length": 160}
    return lambda: librosa.feature.mfcc(y=audio, sr=16000, center=False, **sizes)


def empty_calls():
    empty = numba.njit(lambda samples: 0)

    def run():
        for chunk in CHUNKS:
            empty(chunk)

    return run


def scipy_fft(batch):
    frames = np.zeros((len(CHUNKS) // batch, batch, 512), np.float32)

    def run():
        for block in frames:
            scipy.fft.rfft(block)

    return run


def microseconds_per_frame(jobs):
    return {name: 1e6 * seconds / len(CHUNKS) for name, seconds in least_seconds(jobs).items()}


def main():
    groups = {
        "In 10 ms chunks": {
            "kaldi-native-fbank": kaldi_native(CHUNKS),
            "kaldi-mfcc": in_chunks("kaldi-mfcc"),
            "kaldi-mfcc from 48 kHz": in_chunks("kaldi-mfcc", 48000),
            "kaldi-mfcc from 44.1 kHz": in_chunks("kaldi-mfcc", 44100),
            "the same in 20 ms chunks": in_chunks("kaldi-mfcc", 44100, ms=20),
            "robust, detector=energy": in_chunks("robust", detector="energy"),
            **{name: in_chunks(name) for name in ("robust", "robust-2", "neural", "neural-2")},
            "whisper, dereverb=wpe": in_chunks("whisper", dereverb="wpe"),
            "floor: an empty numba call": empty_calls(),
            "floor: scipy's FFT alone": scipy_fft(1),
        },
        "In bulk": {
            "kaldi-native-fbank": kaldi_native([SAMPLES]),
            "librosa": librosa_mfcc(),
            "kaldi-mfcc": lambda: extract(SAMPLES, 16000, "kaldi-mfcc"),
            "robust, features alone": lambda: extract(SAMPLES, 16000, "robust"),
            "robust, all of it": lambda: FrontEnd("robust").push(SAMPLES),
            "floor: scipy's FFT alone": scipy_fft(200),
        },
    }
    for title, jobs in groups.items():
        costs = microseconds_per_frame(jobs)
        peers = [peer for peer in ("kaldi-native-fbank", "librosa") if peer in costs]
        print(f"{title:28} µs a frame  × real time", *(f" × {peer}" for peer in peers))
        for name, cost in costs.items():
            ratios = (f"{costs[peer] / cost:{len(peer) + 3}.2f}" for peer in peers)
            print(f"  {name:26} {cost:10.2f} {1e4 / cost:12.0f}", *ratios)


if __name__ == "__main__":
    main()
