"""The time and peak memory of `streamfe extract` on files of 20 s, 1 hour and 10 hours.

It needs 2 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile

from streamfe.data import SAMPLE


def measure(audio, output):
    command = [sys.executable, "-m", "streamfe_clients.cli", "extract", audio, "-o", output]
    process = subprocess.Popen(command)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("streamfe extract failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024  # Linux counts in KiB


def main():
    speech, rate = soundfile.read(SAMPLE, dtype="int16")
    with tempfile.TemporaryDirectory() as folder:
        audio, output = Path(folder, "long.wav"), Path(folder, "long.npy")
        measure(SAMPLE, output)  # compiles, if need be
        for seconds in (20, 3600, 36000):
            with soundfile.SoundFile(audio, "w", rate, 1, "PCM_16") as file:
                for start in range(0, seconds * rate, len(speech)):
                    file.write(speech[: seconds * rate - start])
            cpu_s, peak_mib = measure(audio, output)
            print(f"{seconds} s of audio: {cpu_s:.2f} s of CPU time, {peak_mib:.1f} MiB at most")


if __name__ == "__main__":
    main()
