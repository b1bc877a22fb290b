"""How long the commands take on 20 s of audio: with nothing compiled, and afterwards.

    python -m benchmarks.startup [--before CHECKOUT]

It counts the CPU time of the whole process, which on a quiet machine is the time by the clock.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from streamfe.data import SAMPLE

COMMAND = ["-m", "streamfe_clients.cli"]
EXTRACT = [*COMMAND, "extract", SAMPLE, "-o", "features.npy"]
CLEAN = [*COMMAND, "clean", SAMPLE, "-o", "cleaned.wav"]
LATER_RUNS = 3


def seconds(arguments, folder, checkout):
    environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
    environment["PYTHONPATH"] = os.pathsep.join(
        str(checkout / p) for p in ("", "clients", "server")
    )
    start = sum(os.times()[2:4])
    command = [sys.executable, *arguments]
    subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
    return sum(os.times()[2:4]) - start


def report(name, arguments, checkout=Path(__file__).parents[1]):
    with tempfile.TemporaryDirectory() as folder:
        first, *later = (seconds(arguments, folder, checkout) for _ in range(1 + LATER_RUNS))
    print(f"{name:24} {first:6.2f} {statistics.median(later):6.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--before", type=Path, help="a checkout of another release, to compare")
    before = parser.parse_args().before
    print(f"{'seconds':24} {'first':>6} {'later':>6}")
    if before:
        report("extract, before", EXTRACT, before.resolve())
    report("extract", EXTRACT)
    report("clean", CLEAN)
    report("clean --reference", [*CLEAN, "--reference", SAMPLE])
    report("--help", [*COMMAND, "--help"])
    report("floor: import numba", ["-c", "import numba"])


if __name__ == "__main__":
    main()
