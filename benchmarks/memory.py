"""Memory and time per frame as one stream grows to ten hours, beside kaldi-native-fbank.

    python -m benchmarks.memory

The peer keeps its frames unless told to drop them, so it runs for one hour only.
"""

import time

import kaldi_native_fbank as knf
import psutil
import soundfile

from streamfe import FrontEnd
from streamfe.data import SAMPLE

CHUNKS = list(soundfile.read(SAMPLE, dtype="int16")[0][: 20 * 16000].reshape(-1, 1600))


def follow(name, push, chunks, hours):
    process = psutil.Process()
    for chunk in chunks:
        push(chunk)
    first = process.memory_info().rss
    for hour in range(1, hours + 1):
        start = time.process_time()
        for chunk in chunks * 180:
            push(chunk)
        cost, growth = (time.process_time() - start) / 0.36, process.memory_info().rss - first
        print(f"{name}, hour {hour:2}: {growth / 1e6:+7.2f} MB, {cost:.2f} µs a frame")


def main():
    follow("robust", FrontEnd("robust").push, CHUNKS, hours=10)
    peer = knf.OnlineMfcc(knf.MfccOptions())
    lists = [chunk.astype(float).tolist() for chunk in CHUNKS]
    follow("kaldi-native-fbank", lambda chunk: peer.accept_waveform(16000, chunk), lists, hours=1)


if __name__ == "__main__":
    main()
