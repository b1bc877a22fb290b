"""How long `streamfe extract` takes on 20 s of audio: with nothing compiled, and afterwards.

python -m benchmarks.startup
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from streamfe.data import SAMPLE


def seconds(*arguments, cache):
    start = time.perf_counter()
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "streamfe_clients.cli"]
        extract = [*command, "extract", SAMPLE, "-o", f"{folder}/features.npy"]
        print(f"{'the first extract':24} {seconds(*extract, cache=folder):5.2f} s")
        for name, arguments in {
            "later ones": extract,
            "--help": [*command, "--help"],
            "floor: import numba": ["-c", "import numba"],
        }.items():
            median = statistics.median(seconds(*arguments, cache=folder) for _ in range(7))
            print(f"{name:24} {median:5.2f} s")


if __name__ == "__main__":
    main()
