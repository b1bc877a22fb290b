"""Uploads mutated recordings of every format to a server of its own, on loopback.

    nice python -m tests.rigs.fuzz_uploads 600 [SEED]    # seconds

Each answer must be finite features or a named error, and the server must stay up.
"""

import io
import random
import sys
import time
from collections import Counter
from itertools import count, takewhile

import httpx
import numpy as np
import psutil

from tests.rigs.recordings import KINDS, recording
from tests.rigs.server import PATIENCE_S, serve

NAMED_ERRORS = {"bad_audio", "bad_option", "too_long", "too_large"}
_NUMBERS = [0, 1, 2, 255, 65535, 1 << 20, 1 << 24, (1 << 31) - 1, 1 << 31, (1 << 32) - 1]


def mutated(seed):
    dice = random.Random(seed)

    def any_recording():
        kind = dice.choice(list(KINDS))
        return (dice.random() < 0.3 and recording(kind, piped=True)) or recording(kind)

    data = bytearray(any_recording())
    for _ in range(dice.choice([1, 1, 2, 4, 16])):
        # Headers and indexes, where a change matters most, lie near the two ends.
        near = dice.randrange(dice.choice([64, 512, 4096, len(data) + 1])) % (len(data) + 1)
        at, size = dice.choice([near, near, len(data) - near]), dice.choice([1, 4, 100, 3000])
        match dice.choice(
            ["bit", "bit", "number", "number", "noise", "drop", "copy", "cut", "join"]
        ):
            case "bit":
                data[at : at + 1] = [byte ^ 1 << dice.randrange(8) for byte in data[at : at + 1]]
            case "number":
                data[at : at + 4] = dice.choice(_NUMBERS).to_bytes(
                    4, dice.choice(["big", "little"])
                )
            case "noise":
                data[at : at + size] = dice.randbytes(size)
            case "drop":
                del data[at : at + size]
            case "copy":
                data[at:at] = data[at : at + size]
            case "cut":
                del data[at:]
            case "join":
                data[dice.choice([at, len(data)]) :] = any_recording()
    return bytes(data)


def upload_all(server, seeds):
    """How often each outcome came: "accepted", or an error's code."""
    outcomes = Counter()
    with httpx.Client(trust_env=False, timeout=PATIENCE_S) as client:
        for seed in seeds:
            answer = client.post(f"{server.url}/v1/extract?preset=sphinx", content=mutated(seed))
            if answer.status_code == 200:
                assert np.isfinite(np.load(io.BytesIO(answer.content))).all(), f"seed {seed}"
                outcomes["accepted"] += 1
            else:
                codes = [code for code in NAMED_ERRORS if f'"{code}"' in answer.text]
                assert codes, f"seed {seed}: {answer.status_code} {answer.text}"
                outcomes[codes[0]] += 1
    return outcomes


def main(seconds, first_seed=0):
    with serve(ready=False) as server:
        process, peak, end = psutil.Process(server.process.pid), 0, time.monotonic() + seconds

        def has_time(_seed):
            nonlocal peak
            peak = max(peak, process.memory_info().rss)
            return time.monotonic() < end

        outcomes = upload_all(server, takewhile(has_time, count(first_seed)))
    print(dict(outcomes), f"the server held at most {peak >> 20} MiB between uploads")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
